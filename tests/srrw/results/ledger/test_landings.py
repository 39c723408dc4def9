import pytest

from srrw.results.ledger.landings import Landings
from srrw.results.ledger.steps import StepTotals

MISSED = "the shock to 20 at step 10 missed by {}: it left {} tokens"


def notes_after(*steps, shocks=((10, 20),)):
    """Each step is its number, its population, and its other totals."""
    landings = Landings()
    for shock in shocks:
        landings.add(*shock)
    for step, population, totals in steps:
        landings.observe(StepTotals(step, population=population, **totals))
    return list(landings.notes())


@pytest.mark.parametrize("event", ["forks", "regenerations", "deaths", "terminations"])
@pytest.mark.parametrize(
    ("events", "left", "miss"),
    [(0, 20, 0), (0, 21, 1), (1, 19, 0), (1, 18, 2), (9, 22, 0), (9, 23, 3)],
)
def test_forks_and_endings_around_a_shock_explain_a_miss_of_up_to_two(event, events, left, miss):
    wanted = [MISSED.format(miss, left)] * bool(miss)
    assert notes_after((9, 5, {event: events}), (10, left, {})) == wanted
    assert notes_after((10, 5, {event: events}), (11, 5, {}), (12, left, {"inserted": 1})) == wanted


def test_a_shock_has_four_steps_and_two_slots_to_take_effect():
    start, late = (10, 30, {}), MISSED.format(10, 30) + ". The rest of it took effect by step 17"
    assert notes_after(start, (16, 20, {"removed": 10})) == []
    assert notes_after(start, (17, 20, {"removed": 10})) == [f"{late}, with 20 left"]
    assert notes_after(start, (17, 20, {"removed": 10, "known": False})) == [late]


@pytest.mark.parametrize(
    ("hops", "deadline"),
    [
        ({"hops": 40, "hop_slots": 120}, 24),
        ({"hops": 10, "hop_slots": 30}, 20),
        ({"hops": 30, "hop_slots": 130, "faulted": (10, 70)}, 24),
        ({"hops": 20, "hop_slots": 5}, 16),
    ],
)
def test_those_steps_follow_the_networks_own_pace(hops, deadline):
    before = (5, 30, hops), (10, 30, {})
    assert notes_after(*before, (deadline, 20, {"removed": 10})) == []
    assert notes_after(*before, (deadline + 1, 20, {"removed": 10})) != []


def test_a_hit_is_undone_if_the_shock_later_takes_the_population_elsewhere():
    hit = 10, 20, {"forks": 3}
    assert notes_after(hit, (30, 23, {"inserted": 1})) == []
    assert notes_after(hit, (30, 99, {"inserted": 1, "known": False})) == []
    assert notes_after(hit, (30, 24, {"inserted": 1})) == [MISSED.format(4, 24)]


def test_a_shock_in_a_gap_has_no_known_result():
    assert notes_after((10, 20, {"known": False})) == [
        "the shock to 20 at step 10 fell in a gap, so the population that it left is unknown"
    ]


def test_the_last_shock_of_a_step_strikes():
    assert notes_after((10, 20, {}), shocks=[(10, 5), (10, 20)]) == []


@pytest.mark.parametrize("misses", [3, 4, 6])
def test_three_misses_are_told_and_the_rest_counted(misses):
    shocks = [(at, 9 if at else 7) for at in range(misses + 1)]
    notes = notes_after(*((at, 7, {}) for at, _ in shocks), shocks=shocks)
    more = f"{misses - 3} more of the shocks missed their targets or fell in gaps"
    told = [f"the shock to 9 at step {at} missed by 2: it left 7 tokens" for at in (1, 2, 3)]
    assert notes == told + [more] * (misses > 3)
