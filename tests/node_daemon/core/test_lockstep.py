from hypothesis import given
from hypothesis import strategies as st

from controller_policies import Regime, Wac
from node_daemon.config import Rules
from node_daemon.core.lockstep import LockstepNode, SteppedNode
from node_daemon.core.messages import Order, Traffic
from node_daemon.core.node import Walker

RULES = Rules("a", (("b", 1.0),), 0.5, None, Wac(fork=((1, 0.5),)), seed=1)


def test_age_counts_from_the_last_visited_step_and_is_shared_within_a_step():
    node = SteppedNode(RULES)

    def ages(step, tokens, started=0):
        return [
            visit.age
            for visit, _ in node.obey(
                step, Regime.IN, Order("a", create=tokens, started=started), {}
            )
        ]

    assert ages(4, (1, 2)) == [5, 5]
    assert ages(5, (1,)) == [1]
    assert ages(9, ()) == []
    assert ages(12, (1,)) == [7]
    assert ages(22, (1,), started=20) == [3]
    assert ages(24, (1,), started=20) == [2]


@given(st.permutations(["order", "order", 1, 1, 2, 3, 3]))
def test_order_and_repetition_of_messages_change_nothing(arrivals):
    traffic, order = Traffic(), Order("a", expect=(1, 2, 3))
    node = LockstepNode(RULES, traffic)
    made = []
    for arrival in arrivals:
        if arrival == "order":
            made += node.take_order(6, Regime.IN, order)
        else:
            made += node.receive(Walker(arrival, 6))
    assert made == SteppedNode(RULES).obey(
        6, Regime.IN, order, {n: Walker(n, 6) for n in (1, 2, 3)}
    )
    assert made == node.handled_at(6)
    assert traffic.duplicates == 2


def test_a_stranger_does_not_stand_in_for_a_missing_token():
    node = LockstepNode(RULES, Traffic())
    node.take_order(6, Regime.IN, Order("a", expect=(1,)))
    assert node.receive(Walker(99, 6)) == node.receive(Walker(1, 5)) == []
    assert [visit.token for visit, _ in node.receive(Walker(1, 6))] == [1]
