import pytest

from srrw.errors import InputError
from srrw.model.faults import kinds
from srrw.model.faults.admission import Capabilities, admit_injected, no_processes
from tests.support.scenarios import model, write

GRAPH = model().graph
EMULATION = Capabilities(steps=100, slot_ms=50, max_population=500)
DEPLOYMENT = Capabilities(None, 50, kills_broker=False, kills_monitor=False, split=no_processes)


@pytest.mark.parametrize(
    ("fault", "run", "cause"),
    [
        (kinds.Shock(at=100, to=1), EMULATION, "past the run's last step"),
        (kinds.Shock(at=0, to=501), EMULATION, "above the cap of 500"),
        (kinds.Delay(at=0, delay_ms=1), EMULATION._replace(slot_ms=None), "nothing in lockstep"),
        (kinds.Trap(at=0, nodes=(99,)), EMULATION, "99"),
        (kinds.BrokerCrash(at=0, down_ms=1), DEPLOYMENT, "only a broker that"),
        (kinds.MonitorCrash(at=0, down_ms=1), DEPLOYMENT, "only a monitor that"),
        (kinds.Pause(at=0, nodes=(3,)), DEPLOYMENT, "cannot pause node '3' alone"),
    ],
)
def test_a_fault_that_cannot_strike_is_refused(fault, run, cause):
    with pytest.raises(InputError, match=cause):
        admit_injected(0, fault, GRAPH, run)


def test_a_crash_without_a_signal_gets_a_note():
    crash = kinds.Crash(at=99, nodes=(3,))
    assert admit_injected(0, crash, GRAPH, EMULATION).note is None
    assert "was not killed" in admit_injected(0, crash, GRAPH, DEPLOYMENT).note


@pytest.mark.parametrize("command", [("simulate",), ("run", "--broker=mqtt://127.0.0.1:1")])
def test_an_engine_without_its_own_broker_refuses_to_crash_one(srrw, command):
    result = srrw(*command, write(faults=[{"at": 5, "kind": "broker_crash", "down_ms": 1}]))
    assert (result.code, "faults.0: broker_crash kills only" in result.err) == (2, True)
