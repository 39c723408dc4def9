"""A monitor of two hosts with a broker each. A slot is a second, and step 0 is at 0 s."""

import itertools
from collections import defaultdict

import pytest
from msgspec.structs import replace

from node_daemon.config import BrokerAccess
from node_daemon.core.messages import EventCounts, Kept, Presence, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from node_daemon.core.wire import Incoming, Wire
from srrw.engines.monitor import backlog
from srrw.engines.monitor.headcount import Headcount
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roster import Roster
from srrw.model.faults.kinds import HostCrash, HostPause, Incident
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from tests.support.scenarios import SPEC

WIRE = Wire(BrokerAccess(("mqtt://127.0.0.1",), "r"))
HOSTS = {"near": ["a"], "far": ["b"]}
TOKENS = {"a": 4, "b": 8}
FORK_AT = 22


class Monitor:
    """Each node has a token that stays. That of b forks once."""

    def __init__(self, *incidents, hosts=HOSTS, kept_session=False):
        spec = replace(SPEC, slot_ms=1000, patience_slots=10)
        self.steps, self.log, self.waiting, self.now = [], [], [], 0
        audit = Audit(records.Header(1, "emulator", spec, {}, []), self.steps.append)
        self.listener = Listener(WIRE, Roster("ab"), audit, self.write, "boot", -0.7, hosts)
        self.listener.headcount = Headcount(1000)
        self.sequences = defaultdict(itertools.count)
        for incident in incidents:
            self.listener.record(records.FaultLogged(incident))
        for host in hosts:
            self.listener.host_connected(host, -0.7, kept_session=kept_session)
        if not hosts:
            self.listener.connected(-0.7)

    def write(self, record):
        self.log.append(record)
        record.line = len(self.log)

    def report(self, node, time):
        tokens = [TOKENS[node], *[5] * (node == "b" and time >= FORK_AT)]
        stays = [(Move(token, node),) for token in tokens]
        visits = [Visit(node, one[0].token, int(time), 1, Outcome.PASS, one) for one in stays]
        if node == "b" and int(time) == FORK_AT:
            visits = [Visit(node, 8, FORK_AT, 1, Outcome.FORK, sum(stays, ()))]
        number = next(self.sequences[node])
        body = Report(number, Traffic(node), EventCounts(), tuple(visits), clock=time + 9000)
        return Incoming(WIRE.topic("report", node), WIRE.encode(body))

    def until(self, end, far="heard"):
        """The far host is `heard`, `cut` off while it works, or `dead`."""
        for self.now in range(self.now, end):  # noqa: B020
            now, listener = self.now + 0.5, self.listener
            if far != "dead":
                self.waiting.append((listener.receive, self.report("b", now)))
            listener.receive(self.report("a", now), now)
            listener.wake(now)
            for host in listener.marks_due(now):
                if host == "near":
                    listener.hear_mark(host, now, now)
                elif far != "dead":
                    self.waiting.append((listener.hear_mark, host, now))
            while far == "heard" and self.waiting:
                take, *arguments = self.waiting.pop(0)
                take(*arguments, now)
        self.now = end
        return self

    def reconnect(self, *, kept_session):
        self.listener.host_disconnected("far")
        self.waiting = [one for one in self.waiting if kept_session and len(one) == 2]
        self.listener.host_connected("far", self.now, kept_session=kept_session)
        return self

    @property
    def live(self):
        return tuple(self.listener.live_count(self.now - 0.5))

    def path(self):
        self.listener.wake(self.now, is_last=True)
        self.listener.audit.close_steps()
        return [one.population if one.known else None for one in self.steps[: self.now]]


def gaps(path):
    unknown = [step for step, population in enumerate(path) if population is None]
    return unknown and (unknown[0], unknown[-1])


@pytest.mark.parametrize("reconnects", [False, True])
def test_reports_that_waited_are_counted_as_of_when_they_were_made(reconnects):
    monitor = Monitor().until(20).until(60, "cut")
    assert (monitor.listener.hidden_hosts(60), monitor.live) == (["far"], (None, 1))
    if reconnects:
        monitor.reconnect(kept_session=True)
    assert monitor.until(70).live == (3, 3)
    assert monitor.path() == [2] * (FORK_AT + 1) + [3] * (69 - FORK_AT)
    times = [one.time for one in monitor.log if isinstance(one, backlog.Timed)]
    assert times == sorted(times)


def test_a_broker_that_has_lost_the_session_leaves_a_gap():
    monitor = Monitor().until(20).until(30, "cut").reconnect(kept_session=False).until(70)
    assert (gaps(path := monitor.path()), path[-1]) == ((19, 45), 3)


def test_a_monitor_that_stops_while_a_host_is_hidden_leaves_a_gap():
    assert gaps(Monitor().until(20).until(40, "cut").path()) == (19, 39)


@pytest.mark.parametrize(("limit", "value"), [("LONGEST_WAIT_S", 50), ("MAX_HELD", 100)])
def test_a_host_that_stays_hidden_is_given_up_on_and_the_steps_are_closed(
    monkeypatch, limit, value
):
    monkeypatch.setattr(backlog, limit, value)
    monitor = Monitor()
    monitor.listener.audit.ledger.open_slots = 100
    monitor.until(20).until(900, "cut")
    assert (monitor.listener.audit.ledger.now > 895, len(monitor.steps) > 600) == (True, True)
    assert monitor.live == (None, 1)
    path = monitor.until(1100).path()
    first, last = gaps(path)
    assert (first, 900 < last < 1020, set(path[first:last]), path[-1]) == (19, True, {None}, 3)


def test_nothing_waits_for_a_host_that_a_known_fault_has_killed():
    monitor = Monitor(Incident(0, HostCrash(at=20, hosts=("far",)), 50, nodes=("b",)))
    assert monitor.until(20).until(49, "dead").listener.hidden_hosts(49) == []
    assert monitor.reconnect(kept_session=False).until(52, "dead").path() == [2] * 21 + [1] * 31


def test_a_host_that_dies_in_a_known_stall_takes_reports_along():
    pause = Incident(0, HostPause(at=19, hosts=("far",)), 30, nodes=("b",))
    monitor = Monitor(pause, Incident(1, HostCrash(at=20, hosts=("far",)), None, nodes=("b",)))
    assert gaps(monitor.until(18).until(50, "dead").path()) == (17, 29)


def test_what_waited_for_an_earlier_monitor_is_left_out():
    monitor = Monitor(kept_session=True)
    monitor.listener.receive(monitor.report("b", 500), 0)
    assert set(monitor.until(FORK_AT).path()[5:]) == {2}
    assert not any(step.forks for step in monitor.steps)


def test_with_one_broker_a_token_at_a_silent_node_makes_the_count_unknown():
    monitor = Monitor(hosts={}).until(10)
    assert monitor.until(14, "cut").live == (2, 2)
    assert monitor.until(16, "cut").live == (None, 1)
    assert monitor.listener.headcount.wants_roll_call
    assert monitor.until(40, "cut").live == (None, 1)
    assert (monitor.until(41).live[0], monitor.until(45).live) == (None, (3, 3))


@pytest.mark.parametrize(
    ("online", "at", "live"),
    [(True, 16, (1, 1)), (False, 11, (1, 1)), (False, 25, (None, 1))],
    ids=["it answers", "it has crashed", "the broker has given up on it"],
)
def test_a_silent_token_is_lost_only_if_its_node_is_known_not_to_have_it(online, at, live):
    monitor = Monitor(hosts={}).until(10).until(at, "dead")
    presence = WIRE.encode(Presence(online, "boot"))
    monitor.listener.receive(Incoming(WIRE.topic("presence", "b"), presence), at)
    assert monitor.until(40, "dead").live == live
    assert monitor.until(620, "dead").live == (1, 1)


def test_reports_that_have_waited_do_not_raise_the_lower_bound():
    def report(token, made):
        visit = Visit("a", token, made, 1, Outcome.PASS, (Move(token, "a"),))
        return Report(made, Traffic("boot"), EventCounts(), (visit,), clock=made + 9000)

    (count := Headcount(1000)).hear(report(4, 0), 0.1)
    for made in range(1, 30):  # Each has ended since, in a report that has yet to be read.
        count.hear(report(4 * made, made), 30)
    assert count.count(30, None) == (None, 3)


def test_a_token_that_the_ledger_still_counts_is_in_doubt_once_its_node_falls_silent():
    visit, exact = Visit("a", 4, 1, 1, Outcome.PASS, (Move(4, "a"),)), {}
    (count := Headcount(1000)).hear(Report(0, Traffic(), EventCounts(), (visit,)), 0)
    for now in range(1, 40):
        if now <= 20:
            count.hear_presence("a", now, online=True)
        count.advance(now, 1, patience=60)
        exact[now] = count.count(now, 1).exact
    assert [now for now in exact if exact[now] is None] == list(range(26, 40))


def test_a_token_that_was_taken_back_from_a_silent_node_may_have_a_copy_there():
    count = Headcount(1000)
    count.hear(
        Report(0, Traffic(), EventCounts(), (Visit("a", 4, 1, 1, Outcome.PASS, (Move(4, "b"),)),)),
        0,
    )
    for now in range(5, 20):
        visit = Visit("a", 8, now, 1, Outcome.PASS, (Move(8, "a"),))
        count.hear(
            Report(now, Traffic(), EventCounts(), (visit,), kept=(Kept(4, 2, 8),) * (now == 5)), now
        )
        count.advance(now, 1, patience=10)
    assert count.count(19, 1) == (None, 1)
