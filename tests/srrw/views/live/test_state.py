"""The live page's count, on a clock of the test's own."""

from types import SimpleNamespace

from srrw.engines.virtual.network import VirtualNetwork
from srrw.results.runlog.network import MonitorSign
from srrw.studies.certification.certify import by_theory_alone
from srrw.views.live import state as live
from tests.support.scenarios import model


def test_a_crash_gives_a_lower_bound_at_once_and_the_ledgers_curve_later(monkeypatch):
    crash = {"kind": "crash", "at": 40, "steps": 25, "nodes": [2]}
    tables = {"graph": {"generator": "complete", "n": 8}, "traps": {}, "faults": [crash]}
    tables |= {"tokens": {"initial": 200, "regenerate": False}, "timing": {"mode": "free"}}
    tables |= {"policy": {"fork_age": 999}, "corridor": {"low": 1, "high": 300}, "steps": 100}
    certified, true = by_theory_alone(model(**tables)), {}
    network = VirtualNetwork(
        certified,
        on_report=lambda report: state.take_report(report),
        on_step=lambda totals: true.update({totals.step: totals.population}),
    )
    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: network.events.now))
    state, frames = live.LiveState(certified, is_emulation=True), {}
    for step in range(1, 100):
        network.run_until(step + 0.9)
        state.take_sign(MonitorSign(time=network.slot))
        for node in certified.model.graph.names:
            if node in network.nodes or step == crash["at"]:
                state.take_presence(node, node in network.nodes)
        frames[step] = state.frame(network.nodes)
    network.stop()
    network.audit.finish()
    curve, during = dict(frames[99].history), range(42, 60)
    assert all(frames[step].population is None for step in during)
    assert all(0 < frames[step].at_least <= true[step] for step in during)
    assert all(true[step + 1] <= curve[step] <= true[step - 1] for step in during)
    assert true[60] < true[42] / 2
