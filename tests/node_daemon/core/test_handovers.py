"""Confirmed hand-overs, and a node that stops. A slot is a second, and so is a wait."""

import math

import pytest
from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.config import Free, Link
from node_daemon.core.effects import Drop
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Cull, Impose, Insert, Kept, Presence, Receipt, Traffic
from node_daemon.core.moves.handovers import Handovers
from node_daemon.core.node import Outcome, Walker
from node_daemon.core.randomness import Origin, origin_of
from tests.node_daemon.core.scripted import ALWAYS, TERMINATE, Scripted, rules
from tests.support.work import work_of

TOKEN = 4


class Sender:
    """The node a, which moves every token to b at once, and all that it has said."""

    def __init__(self, work=None, **changes):
        own = replace(rules(), **{"handover": "confirmed"} | changes)
        self.node = FreeNode(own, Free(1000, pace="clock"), Traffic(), 0, work)
        self.now, self.tokens, self.receipts, self.reports = 0.0, [], [], []

    def take(self, token=TOKEN, confirm=False):
        self.node.receive(Walker(token, 1, "b", payload=b"work", confirm=confirm), self.now)
        return self.until(self.now)

    def hear(self, sender="b", **receipt):
        self.node.hear_receipt(sender, Receipt(**receipt), self.now)
        return self.until(self.now)

    def knows(self, neighbour, online=True, receipts=True):
        presence = Presence(online, "boot", receipts=receipts)
        self.node.handovers.hear_presence(neighbour, presence, retained=False)
        return self

    def until(self, time, echoes=True):
        while True:
            tokens, reports = self.node.drain()
            self.tokens += ((self.now, to, one) for to, one in tokens)
            self.receipts += ((self.now, one) for _, one in self.node.drain_receipts())
            self.reports += reports
            if self.node.take_echo_request() and echoes:
                self.node.hear_echo(self.now)
            if self.node.next_wake > time:
                self.now = time
                return self
            self.now = self.node.next_wake
            self.node.wake(self.now)

    def leaves(self, time, also_leaving=()):
        if not self.node.departure:
            self.node.leave(self.now, also_leaving)
        while self.now < time and not self.node.departure.is_over(self.now):
            self.until(self.now + 0.25).node.wake(self.now)
        return self.until(self.now)

    @property
    def kept(self):
        return [one for report in self.reports for one in report.kept]

    @property
    def visits(self):
        return [one for report in self.reports for one in report.visits]


@pytest.mark.parametrize("answer", ["taken", "had"])
def test_a_sender_has_its_token_until_the_receipt_comes(answer):
    sender = Sender().take().until(2.9)
    ((time, to, token),) = sender.tokens
    assert (time, to, token.confirm, len(sender.node.tokens)) == (1, "b", True, 1)
    sender.hear(**{answer: ((TOKEN, 2),)}).until(100)
    assert (sender.node.tokens, sender.kept, sender.receipts) == ([], [], [])
    assert sender.node.next_wake == math.inf


@pytest.mark.parametrize(("who", "visit"), [("c", 2), ("b", 1)])
def test_a_receipt_from_another_or_for_another_visit_confirms_nothing(who, visit):
    assert Sender().take().until(1).hear(who, taken=((TOKEN, visit),)).node.tokens


def test_without_a_receipt_the_sender_asks_and_then_goes_on_under_a_new_id():
    sender = Sender().take().until(5)
    asked = Receipt(asks=((TOKEN, 2),))
    assert sender.receipts[:4] == [(time, asked) for time in (3, 3.5, 4, 4.5)]
    (kept,) = sender.kept
    assert kept == Kept(TOKEN, 2, kept.goes_on_as)
    assert (origin_of(kept.goes_on_as), sender.reports[-1].kept_total) == (Origin.FORK, 1)
    assert [(one.token, one.number, one.payload) for one in sender.node.tokens] == [
        (kept.goes_on_as, 3, b"work")
    ]


def test_a_link_that_owes_an_answer_is_avoided_and_asked_until_it_answers():
    sender = Sender().take().until(20.5)
    assert (len(sender.tokens), len(sender.kept)) == (1, 1)
    assert {move.to for visit in sender.visits[1:] for move in visit.moves} == {"a"}
    assert sender.receipts[4:] == [(time, Receipt(asks=())) for time in range(5, 21)]
    assert [time for time, _, _ in sender.hear().until(22).tokens] == [1, 22]


def test_a_token_whose_link_goes_bad_while_it_is_held_stays_under_its_own_id():
    sender = Sender().take().until(2.5).take(8).until(3.5)
    assert [one.token for _, _, one in sender.tokens] == [TOKEN]
    assert [(one.token, one.number) for one in sender.visits[1:]] == [(8, 1), (8, 2)]


def test_after_an_overdue_receipt_no_link_is_used_until_the_broker_answers():
    sender = Sender(neighbours=(("b", 1.0), ("c", 1.0))).take().until(30, echoes=False)
    assert len(sender.tokens) == 1
    assert {to for _, to, _ in sender.until(60).tokens} == {"b", "c"}


def test_a_node_that_is_offline_keeps_its_tokens_visiting():
    sender = Sender()
    sender.node.reachable_from(10.5)
    sender.take().until(12)
    assert ([time for time, _, _ in sender.tokens], len(sender.visits)) == ([12], 12)


def test_a_neighbour_whose_will_has_come_is_avoided_until_it_is_back():
    sender = Sender().take().knows("b", online=False).until(9.5)
    assert (sender.tokens, sender.receipts) == ([], [])
    assert len(sender.knows("b").until(11).tokens) == 1


def test_a_sender_that_was_frozen_waits_for_the_receipts_that_have_piled_up():
    sender = Sender().take().until(1)
    sender.node.wake(1000)
    sender.now = 1000
    assert sender.hear(taken=((TOKEN, 2),)).until(1010).kept == []


def test_the_wait_grows_to_what_receipts_take_but_not_to_an_outage():
    def overdue_after(late):
        sender = Sender().take().until(1).until(1 + late)
        sender.node.obey(Cull((), frozenset(one.token for one in sender.node.tokens)), sender.now)
        sender.hear(taken=((TOKEN, 2),)).until(200).take(8).until(300)
        return next(time for time, _ in sender.receipts if time > 200) - 201

    assert [overdue_after(late) for late in (0.5, 1.5, 100)] == [2, 3, 2]


def test_quick_receipts_on_other_links_do_not_shorten_the_wait_on_a_slow_one():
    links = Handovers()
    for number, (to, round_trip_s) in enumerate([("b", 1.0)] + [("c", 0.001)] * 100):
        links.offer(to, Walker(TOKEN, number), 0, step_s=0.05)
        links.hear(to, Receipt(taken=((TOKEN, number),)), None, round_trip_s)
    links.offer("b", Walker(8, 0), 10, step_s=0.05)
    assert links.next_wake == 12


@pytest.mark.parametrize("known_at", [0, 2])
def test_a_neighbour_that_gives_no_receipts_is_not_taken_for_dead(known_at):
    sender = Sender().take().until(known_at).knows("b", receipts=False).until(9)
    sender.take(8).until(30)
    assert [one.confirm for _, _, one in sender.tokens] == [bool(known_at), False]
    assert (sender.kept, sender.receipts, sender.node.tokens) == ([], [], [])


def test_a_loss_on_a_link_is_a_stay_at_once():
    sender = Sender(links=(Link(loss=1.0),)).take().until(5)
    assert (sender.tokens, sender.kept, len(sender.visits)) == ([], [], 6)


def test_a_fault_drops_tokens_and_receipts_unseen():
    sender = Sender()
    sender.node.obey(Impose(Drop(1.0, fault=3), None), 0)
    sender.take(confirm=True).until(5)
    assert (sender.tokens, sender.receipts, len(sender.kept)) == ([], [], 1)
    assert sender.visits[0].moves[0].dropped_by is None


def test_a_token_that_a_shock_has_named_is_not_taken_back():
    sender = Sender().take().until(2)
    sender.node.obey(Cull(None, frozenset({TOKEN})), 2)
    assert [report.removed for report in sender.until(9).reports[1:]] == [(TOKEN,)]


def test_any_node_gives_a_receipt_when_asked_even_for_a_second_delivery():
    sender = Sender(handover=UNSET).take(8).take(confirm=True).take(confirm=True)
    sender.hear(asks=((TOKEN, 1), (TOKEN, 2), (12, 1)))
    taken, had = Receipt(taken=((TOKEN, 1),), clock=0), Receipt(had=((TOKEN, 1),), clock=0)
    assert [one for _, one in sender.receipts] == [taken, taken, had]
    assert [one.confirm for _, _, one in sender.until(1).tokens] == [False, False]


def test_a_token_waits_for_its_handler_before_its_hand_over_is_timed():
    work = work_of(lambda payload, token, number: payload)
    work.size = lambda payload: None
    sender = Sender(work).take().until(20)
    assert (sender.tokens, sender.kept) == ([], [])
    del work.size
    assert len(sender.until(20.2).tokens) == 1


def test_a_put_is_not_terminated_before_the_handler_has_had_it():
    work, errors = work_of(lambda payload, token, number: payload + b"!"), []
    work.expect(7, b"put", errors.append)
    sender = Sender(work, policy=Scripted(TERMINATE), laziness=ALWAYS)
    sender.node.obey(Insert((7,)), 0)
    assert [one.outcome for one in sender.until(5).visits] == [Outcome.PASS, Outcome.TERMINATION]
    assert (work.last, errors) == (b"put!", [None])


def stopping(handover=UNSET):
    neighbours = tuple((name, 1.0) for name in "bcd")
    return Sender(neighbours=neighbours, laziness=ALWAYS, handover=handover).take().take(8)


@pytest.mark.parametrize("handover", [UNSET, "confirmed"])
def test_a_node_that_stops_hands_its_tokens_to_the_neighbours_that_stay(handover):
    sender = stopping(handover).knows("b").knows("c").knows("d").leaves(1, also_leaving={"c"})
    assert [(to, one.token, one.number, one.confirm) for _, to, one in sender.tokens] == [
        ("b", TOKEN, 2, True),
        ("d", 8, 2, True),
    ]
    assert not sender.hear(taken=((TOKEN, 2),)).node.departure.is_over(1)
    assert sender.hear("d", taken=((8, 2),)).node.departure.is_over(1)
    assert (sender.node.tokens, len(sender.visits)) == ([], 2)


def test_each_neighbour_is_tried_once_and_what_none_takes_is_left():
    sender = stopping().knows("b").knows("c", online=False).knows("d").leaves(100)
    assert ([to for _, to, _ in sender.tokens], sender.now) == (["b", "d"], 4)
    assert [(one.token, one.payload) for one in sender.node.tokens] == [
        (one.goes_on_as, b"work") for one in sender.kept
    ]


def test_a_neighbour_without_receipts_is_the_last_resort():
    sender = stopping().knows("b", receipts=False).knows("c").leaves(100)
    assert ([to for _, to, _ in sender.tokens], sender.node.tokens) == (list("ccbb"), [])


def test_a_node_that_stops_takes_only_the_tokens_that_their_senders_have_given_up():
    sender = stopping().leaves(1).take(12, confirm=True).take(16)
    assert ([one.token for one in sender.node.tokens], sender.receipts) == ([TOKEN, 8, 16], [])
    assert len(sender.visits) == 2


def test_saved_tokens_go_on_under_new_ids_in_place_of_the_initial_ones():
    node = FreeNode(rules(), Free(1000, initial_tokens=5), Traffic(), 0)
    node.begin(0, [Walker(TOKEN, 9, payload=b"work")], is_first=False)
    ((report,), (token,)) = node.drain()[1], node.tokens
    assert (report.kept, token.payload) == ((Kept(TOKEN, 9, token.token),), b"work")


def test_a_sender_asks_for_its_neighbours_clock_and_says_by_it_when_a_token_is_overdue():
    sender = Sender()
    sender.node.reachable_from(0)
    sender.knows("b").until(5).hear(clock=700).take().until(6)
    assert sender.receipts == [(0, Receipt(asks=()))]
    assert sender.tokens[0][2].due == 700 + 1 + 2


@pytest.mark.parametrize(("due", "answer"), [(10, "taken"), (None, "taken"), (9.9, "refused")])
def test_a_token_that_comes_after_it_was_due_makes_no_visit(due, answer):
    receiver = Sender().until(10)
    receiver.node.receive(Walker(TOKEN, 1, "b", confirm=True, due=due), 10)
    assert receiver.until(10).receipts == [(10, Receipt(**{answer: ((TOKEN, 1),)}, clock=10))]
    assert len(receiver.visits) == (answer == "taken")


def test_a_refusal_confirms_nothing():
    assert len(Sender().take().until(3.5).hear(refused=((TOKEN, 2),)).until(5).kept) == 1


@pytest.mark.parametrize(("trips_s", "wait_s"), [([9, 9], 1), ([9, 9, 9], 4), ([9, 9, 0, 9], 1)])
def test_a_link_is_slow_only_after_three_late_answers_in_a_row(trips_s, wait_s):
    handovers = Handovers()
    for number, trip_s in enumerate(trips_s):
        handovers.offer("b", Walker(TOKEN, number), 10 * number, 1)
        handovers.hear("b", Receipt(((TOKEN, number),)), None, 10 * number + trip_s)
    handovers.offer("b", Walker(TOKEN, 99), 100, 1)
    assert handovers.next_wake == 100 + 2 * wait_s


@pytest.mark.parametrize(("round_trips", "learns_at"), [([5] * 12, 3), ([0.1, *[5] * 12], 11)])
def test_a_link_that_was_prompt_takes_many_late_receipts_to_count_as_slow(round_trips, learns_at):
    handovers, waits = Handovers(), []
    for number, seconds in enumerate(round_trips):
        handovers.offer("b", Walker(TOKEN, number), now := 100 * number, 1)
        waits.append(handovers.offers[TOKEN, number].wait_s)
        handovers.hear("b", Receipt(taken=((TOKEN, number),)), None, now + seconds)
    assert waits[: learns_at + 1] == [1] * learns_at + [4]
