"""Single visits: their draws, their payloads and the faults on their links."""

import pytest

from controller_policies import Regime, Wac
from node_daemon.config import Rules
from node_daemon.core.effects import Clock, Delay, Drop, Duplicate, Trap
from node_daemon.core.node import Move, Node, Outcome, Visit, Walker
from node_daemon.core.randomness import Origin, mix, token_id
from tests.node_daemon.core.scripted import ALWAYS, FORK, NEVER, PASS, TERMINATE, Scripted, rules
from tests.support.work import work_of


def derive(key, index):
    return mix((key + (index + 1) * 0x9E3779B97F4A7C15) % 2**64)


def word(key, token, number, purpose):
    return derive(mix(key ^ token), 16 * number + purpose)


def uniform(key, token, number, purpose):
    return (word(key, token, number, purpose) >> 11) / 2**53


def moves(*effects, laziness=NEVER, tokens=1):
    node = Node(rules(laziness=laziness))
    return [node.visit(Walker(t, 2), 1, 2, Regime.IN, effects)[0].moves[0] for t in range(tokens)]


@pytest.mark.parametrize("run", [{}, {"run": 3}])
def test_a_visit_follows_the_formulas_of_the_protocol(run):
    key = derive(derive(9, 0), run.get("run", 0))
    policy = Wac(fork=((1, 0.3),), terminate=((1, 0.2),))
    node = Node(Rules("a", (("b", 1.0), ("c", 2.0), ("d", 1.0)), 0.2, None, policy, seed=9), **run)

    def step(token):
        draw = uniform(key, token, 7, 1)
        return Move(token, "abcd"[sum(draw >= cut for cut in (0.2, 0.4, 0.8))])

    for token in range(100):
        draw, copy = uniform(key, token, 7, 0), word(key, token, 7, 2) >> 3 << 2 | 1
        outcome = "fork" if draw < 0.3 else "termination" if draw < 0.5 else "pass"
        going_on = {"fork": [token, copy], "termination": [], "pass": [token]}[outcome]
        visit, leaving = node.visit(Walker(token, 7), 5, 7, Regime.IN)
        assert visit == Visit("a", token, 7, 5, Outcome(outcome), tuple(map(step, going_on)))
        assert leaving == [Walker(m.token, 8, None if m.to == "a" else "a") for m in visit.moves]


def test_a_policy_gets_the_draw_of_the_protocol_to_the_last_bit():
    policy = Scripted()
    node = Node(rules(policy))
    for token in range(10):
        node.visit(Walker(token, 7), 1, 7, Regime.IN)
    assert [told.draw for told in policy.arrivals] == [
        uniform(node.key, t, 7, 0) for t in range(10)
    ]


def test_a_new_token_never_takes_the_draw_of_a_copy():
    assert token_id(1, 4, 7, Origin.INSERTED) == word(1, 4, 7, 3) >> 3 << 2 | 3


@pytest.mark.parametrize(
    ("odds", "trap", "calls", "payloads"),
    [
        (PASS, None, 1, [b"new"]),
        (FORK, None, 1, [b"new", b"new"]),
        (TERMINATE, None, 0, []),
        (PASS, 0.0, 0, [b"old"]),
    ],
)
def test_a_handler_works_once_on_a_survivor_except_at_a_trap(odds, trap, calls, payloads):
    called = []
    node = Node(
        rules(Scripted(odds), trap=trap),
        work=work_of(lambda *given: called.append(given) or b"new"),
    )
    _, leaving = node.visit(Walker(4, 2, payload=b"old"), 1, 2, Regime.IN)
    assert called == [(b"old", 4, 2)] * calls
    assert [walker.payload for walker in leaving] == payloads


def test_the_latest_trap_fault_overrides_the_config():
    faults = [Trap(0.1, fault=0), Trap(0.2, fault=1), Clock(2, fault=2)]
    assert Node(rules(trap=0.9)).trap_probability(faults) == 0.2


def test_overlapping_duplicates_and_delays_add_up():
    faults = [Duplicate(1, fault=0), Duplicate(1, fault=1), Duplicate(0, fault=2)]
    faults += [Clock(2, fault=3), Delay(30, 0, fault=4), Delay(0.5, 0, fault=5)]
    assert moves(*faults) == [Move(0, "b", duplicates=2, delay_ms=30.5)]


def test_a_stay_meets_no_link_fault():
    faults = Drop(1, fault=0), Duplicate(1, fault=1), Delay(30, 0, fault=2)
    assert moves(*faults, laziness=ALWAYS) == [Move(0, "a")]


def test_jitter_spreads_a_delay_to_both_sides_but_not_below_zero():
    delays = [move.delay_ms for move in moves(Delay(100, 20, fault=0), tokens=200)]
    assert 80 <= min(delays) < 82 < 118 < max(delays) <= 120
    assert min(move.delay_ms for move in moves(Delay(0, 20, fault=0), tokens=20)) == 0
