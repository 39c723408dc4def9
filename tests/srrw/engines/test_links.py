"""Links in free mode, in virtual time and on a real broker."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from srrw.results.runlog.log import read_log
from srrw.results.runlog.records import ReportReceived
from tests.support.free_runs import free_run
from tests.support.scenarios import balance, simulated, write

SLOT_MS = 20


@pytest.mark.parametrize(
    "handler", [{}, {"payload": {"handler": "tests.support.handlers:counting"}}]
)
@pytest.mark.parametrize("command", ["simulate", pytest.param("run", marks=pytest.mark.system)])
def test_a_large_token_takes_the_time_of_its_link(srrw, command, handler):
    Path("model.bin").write_bytes(bytes(2_000_000))
    scenario = write(
        steps=250,
        graph={"edges": [["a", "b"]], "laziness": 0},
        traps={},
        links={"mbit_per_s": 32},
        tokens={"payload_file": "model.bin", "max_payload_bytes": 2_000_000, "regenerate": False},
        policy={"fork_probability": 0},
        corridor={"low": 1, "high": 2, "budget": 0},
        timing={"mode": "free", "slot_ms": SLOT_MS},
        **handler,
    )
    summary = srrw(command, scenario, "--out", "out", "--json").json
    records = [one for one in read_log(Path("out"))[1] if isinstance(one, ReportReceived)]
    times = [one.time * SLOT_MS for one in records if one.report.visits]
    hops_ms = [later - earlier for earlier, later in pairwise(times[2:])]  # The pace is known.
    assert (summary["lost"], len(hops_ms) >= 5) == (0, True)
    assert min(hops_ms) > 450  # A busy machine can only add to it.
    assert command == "run" or hops_ms == pytest.approx([500] * len(hops_ms), rel=0.01)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("spells", [{}, {"burst_steps": 5}])
def test_free_mode_loses_its_share_and_reports_each_loss(spells):
    refill = {"kind": "shocks", "every_steps": 10, "to": 10}
    runs = [
        free_run(seed=seed, steps=150, links={"loss": 0.1, **spells}, faults=[refill])[0]
        for seed in range(12)
    ]
    shares = np.array([one.lost / one.token_steps for one in runs])
    assert abs(shares.mean() - 0.05) < 4 * shares.std(ddof=1) / len(runs) ** 0.5
    for one in runs:
        assert one.lost == one.lost_on_links
        assert balance({key: getattr(one, key) for key in one.__struct_fields__}) == (
            one.final_population
        )


def test_latency_sets_the_pace_and_lockstep_says_that_it_ignores_it():
    summary, _ = free_run(steps=600, links={"latency_ms": 150, "jitter_ms": 20})
    assert (summary.lost, summary.latency_ms) == (0, pytest.approx(150, abs=20))
    summary, _ = simulated(steps=10, links={"latency_ms": 150})
    assert any("ignored links.latency_ms" in note for note in summary.notes)


@pytest.mark.parametrize("mode", ["lockstep", "free"])
def test_a_node_behind_a_bad_link_is_no_suspect_but_a_silent_trap_is(mode):
    edges = [[node, (node + 1) % 8, {"p": 0.5 * (node in (2, 3))}] for node in range(8)]
    silent = {"kind": "trap", "at": 0, "nodes": [6], "probability": 0.2, "silent": True}
    summary, _ = simulated(
        steps=400,
        graph={"edges": edges},
        traps={},
        links={"loss": "p"},
        policy={"name": "credit"},
        corridor={"low": 20, "high": 40},
        timing={"mode": mode},
        faults=[silent],
    )
    assert [one.node for one in summary.suspects] == ["6"]
    assert summary.lost > summary.lost_on_links > 100
