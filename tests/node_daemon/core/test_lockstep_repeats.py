"""What a lockstep node sends, and what it keeps so that a step can be repeated."""

import pytest

from controller_policies import Regime
from node_daemon.core import lockstep
from node_daemon.core.effects import Drop, Duplicate
from node_daemon.core.lockstep import LockstepNode, SteppedNode
from node_daemon.core.messages import Order, Traffic
from node_daemon.core.node import Node, Walker
from tests.node_daemon.core.scripted import ALWAYS, NEVER, Scripted, rules
from tests.support.work import work_of


def order(node, step, **parts):
    return node.take_order(step, Regime.IN, Order("a", **parts))


def test_a_policy_sees_tokens_by_id_with_the_regime_and_the_steps_since_its_start():
    policy = Scripted()
    node = LockstepNode(rules(policy), Traffic())
    node.receive(Walker(8, 25))
    node.take_order(25, Regime.HIGH, Order("a", expect=(8,), create=(4,), started=20))
    told = [(one.token, one.time, one.regime) for one in policy.arrivals]
    assert told == [(4, 5, Regime.HIGH), (8, 5, Regime.HIGH)]


def test_a_policy_starts_afresh_after_a_crash_and_only_then():
    policy = Scripted()
    node, starts = LockstepNode(rules(policy), Traffic()), []
    for step, started in enumerate([0, 0, 2, 2]):
        order(node, step, started=started)
        starts.append(len(policy.places))
    assert starts == [1, 1, 2, 2]


@pytest.mark.parametrize("run", [{}, {"run": 3}])
def test_a_stepped_node_draws_for_its_run(run):
    created = Order("a", create=tuple(range(20)))
    stepped, plain = SteppedNode(rules(laziness=0.5), **run), Node(rules(laziness=0.5), **run)
    assert stepped.obey(0, Regime.IN, created, {}) == [
        plain.visit(Walker(token, 0), 1, 0, Regime.IN) for token in created.create
    ]


def test_a_handler_works_in_lockstep():
    node = LockstepNode(rules(), Traffic(), work=work_of(lambda *_: b"new"))
    sent = node.messages(order(node, 0, create=(4,)))
    assert list(sent) == [("b", Walker(4, 1, "a", payload=b"new"))]


@pytest.mark.parametrize(
    ("laziness", "effects", "copies"),
    [
        (NEVER, (), 1),
        (NEVER, (Duplicate(1, fault=0),), 2),
        (NEVER, (Drop(1, fault=0),), 0),
        (ALWAYS, (), 0),
    ],
)
def test_a_move_is_one_message_unless_it_is_a_stay_or_meets_a_fault(laziness, effects, copies):
    node = LockstepNode(rules(laziness=laziness), Traffic())
    sent = node.messages(order(node, 6, create=(4,), effects=effects))
    assert list(sent) == [("b", Walker(4, 7, "a"))] * copies


@pytest.mark.parametrize(("laziness", "visits"), [(ALWAYS, 1), (NEVER, 0)])
def test_only_a_token_that_stays_is_there_for_the_next_step(laziness, visits):
    node = LockstepNode(rules(laziness=laziness), Traffic())
    order(node, 6, create=(4,))
    assert len(order(node, 7, expect=(4,))) == visits


def test_a_node_keeps_its_last_two_steps_and_makes_neither_again():
    node = LockstepNode(rules(), Traffic())
    made = [order(node, step, create=(4,)) for step in range(4)]
    assert all(made)
    assert order(node, 2, create=(4,)) == order(node, 3, create=(4,)) == []
    assert [node.handled_at(step) for step in range(5)] == [[], [], made[2], made[3], []]


@pytest.mark.parametrize(("step", "duplicates"), [(7, 1), (8, 0)])
def test_a_late_duplicate_is_known_for_one_more_step(step, duplicates):
    traffic = Traffic()
    node = LockstepNode(rules(), traffic)
    node.receive(Walker(4, 6))
    order(node, step)
    node.receive(Walker(4, 6))
    assert traffic.duplicates == duplicates


@pytest.mark.parametrize(("token", "visits"), [(0, 0), (1, 1)])
def test_a_flood_of_stray_tokens_pushes_out_the_oldest(monkeypatch, token, visits):
    monkeypatch.setattr(lockstep, "MAX_TOKENS", 2)
    node = LockstepNode(rules(), Traffic())
    for stray in range(9):
        node.receive(Walker(stray, 6))
    assert len(order(node, 6, expect=(token,))) == visits
