"""The statistical test that names a silent trap."""

import math
import random

import msgspec
import pytest

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.model.plan.certified_scenario import bare_spec
from srrw.results.analysis.suspects import (
    LEVEL,
    HeardSuspects,
    SteppedSuspicion,
    Suspect,
    Suspicion,
)
from srrw.results.ledger.deliveries import Deliveries
from srrw.results.ledger.steps import StepEvents
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from tests.support.scenarios import SPEC, model


def after(steps, loss_at, dice, suspicion=None):
    """Five nodes get 1, 1, 1, 1 and 6 tokens a step."""
    suspicion = suspicion or Suspicion()
    for step in range(steps):
        deliveries = Deliveries()
        for node in "abcdeeeeee":
            deliveries.add(node, vanished=dice.random() < loss_at(step, node))
        suspicion.add(deliveries)
    return suspicion


def named(suspicion):
    return [one.node for one in suspicion.suspects(5)]


def test_the_p_value_of_five_lone_losses_is_worked_out_by_hand():
    suspicion = Suspicion()
    for _ in range(5):
        suspicion.add(Deliveries({"a": 1, "b": 99}, {"a": 1}))
    total = 0.0
    for odds in (4, 32):
        capital = 0.0
        for bet in range(1, 6):
            staked = capital / (1 + (odds - 1) / 1000) + 0.5 / (bet * (bet + 1))
            capital = staked * odds / (1 + (odds - 1) / 100)
        total += capital
    (suspect,) = suspicion.suspects(2)
    assert (suspect.node, suspect.sent, suspect.vanished) == ("a", 5, 5)
    assert suspect.p_value == pytest.approx(2 / total, rel=0.005)


@pytest.mark.parametrize("loss_at", [lambda step, node: 0.1, lambda step, node: step % 2 * 0.8])
def test_honest_nodes_are_named_no_more_often_than_the_level(loss_at):
    runs, dice = 200, random.Random(1)
    accused = sum(bool(named(after(100, loss_at, dice))) for _ in range(runs))
    assert accused <= runs * LEVEL + 4 * math.sqrt(runs * LEVEL)


def test_a_node_that_turns_bad_late_is_named_and_stays_so():
    dice = random.Random(1)
    suspicion = after(20_000, lambda step, node: 0.01, dice)
    assert named(suspicion) == []
    assert named(after(100, lambda step, node: 0.5 * (node == "c"), dice, suspicion)) == ["c"]
    assert named(after(3000, lambda step, node: 0.05, dice, suspicion)) == ["c"]


def test_rare_accidents_at_one_node_do_not_add_up():
    def loss_at(step, node):
        return node == "a" and step % 2000 == 0

    assert named(after(40_000, loss_at, random.Random(1))) == []


class Deployment:
    """In each slot, node a sends one token to b and nine to c, which report their arrival."""

    def __init__(self, **keys):
        spec = msgspec.structs.replace(SPEC, slot_ms=50, patience_slots=5, nodes=3, **keys)
        self.audit = Audit(records.Header(1, "deployment", spec, {}, [], endless=True))
        self.slot = 0

    def feed(self, record):
        record.line = self.audit.line + 1
        self.audit.feed(record)

    def run(self, slots, *, b_swallows):
        for slot in range(self.slot, self.slot + slots):
            visits = []
            for token, to in enumerate("bccccccccc", start=10 * slot):
                visits.append(Visit("a", 4 * token, 0, 1, Outcome.PASS, (Move(4 * token, to),)))
                if to == "c" or not b_swallows:
                    visits.append(Visit(to, 4 * token, 1, 1, Outcome.TERMINATION, ()))
            report = Report(slot, Traffic("a"), EventCounts(), tuple(visits))
            self.feed(records.ReportReceived(slot, report))
            self.feed(records.Heartbeat(slot))
        self.slot += slots

    def hear(self, event):
        self.feed(records.PresenceHeard(self.slot, "b", event))


@pytest.mark.parametrize(("event", "suspects"), [("answered", ["b"]), ("joined", []), ("left", [])])
def test_a_deployed_node_is_named_only_once_it_shows_that_it_was_online(event, suspects):
    network = Deployment()
    network.run(100, b_swallows=True)
    assert network.audit.suspects == []
    network.hear(event)
    network.run(20, b_swallows=event != "joined")
    assert [one.node for one in network.audit.suspects] == suspects


def test_what_a_real_link_is_known_to_lose_is_not_held_against_its_receiver():
    graph = {"edges": [["a", "b", {"p": 0.6}], ["a", "c", {"p": 0.01}]]}
    made = model(graph=graph, traps={}, links={"loss": "p"}, timing={"mode": "free"})
    network = Deployment(worse_links=bare_spec(made).worse_links)
    network.run(100, b_swallows=True)
    network.hear("answered")
    network.run(20, b_swallows=True)
    assert bare_spec(made).worse_links == {"a": ("b",), "b": ("a",)}
    assert network.audit.suspects == []


def test_the_evidence_survives_a_checkpoint():
    network, resumed = Deployment(), Deployment()
    network.run(100, b_swallows=True)
    stored = msgspec.json.encode(network.audit.checkpoint())
    resumed.feed(msgspec.json.decode(stored, type=records.Record))
    resumed.slot = network.slot
    for one in (network, resumed):
        one.run(20, b_swallows=False)
    assert resumed.audit.suspects == network.audit.suspects != []


def test_the_p_value_allows_for_testing_every_node():
    suspicion = Suspicion()
    suspicion.add(Deliveries({"bad": 5, "good": 995}, {"bad": 5}))
    [alone], [among_ten] = suspicion.suspects(1), suspicion.suspects(10)
    assert among_ten.p_value == pytest.approx(10 * alone.p_value, rel=0.01)
    most = int(LEVEL / alone.p_value)
    assert suspicion.suspects(most // 2)
    assert not suspicion.suspects(most * 2)


def lone_losses(suspicion, steps, node="a"):
    for _ in range(steps):
        suspicion.add(Deliveries({node: 1, "b": 99}, {node: 1}))
    return suspicion


def test_a_token_that_turns_up_takes_its_winnings_along():
    suspicion = lone_losses(Suspicion(), 6)
    [before] = suspicion.suspects(2)
    suspicion.take_back("a")
    [after] = suspicion.suspects(2)
    assert (after.sent, after.vanished) == (6, 5)
    assert after.p_value == pytest.approx(32 * before.p_value, rel=0.01)
    [later], [without] = (
        lone_losses(one, 3).suspects(2) for one in (suspicion, lone_losses(Suspicion(), 6))
    )
    assert later.p_value == pytest.approx(32 * without.p_value, rel=0.02)
    for _ in range(9):
        suspicion.take_back("a")
    assert suspicion.confirmed["a"].vanished == 0


def test_evidence_waits_for_a_sign_of_life_and_goes_with_an_absence():
    heard, absent = (lone_losses(Suspicion(waits_for_signs=True), 5) for _ in range(2))
    assert (list(heard.unconfirmed), list(heard.confirmed)) == (["a"], ["b"])
    absent.excuse("a")
    absent.excuse("b")
    for suspicion in (heard, absent):
        suspicion.add(Deliveries({"a": 1, "b": 9}, {"b": 1}))
        suspicion.add(Deliveries(), heard=["a"])
    assert [(one.node, one.vanished) for one in heard.suspects(2)] == [("a", 5)]
    assert absent.suspects(2) == []


def test_the_strongest_case_comes_first_and_an_empty_graph_has_none():
    suspicion = lone_losses(lone_losses(Suspicion(), 5), 400, "z")
    first, second = suspicion.suspects(3)
    assert (first.node, first.p_value, second.node) == ("z", 6.52e-300, "a")
    assert suspicion.suspects(0) == []


def test_suspects_that_a_monitor_no_longer_repeats_expire():
    heard, suspect = HeardSuspects(), Suspect("a", 5, 5, 0.001)
    assert heard.at(0) == []
    heard.hear((suspect,), 100)
    assert (heard.at(129.9), heard.at(130)) == ([suspect], [])


def test_in_lockstep_a_token_is_held_against_the_node_that_swallowed_it():
    stepped = SteppedSuspicion()
    visits = [
        Visit("a", token, 0, 1, Outcome.PASS, (Move(token, to),)) for token, to in enumerate("bbc")
    ]
    stepped.book(StepEvents(0, visits=visits))
    stepped.book(StepEvents(1, swallowed=[(0, 0)]))
    assert stepped.suspicion.sent == {"b": 2, "c": 1}
    assert {node: one.vanished for node, one in stepped.suspicion.confirmed.items()} == {
        "b": 1,
        "c": 0,
    }
