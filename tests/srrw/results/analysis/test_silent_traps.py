"""Whole runs name a silent trap, and no node that has another fault."""

import msgspec
import pytest

from srrw.model.plan.certified_scenario import bare_spec
from tests.support.scenarios import balance, model, simulated
from tests.support.stepped import conducted

LOSSES = {"kind": "drop", "at": 0, "probability": 0.01}
SILENT = {"kind": "trap", "at": 50, "nodes": [7], "probability": 0.5, "silent": True}
CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}, "traps": {}}
MODES = [{"mode": "lockstep"}, {"mode": "free"}]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("timing", MODES, ids=str)
def test_a_silent_trap_is_named_among_losses_and_a_crash(timing):
    crash = {"kind": "crash", "at": 200, "nodes": [20], "steps": 300}
    summary, _ = simulated(steps=600, timing=timing, faults=[LOSSES, SILENT, crash], **CREDIT)
    (suspect,) = summary.suspects
    assert (suspect.node, summary.deaths) == ("7", 0)
    assert abs(suspect.vanished / suspect.sent - 0.5) < 4 * 0.5 / suspect.sent**0.5 + 0.04
    assert summary.recoveries[1].lost >= 0.9 * suspect.vanished
    assert balance(msgspec.structs.asdict(summary)) == summary.final_population


@pytest.mark.sampled(7)
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "trap", "nodes": [7], "probability": 0.5},
        {"kind": "crash", "nodes": [7], "steps": 200},
        {"kind": "crash", "nodes": [7]},
        {"kind": "pause", "nodes": [7], "steps": 200},
        {"kind": "partition", "nodes": [7]},
    ],
    ids=str,
)
def test_other_faults_of_a_node_name_no_suspect(fault):
    faults = [LOSSES, fault | {"at": 50}]
    summary, _ = simulated(steps=300, timing={"mode": "free"}, faults=faults, **CREDIT)
    assert summary.suspects == []


@pytest.mark.sampled(3)
@pytest.mark.parametrize("timing", MODES, ids=str)
@pytest.mark.parametrize("order", [1, -1])
def test_a_partition_on_a_lossy_network_names_nobody(timing, order):
    cut = {"kind": "partition", "at": 0, "nodes": [33, 32, 0, 1, 2]}
    faults = [cut, LOSSES | {"probability": 0.2}][::order]
    faults += [{"kind": "shocks", "every_steps": 10, "to": 100}, SILENT | {"probability": 0}]
    tables = CREDIT | {"graph": {"generator": "karate_club"}, "steps": 250}
    assert simulated(timing=timing, faults=faults, **tables)[0].suspects == []


def test_a_node_that_hangs_and_is_then_restarted_is_not_named():
    faults = [
        {"kind": kind, "at": at, "nodes": [33], "steps": 50}
        for kind, at in (("pause", 100), ("crash", 140))
    ]
    tables = CREDIT | {"graph": {"generator": "karate_club"}, "steps": 250}
    assert simulated(timing={"mode": "free"}, faults=faults, **tables)[0].suspects == []


def test_silence_changes_the_ledger_and_not_the_population():
    silent, loud = (simulated(faults=[SILENT | {"silent": on}], **CREDIT) for on in (True, False))
    assert silent[1] == loud[1]
    assert (silent[0].lost, silent[0].deaths) == (loud[0].deaths, 0)
    quiet = model(faults=[SILENT], steps=300, **CREDIT)
    steps, _, _ = conducted(quiet, bare_spec(quiet))
    assert [step.population for step in steps] == silent[1][:300]
