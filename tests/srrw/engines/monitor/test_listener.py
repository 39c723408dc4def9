"""The free-mode monitor in virtual time. A slot is a second, and step 0 is at 100.7 s."""

import itertools

import msgspec
import pytest
from msgspec.structs import replace

from controller_policies import Regime
from node_daemon.config import BrokerAccess
from node_daemon.core.messages import EventCounts, Presence, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from node_daemon.core.wire import Incoming, RejectedError, Wire
from srrw.engines.monitor.listener import Listener
from srrw.engines.monitor.roster import Roster
from srrw.model.faults.kinds import Crash, Delay, Drop, Shock, Trap
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.network import Request
from tests.support.scenarios import SPEC

WIRE = Wire(BrokerAccess(("mqtt://127.0.0.1",), "r"))
ORIGIN = 100.7


class Monitor:
    def __init__(self, **spec):
        lifetimes = dict.fromkeys(Regime, 30)
        spec = replace(SPEC, slot_ms=1000, patience_slots=10, regime_lifetimes=lifetimes, **spec)
        self.header, self.log = records.Header(1, "emulator", spec, {}, []), []
        self.sequence = itertools.count()
        self.start(now=100)
        self.listener.connected(100)

    def start(self, now, boot_id="first"):
        audit = Audit(self.header)
        for line in self.log:
            audit.feed(msgspec.json.decode(line, type=records.Record))
        self.listener = Listener(WIRE, Roster("ab"), audit, self.write, boot_id, now)

    def write(self, record):
        record.line = len(self.log) + 1
        self.log.append(msgspec.json.encode(record))

    def send(self, slot, body, *topic):
        self.listener.receive(Incoming(WIRE.topic(*topic), WIRE.encode(body)), ORIGIN + slot)

    def report(self, slot, tokens, node="a", sender="a", moves=1, latency=None):
        visits = tuple(
            Visit(node, 4 * token, int(slot), 1, Outcome.PASS, (Move(4 * token, "b"),) * moves)
            for token in range(tokens)
        )
        report = Report(next(self.sequence), Traffic("a"), EventCounts(), visits, latency=latency)
        self.send(slot, report, "report", sender)
        return self.listener.drain()

    def wake(self, slot):
        self.listener.wake(ORIGIN + slot)
        return self.listener.drain()


def test_each_change_of_regime_is_published():
    monitor = Monitor(switch=(3, 5))
    published = [monitor.report(slot, tokens) for slot, tokens in enumerate([2, 2, 3, 5, 6])]
    assert published == [[Regime.LOW], [], [Regime.IN], [], [Regime.HIGH]]
    assert monitor.wake(15) == [Regime.LOW]  # All have been silent too long.


def test_a_regime_is_published_again_well_before_it_goes_stale():
    monitor = Monitor(switch=(3, 5))
    assert [slot for slot in range(35) if monitor.report(slot, 4)] == [0, 10, 20, 30]


def test_on_a_slow_network_it_is_repeated_less_often_and_tokens_get_more_time():
    monitor = Monitor(switch=(3, 5))
    assert [slot for slot in range(70) if monitor.report(slot, 4, latency=3)] == [0, 30, 60]
    populations = {
        slot: (monitor.wake(slot), monitor.listener.population) for slot in range(70, 102)
    }
    assert (populations[98][1], populations[100][1]) == (4, 0)


def test_a_frozen_monitor_has_a_gap_and_does_not_act_on_it():
    monitor = Monitor(switch=(3, 5))
    monitor.report(0, 4)
    monitor.wake(1)
    assert monitor.wake(40) == []
    published = [slot for slot in range(41, 55) if monitor.wake(slot) + monitor.report(slot, 4)]
    assert (published[0], monitor.listener.audit.finish().gaps) == (50, [(0, 50)])


def test_a_gap_lasts_until_slow_tokens_have_been_found():
    monitor = Monitor()
    monitor.report(0, 4)
    monitor.start(ORIGIN + 5)
    monitor.listener.connected(ORIGIN + 5)
    monitor.report(30, 1, latency=20)
    monitor.report(200, 4, latency=20)
    assert monitor.listener.audit.finish().gaps == [(0, 85)]


def test_one_report_of_an_absurd_latency_reopens_no_gap():
    monitor = Monitor()
    monitor.report(0, 4)
    monitor.start(ORIGIN + 5)
    monitor.listener.connected(ORIGIN + 5)
    for slot in range(5, 60):
        monitor.report(slot, 4, latency=1e5 if slot == 50 else 0.1)
    assert monitor.listener.audit.finish().gaps == [(0, 15)]


def test_a_policy_without_a_regime_gets_none():
    assert Monitor().report(0, 2) == []


def test_no_regime_is_published_until_the_tokens_have_been_found_again():
    monitor = Monitor(switch=(3, 5))
    monitor.report(0, 4)
    monitor.listener.disconnected(ORIGIN + 1)
    assert monitor.wake(20) == []
    monitor.listener.connected(ORIGIN + 41)
    # Nodes may take 2 × 5.3 s to be back, and each token may then be silent for 10 slots.
    assert [slot for slot in range(41, 70) if monitor.wake(slot)] == [62]


@pytest.mark.parametrize(
    "forgery", [{"node": "b"}, {"sender": "b"}, {"node": "c", "sender": "c"}, {"moves": 3}]
)
def test_a_report_that_its_sender_cannot_have_made_is_counted_and_ignored(forgery):
    monitor = Monitor()
    with pytest.raises(RejectedError):
        monitor.report(0, 1, **forgery)
    monitor.wake(1)
    assert (monitor.listener.population, monitor.listener.roster.online) == (0, {})
    assert monitor.listener.audit.finish().rejected == 1


def test_presence_and_reports_tell_who_is_online():
    monitor = Monitor()
    monitor.send(0, Presence(True, "boot"), "presence", "b")
    assert monitor.listener.roster.missing == ["a"]
    monitor.report(0, 1)
    monitor.send(1, Presence(False, "boot"), "presence", "b")
    assert monitor.listener.roster.missing == ["b"]


def test_an_injected_fault_is_logged_for_the_next_step():
    monitor = Monitor()
    monitor.send(6.6, Request(7, Trap(at=0, nodes=("a",), steps=3)), "fault")
    monitor.wake(20)
    (recovery,) = monitor.listener.audit.finish().recoveries
    assert (recovery.at, recovery.end) == (7, 10)


@pytest.mark.parametrize(
    "message",
    [
        Request(8, Trap(at=0, nodes=("a", "ghost"))),
        Request(8, Drop(at=0, probability=1, edges=(("a", 7),))),
        Request(8, Shock(at=0, to=101)),
        Request(8, Shock(at=0, to=1), note="\x1b[2J"),
        Request(8, Shock(at=0, to=1), note="x" * 301),
        *(Request(number, Trap(at=0, nodes=("b",))) for number in (-1, 7, 2**63)),
    ],
)
def test_a_fault_that_cannot_be_is_counted_and_ignored(message):
    monitor = Monitor()
    monitor.send(1, Request(7, Trap(at=0, nodes=("a",))), "fault")
    with pytest.raises(RejectedError):
        monitor.send(2, message, "fault")
    monitor.wake(5)
    summary = monitor.listener.audit.finish()
    assert (summary.rejected, len(summary.recoveries), summary.placements) == (1, 1, [])


def test_the_patience_follows_an_injected_delay_until_its_last_tokens_are_through():
    monitor, patience = Monitor(), []
    for slot in range(70):
        if slot == 5:
            monitor.send(slot, Request(7, Delay(at=0, delay_ms=30_000, steps=10)), "fault")
        monitor.wake(slot)
        patience.append(monitor.listener.audit.ledger.patience)
    assert patience == [10] * 6 + [40] * 50 + [10] * 14


@pytest.mark.parametrize("back", [9, 30])
def test_a_token_that_met_a_slow_restart_is_not_lost_as_of_the_next_crash(back):
    monitor = Monitor()
    events = {
        0: (Request(1, Crash(at=0, nodes=("b",), steps=2)), "fault"),
        1: (Presence(False, "boot"), "presence", "b"),
        back: (Presence(True, "next"), "presence", "b"),
        13: (Request(2, Crash(at=0, nodes=("a",), steps=2)), "fault"),
    }
    for slot in range(40):
        if slot in events:
            monitor.send(slot, *events[slot])
        if slot <= 7:
            monitor.report(slot, 1)
        monitor.wake(slot)
    assert [
        step for step, one in monitor.listener.audit.ledger.open_steps.items() if one.losses
    ] == [8]


def test_a_delay_that_holds_up_no_token_does_not_keep_the_monitor_waiting():
    monitor = Monitor(steps=30)
    monitor.send(0, Request(7, Delay(at=0, delay_ms=3_600_000)), "fault")
    for slot in range(30):
        monitor.report(slot, 2)
        monitor.wake(slot)
    monitor.report(30, 1)
    assert not monitor.listener.has_heard_enough(ORIGIN + 42)
    monitor.report(31, 2)
    assert monitor.listener.has_heard_enough(ORIGIN + 42)


@pytest.mark.parametrize(("boot_id", "slot"), [("first", 50), ("second", 5)])
def test_a_restarted_monitor_keeps_its_clock_unless_the_machine_restarted(boot_id, slot):
    monitor = Monitor()
    monitor.report(5, 3)
    monitor.start(ORIGIN + 50, boot_id)
    assert (monitor.listener.slot(ORIGIN + 50), monitor.listener.population) == (slot, 3)
    monitor.wake(60)
    assert monitor.listener.audit.finish().gaps == [(5, slot + 10)]


def test_it_listens_beyond_the_last_step_for_as_long_as_a_token_may_be_silent():
    listener = Monitor(steps=30).listener
    assert [listener.has_heard_enough(ORIGIN + slot) for slot in (40.9, 41)] == [False, True]
