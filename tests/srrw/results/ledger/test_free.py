import random

import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.results.ledger.free import OPEN_SLOTS, FreeLedger
from tests.support.scenarios import model
from tests.support.virtual import NetworkFaults, VirtualNetwork

STORM, CALM = 25, 60


def passing(sequence, token, number, events=None):
    visit = Visit("a", token, number, 1, Outcome.PASS, (Move(token, "b"),))
    return Report(sequence, Traffic("a"), events or EventCounts(), (visit,))


def test_a_silent_token_is_lost_as_of_its_missed_visit():
    ledger = FreeLedger(10, joins_late=False)
    ledger.hear(passing(0, 4, 0), 2.5)
    ledger.advance(12)
    assert len(ledger.alive) == 1
    ledger.advance(13)
    assert [step.population for step in ledger.close(6, final=True)] == [1, 1, 1, 1, 0, 0]


def test_a_token_that_turns_up_again_was_never_lost():
    ledger = FreeLedger(10, joins_late=False)
    ledger.hear(passing(0, 4, 0), 0.5)
    ledger.advance(50)
    assert not ledger.alive
    ledger.hear(passing(1, 4, 1), 60)
    assert {(step.population, step.losses) for step in ledger.close(60, final=True)} == {(1, ())}


def test_patience_grows_to_four_hops_on_a_slow_network():
    ledger = FreeLedger(10, joins_late=False)
    for visit in range(1000):
        ledger.hear(passing(visit, 4, visit), 8 * visit)
    ledger.advance(ledger.now + 31)
    assert len(ledger.alive) == 1
    ledger.advance(ledger.now + 2)
    assert not ledger.alive


def test_deaths_in_a_gap_are_not_taken_for_losses():
    ledger = FreeLedger(10, joins_late=False)
    ledger.hear(passing(0, 4, 0), 0.5)
    ledger.hear(passing(1, 8, 0), 0.5)
    ledger.gap_tracker.listen(20, 10, first=False)
    ledger.hear(passing(40, 4, 21, EventCounts(forks=1, deaths=2)), 21)
    ledger.advance(22)
    steps = list(ledger.close(32, final=True))
    assert [step.known for step in steps] == [False] * 31 + [True]
    assert [sum(getattr(step, name) for step in steps) for name in ("forks", "deaths")] == [1, 2]
    assert (steps[-1].population, any(step.losses for step in steps)) == (1, False)


@pytest.mark.parametrize(("gap_start", "deaths", "lost"), [(3.1, 1, 0), (4.8, 1, 0), (5.1, 0, 1)])
def test_a_token_that_is_a_little_late_when_a_gap_starts_may_die_in_it(gap_start, deaths, lost):
    ledger = FreeLedger(10, joins_late=False)
    ledger.hear(passing(0, 4, 0), 1.9)
    ledger.hear(passing(1, 8, 0), gap_start)
    ledger.gap_tracker.listen(20, 10, first=False)
    ledger.hear(passing(40, 8, 21, EventCounts(deaths=1)), 21)
    ledger.advance(22)
    steps = list(ledger.close(22, final=True))
    assert sum(step.deaths for step in steps) == deaths
    assert sum(len(step.losses) for step in steps) == lost


@pytest.mark.parametrize("unheard", [900, 2_000_000])
def test_a_gap_longer_than_the_open_books_is_settled_all_the_same(unheard):
    ledger, back = FreeLedger(10, joins_late=False), 3 * OPEN_SLOTS
    ledger.hear(passing(0, 4, 0), 0.5)
    ledger.gap_tracker.listen(back, 10, first=False)
    ledger.advance(back)
    steps = list(ledger.close(back - OPEN_SLOTS))
    ledger.hear(passing(99, 4, back, EventCounts(forks=unheard, deaths=unheard)), back + 0.5)
    steps += ledger.close(back + 5, final=True)
    assert [
        sum(getattr(step, name) for step in steps) for name in ("initial", "forks", "deaths")
    ] == [1, unheard, unheard]
    assert (steps[-1].population, any(step.losses for step in steps)) == (1, False)


def test_absurd_counts_of_regenerations_are_capped_without_making_forks_negative():
    ledger = FreeLedger(10, joins_late=False)
    ledger.hear(passing(0, 4, 0), 0.5)
    ledger.gap_tracker.listen(20, 10, first=False)
    ledger.hear(passing(40, 4, 21, EventCounts(forks=5, regenerations=3_000_000)), 21)
    first = next(ledger.close(22, final=True))
    assert (first.forks, first.regenerations, len(first.losses)) == (0, 10**6, 10**6)


def test_a_late_monitor_counts_the_tokens_that_it_finds_as_initial():
    ledger = FreeLedger(10, joins_late=True)
    ledger.gap_tracker.listen(0, 10, first=True)
    ledger.hear(passing(500, 5, 900), 0.5)
    steps = list(ledger.close(12, final=True))
    assert (steps[1].initial, steps[-1].population, steps[-1].known, steps[10].known) == (
        1,
        1,
        True,
        False,
    )
    assert ledger.gap_tracker.missing_reports == 0


def check_schedule(seed):
    dice = random.Random(seed)
    size = dice.randint(3, 7)
    edges = [[node, dice.randrange(node)] for node in range(1, size)] + [[0, size - 1]]
    built = model(
        seed=seed,
        graph={"edges": edges},
        traps={"1": dice.random() / 2},
        tokens={"initial": dice.randint(1, 6)},
        policy={"fork_age": 3, "terminate_probability": dice.choice([0, 0.03])},
    )
    ledger = FreeLedger(dice.uniform(2, 6), joins_late=False)
    network = VirtualNetwork(built, ledger, seed, waits={"0": 12})
    limits = {
        "token_loss": 0.3,
        "report_loss": 0.2,
        "duplication": 0.6,
        "latency": 8,
        "crashes_per_slot": 0.5,
    }
    storm = NetworkFaults(
        **{name: dice.choice([0, dice.uniform(0, most)]) for name, most in limits.items()}
    )
    network.faults = storm
    network.run_until(STORM)
    network.faults = NetworkFaults()
    network.run_until(CALM)

    steps = list(ledger.close(CALM, final=True))
    assert max(network.visited.values()) == 1
    assert [step.population for step in steps[-5:]] == network.populations[-5:]
    assert ledger.alive.keys() == network.alive
    if ledger.gap_tracker.missing_reports:
        assert not all(step.known for step in steps)
    if not storm.report_loss:
        truth = network.truth
        booked = {
            "fork": sum(step.forks for step in steps),
            "death": sum(step.deaths for step in steps),
            "termination": sum(step.terminations for step in steps),
            "births": sum(step.initial + step.regenerations for step in steps),
        }
        assert booked == {name: truth[name] for name in booked}
        lost = (
            truth["births"]
            + truth["fork"]
            - truth["death"]
            - truth["termination"]
            - len(network.alive)
        )
        assert sum(len(step.losses) for step in steps) == lost
        assert sum(step.visits for step in steps) == network.visited.total()
        assert all(step.known for step in steps)
    if not (storm.report_loss or storm.latency or storm.crashes_per_slot):
        expected = [built.scenario.tokens.initial, *network.populations[1:]]
        assert [step.population for step in steps] == expected
    return steps


@pytest.mark.sampled(2)
@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_the_ledger_tells_the_truth_under_random_schedules(first):
    for seed in range(first, first + 250):
        try:
            check_schedule(seed)
        except AssertionError as error:
            error.add_note(f"replay it with check_schedule({seed})")
            raise


def test_a_schedule_replays_from_its_seed():
    assert check_schedule(7) == check_schedule(7) != check_schedule(8)
