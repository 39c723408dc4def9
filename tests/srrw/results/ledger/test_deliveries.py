import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.model.faults import kinds
from srrw.results.ledger.deliveries import Deliveries, FreeDeliveries, Sent, SteppedDeliveries
from srrw.results.ledger.free import FreeLedger
from srrw.results.ledger.steps import NodeCounts

LINKS = ["ab", "ba", "bc", "cd"]


def stepped(*faults):
    deliveries = SteppedDeliveries()
    for number, fault in enumerate(faults):
        deliveries.note_fault(kinds.incident(number, fault, None))
    return deliveries


def receivers(deliveries, step):
    """Those that count, of a token that is sent along each link in this step."""
    deliveries.close(step, [], [Sent(a, step, Move(0, b)) for a, b in LINKS])
    return "".join(sorted(deliveries.close(step + 1, [], []).sent))


@pytest.mark.parametrize(
    ("fault", "left"),
    [
        (kinds.Crash(at=0, nodes=("c",)), "ab"),
        (kinds.Partition(at=0, nodes=("a", "b")), "abd"),
        (kinds.Drop(at=0, edges=(("b", "a"),), probability=0.1), "cd"),
        (kinds.Drop(at=0, probability=0.1), "abcd"),
        (kinds.Trap(at=0, nodes=("c",)), "abcd"),
    ],
)
def test_moves_that_a_fault_names_do_not_count(fault, left):
    assert receivers(stepped(fault), 5) == left


def test_a_fault_excuses_one_step_before_and_after_it():
    late, early = (kinds.Crash(at=at, steps=2, nodes=("c",)) for at in (20, 10))
    deliveries = stepped(late, early)
    excused = [step for step in range(30) if receivers(deliveries, step) == "ab"]
    assert excused == [9, 10, 11, 12, 19, 20, 21, 22]


def test_a_token_vanishes_if_it_is_swallowed_or_lost_on_a_lossy_network():
    deliveries = stepped(kinds.Drop(at=0, probability=0.1))
    moves = [Move(1, "b"), Move(2, "b"), Move(3, "c", dropped_by=0), Move(4, "d", dropped_by=7)]
    deliveries.close(0, [], [Sent("a", 0, move) for move in moves])
    assert deliveries.close(1, [1], []) == Deliveries({"b": 2, "c": 1}, {"b": 1, "c": 1})


class Network:
    """Node a sends token 4 to node b at slot 100, and the ledger's patience is 10 slots."""

    def __init__(self, *faults, dropped_by=None):
        self.ledger, self.deliveries, self._reports = FreeLedger(10, False), FreeDeliveries(), 0
        for number, fault in enumerate(faults):
            self.deliveries.note_fault(kinds.incident(number, fault, 100))
        self.hear(Visit("a", 4, 0, 1, Outcome.PASS, (Move(4, "b", dropped_by),)), 100.5)

    def hear(self, visit, time):
        report = Report(self._reports, Traffic("a"), EventCounts(), (visit,))
        self._reports += 1
        self.ledger.hear(report, time)
        return self.deliveries.hear(report, time)

    def closed(self, now=111.5, last_step=1000):
        self.ledger.advance(now)
        return list(self.deliveries.close(self.ledger, last_step))


VANISHED, NOTHING = [(Deliveries({"b": 1}, {"b": 1}), {"a"})], [(Deliveries(), {"a"})]
ENDS_AT_B = Visit("b", 4, 1, 1, Outcome.DEATH, ())


def test_a_silent_token_vanishes_once_the_patience_is_over_and_may_turn_up():
    network = Network()
    assert (network.closed(111), network.closed(111.5)) == ([], VANISHED)
    assert [network.hear(ENDS_AT_B, 112) for _ in range(2)] == [["b"], []]


@pytest.mark.parametrize("visit", [ENDS_AT_B, Visit("b", 4, 1, 1, Outcome.PASS, (Move(4, "b"),))])
def test_a_token_that_is_heard_of_has_arrived_whatever_becomes_of_it(visit):
    network = Network()
    network.hear(visit, 100.6)
    network.deliveries.hear_answer("c", 100.7)
    assert network.closed() == [(Deliveries({"b": 1}), {"a", "b", "c"})]


def test_a_move_at_the_end_or_near_a_gap_does_not_count():
    assert (Network().closed(last_step=101), Network().closed(last_step=100)) == (VANISHED, NOTHING)
    for gap_start, wanted in ((102, NOTHING), (103, VANISHED)):
        network = Network()
        network.ledger.gap_tracker.gaps.append((gap_start, 105))
        assert network.closed() == wanted


@pytest.mark.parametrize("node", "ab")
@pytest.mark.parametrize(
    ("time", "online", "wanted"),
    [(98.9, True, VANISHED), (99, True, NOTHING), (50, False, NOTHING)],
)
def test_both_ends_must_have_been_online_since_before_the_move(node, time, online, wanted):
    network = Network()
    network.deliveries.hear_presence(node, 1, online=not online)
    network.deliveries.hear_presence(node, time, online=online)
    assert network.closed() == wanted


@pytest.mark.parametrize(("at", "wanted"), [(103, NOTHING), (104, VANISHED)])
def test_a_pause_excuses_the_moves_of_two_steps_and_a_slot_before_it(at, wanted):
    assert Network(kinds.Pause(at=at, nodes=("b",))).closed() == wanted


def test_a_drop_on_a_lossy_network_vanishes():
    assert Network(kinds.Drop(at=0, probability=0.1), dropped_by=0).closed() == VANISHED


def test_a_nodes_forks_include_the_tokens_that_it_created():
    counts = NodeCounts()
    counts.add([Visit("a", 5, 0, 1, Outcome.FORK, ())], created=[(9, "a"), (13, "b")])
    assert counts == NodeCounts({"a": 1}, {"a": 3, "b": 1})
