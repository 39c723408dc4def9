"""A policy's `on_idle`, at a stepped node and at a free-running one."""

import math

import pytest

from controller_policies import CreateIfLate, Credit, Hysteresis, Idle, Regime
from node_daemon.config import Free
from node_daemon.core.effects import Trap
from node_daemon.core.free import FreeNode
from node_daemon.core.lockstep import LockstepNode, SteppedNode
from node_daemon.core.messages import Impose, Order, Traffic
from node_daemon.core.node import Node, Walker
from node_daemon.errors import PolicyError
from tests.node_daemon.core.scripted import Scripted, rules


class Idling(Scripted):
    first_idle_age, needs_regime = 3, False

    def __init__(self, probability=0):
        super().__init__()
        self.probability, self.idle_steps = probability, []

    def on_idle(self, idle):
        self.idle_steps.append(idle)
        return self.probability


def begun(policy, **timing):
    """A slot takes a second, and the last visit was at second 10."""
    node = FreeNode(rules(policy), Free(1000, pace="clock", **timing), Traffic(), now=0)
    assert node.next_wake == math.inf
    node.begin(10)
    node.receive(Walker(4, 1), 10)
    node.wake(11)
    node.drain()
    return node


def wake(node, times):
    """The times at which it woke."""
    return [node.wake(now := node.next_wake) or now for _ in range(times)]


def visits(node):
    return [visit for report in node.drain()[1] for visit in report.visits]


def test_a_draw_must_be_below_the_probability_and_a_trap_or_a_young_node_creates_nothing():
    node = Node(rules(Idling(0.5)))
    idle = Idle(3, 9, Regime.IN, 0.49)
    assert node.creates(idle, ())
    assert not node.creates(idle._replace(draw=0.5), ())
    assert not node.creates(idle._replace(age=2), ())
    assert not node.creates(idle, [Trap(fault=1, probability=0.0)])
    assert not Node(rules(Scripted())).creates(idle, ())


@pytest.mark.parametrize("answer", [-0.1, 1.1, math.nan, None, (0, 0)])
def test_an_answer_that_is_no_probability_stops_the_node_and_is_quoted(answer):
    with pytest.raises(PolicyError, match=r"step 9\b.*on_idle returned.*probability") as failure:
        Node(rules(Idling(answer))).creates(Idle(3, 9, Regime.IN, 0.5), ())
    assert repr(answer) in str(failure.value)


def test_a_hook_that_raises_is_named():
    policy = Idling()
    policy.on_idle = lambda idle: 1 / 0
    with pytest.raises(PolicyError, match=r"step 9\b.*ZeroDivisionError"):
        Node(rules(policy)).creates(Idle(3, 9, Regime.IN, 0.5), ())


def test_a_stepped_node_tells_the_age_the_time_and_the_regime_with_a_new_draw():
    policy = Idling()
    node = SteppedNode(rules(policy))
    node.obey(5, Regime.IN, Order("a", create=(4,), started=2), {})
    for step in (7, 8, 9):
        node.creates(step, Regime.LOW, Order("a", idle=True))
    assert [idle[:3] for idle in policy.idle_steps] == [(3, 6, Regime.LOW), (4, 7, Regime.LOW)]
    assert len({idle.draw for idle in policy.idle_steps}) == 2


def test_a_lockstep_node_creates_only_when_ordered_to_idle_and_remembers_it():
    node = LockstepNode(rules(Idling(1)), Traffic())
    trapped = Order("a", idle=True, effects=(Trap(fault=1, probability=0.5),))
    for step, order, creates in [
        (6, Order("a", idle=True), True),
        (7, Order("a"), None),
        (8, trapped, False),
    ]:
        node.take_order(step, Regime.IN, order)
        assert (node.answer.step, node.answer.creates) == (step, creates)


def test_a_node_without_the_hook_does_not_poll():
    assert begun(Credit(target=5, gain=0.01)).next_wake == math.inf


def test_a_free_node_asks_once_a_step_from_the_first_age_until_a_visit():
    policy = Idling()
    node = begun(policy)
    assert wake(node, 3) == [13.5, 14.5, 15.5]
    assert [idle[:3] for idle in policy.idle_steps] == [(a, 10 + a, Regime.IN) for a in (3, 4, 5)]
    assert len({idle.draw for idle in policy.idle_steps}) == 3
    assert not node.take_echo_request()
    node.receive(Walker(8, 1), 16)
    assert (wake(node, 2), policy.idle_steps[-1].age) == ([17, 19.5], 3)


def test_a_stalled_node_does_not_catch_up_on_idle_steps():
    node = begun(Idling())
    node.wake(50)
    assert node.next_wake == 50.5


def test_a_created_token_waits_for_an_echo_and_then_visits_its_node():
    node = begun(CreateIfLate(3, 1))
    wake(node, 1)
    assert (node.take_echo_request(), node.next_wake) == (True, math.inf)
    node.hear_echo(13.6)
    assert wake(node, 1) == [14]
    (visit,) = visits(node)
    assert (visit.follows_creation, visit.age) == (True, 4)
    assert wake(node, 2) == [15, 17.5]


def test_a_stall_of_the_broker_creates_no_token():
    node = begun(CreateIfLate(3, 1))
    wake(node, 1)
    node.hear_echo(100)
    assert (node.next_wake, visits(node)) == (103.5, [])


def test_a_node_that_is_cut_off_is_not_idle():
    node = begun(CreateIfLate(3, 1))
    wake(node, 1)
    node.reachable_from(math.inf)
    node.hear_echo(20)
    assert node.next_wake == math.inf
    node.reachable_from(30)
    assert node.next_wake == 33.5


def test_a_trap_fault_and_the_fallback_silence_the_hook():
    trapped = begun(Idling(1))
    trapped.obey(Impose(Trap(fault=1, probability=0.5), 99), 11)
    listening = Idling(1)
    listening.needs_regime = True
    unguided = begun(listening, fallback=Hysteresis(1, 0, 1, 0))
    for node in (trapped, unguided):
        wake(node, 2)
        assert not node.take_echo_request()
    unguided.hear_regime(Regime.LOW, 15)
    wake(unguided, 1)
    assert (unguided.take_echo_request(), listening.idle_steps[0].regime) == (True, Regime.LOW)
