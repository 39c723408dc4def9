"""A regime's expiry, and the fallback. A slot is a second."""

import struct

import pytest

from controller_policies import Credit, Hysteresis, Regime
from node_daemon.config import Free
from node_daemon.core.clocks.pace import Journey
from node_daemon.core.effects import Trap
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Impose, Traffic
from node_daemon.core.node import Outcome, Walker
from node_daemon.core.regime import HeardRegime, lifetime_steps
from tests.node_daemon.core.scripted import Scripted, rules
from tests.support.work import work_of

CREDIT = Credit(target=8, gain=0.05)


def note(credit):
    return struct.pack("<2d", credit, 0)


def test_a_regime_expires_the_sooner_the_more_it_does():
    policy = Hysteresis(9, 0.5, 1, 0.05)
    assert [lifetime_steps(policy, regime) for regime in Regime] == [2.5, 30, 10]
    assert lifetime_steps(Scripted(), Regime.IN) == 2.5


def test_each_regime_that_a_node_hears_has_its_own_lifetime():
    heard = HeardRegime(Hysteresis(9, 0.5, 1, 0.05))
    for regime, lifetime in [(Regime.IN, 30), (Regime.LOW, 2.5), (Regime.HIGH, 10)]:
        heard.hear(regime, 100)
        assert [heard.at(100 + lifetime + late, 1) for late in (-0.01, 0)] == [regime, None]


def test_a_node_takes_the_lifetime_from_its_policy():
    policy = Hysteresis(9, 0.5, 1, 0.05)
    node = FreeNode(rules(policy), Free(1000, fallback=CREDIT), Traffic(), 0)
    node.hear_regime(Regime.IN, 0)
    for token, second in [(4, 29), (8, 30)]:
        node.receive(Walker(token, 0), second)
    node.wake(31)
    fell_back = {walker.token: bool(walker.fallback_note) for _, walker in node.drain()[0]}
    assert (fell_back[4], fell_back[8]) == (False, True)


def test_under_the_fallback_handlers_still_work_and_traps_still_kill():
    def work(payload, token, number):
        return payload + b"!"

    node = FreeNode(rules(), Free(1000, fallback=CREDIT), Traffic(), 0, work_of(work))
    node.receive(Walker(4, 0, payload=b"model"), 0)
    node.wake(1)
    assert {walker.payload for _, walker in node.drain()[0]} == {b"model!"}
    node.obey(Impose(Trap(fault=0, probability=1.0), 10), 1)
    node.receive(Walker(8, 0), 2)
    assert node.drain()[1][0].visits[0].outcome is Outcome.DEATH


@pytest.mark.parametrize("pace", [1, 4])
def test_without_a_fallback_a_node_assumes_in_once_the_regime_has_expired(pace):
    policy = Scripted()
    node = FreeNode(rules(policy), Free(1000), Traffic(), 0)
    node.hear_regime(Regime.HIGH, 10)
    for token, steps in [(4, 2.49), (8, 2.5)]:
        node.receive(Walker(token, 0, journey=Journey(0, latency=pace)), 10 + pace * steps)
    assert [one.regime for one in policy.arrivals] == [Regime.HIGH, Regime.IN]


def test_the_fallback_decides_while_there_is_no_regime_and_leaves_the_note_alone():
    policy = Scripted()
    node = FreeNode(rules(policy), Free(1000, fallback=CREDIT), Traffic(), 0)
    node.receive(Walker(4, 0, note=b"mine", fallback_note=note(1.6)), 0)
    node.hear_regime(Regime.LOW, 0.1)
    node.receive(Walker(8, 0, note=b"mine", fallback_note=note(1.6)), 0.2)
    node.wake(2)
    sent = [(walker.note, walker.fallback_note) for _, walker in node.drain()[0]]
    half = pytest.approx((1.6 * 0.95 + 0.05 * (1 + 8 * 0.25)) / 2)
    assert [struct.unpack("<2d", spare)[0] for _, spare in sent[:2]] == [half, half]
    assert (sent[2], {own for own, _ in sent}) == ((b"mine", b""), {b"mine"})
    assert [one.token for one in policy.arrivals] == [8]
