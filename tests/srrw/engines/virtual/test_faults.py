"""Shocks, slowness, kept payloads and a handler's failures, while other faults are in force."""

import threading

import pytest

from srrw.engines.simulator.simulation import simulate
from srrw.results.runlog.folder import finish_run
from srrw.results.runlog.kept import kept_payloads
from tests.support.free_runs import certified, free_run
from tests.support.scenarios import case

PAUSE = {"kind": "pause", "at": 5, "nodes": [2], "steps": 45}
HINDRANCES = {
    "delay": [{"kind": "delay", "at": 10, "delay_ms": 2000, "jitter_ms": 500, "steps": 20}],
    "clock": [{"kind": "clock", "at": 5, "rate": 0.02, "nodes": [2], "steps": 45}],
    "crash": [{"kind": "crash", "at": 35, "nodes": [2], "steps": 5}],
    "silent trap": [{"kind": "trap", "silent": True, "at": 35, "nodes": [2], "steps": 4}],
    "crash in a pause": [PAUSE, {"kind": "crash", "at": 15, "nodes": [2], "steps": 2}],
}


def shocked(faults, to, steps=70, **tables):
    summary, path = free_run(
        steps=steps, faults=[*faults, {"kind": "shock", "at": 40, "to": to}], **tables
    )
    return path, [note for note in summary.notes if "shock" in note]


@pytest.mark.parametrize("to", [3, 15])
@pytest.mark.parametrize("name", HINDRANCES)
def test_a_shock_hits_its_target_though_tokens_are_held_up_or_gone(name, to):
    path, notes = shocked(HINDRANCES[name], to)
    assert (path[40:], notes) == ([to] * 30, [])


def test_a_shock_counts_the_tokens_of_a_paused_node():
    summary, path = free_run(**case("shock-during-pause") | {"steps": 120})
    assert (set(path), summary.inserted) == ({10}, 0)
    assert shocked([PAUSE], 15)[0][40:] == [15] * 30


def test_frozen_tokens_are_removed_when_they_thaw_and_a_note_gives_the_miss():
    path, notes = shocked([PAUSE], 3)
    assert (path[40] > 5, path[52:]) == (True, [3] * 18)
    assert notes == [
        f"the shock to 3 at step 40 missed by {path[40] - 3}: it left {path[40]} tokens. "
        "The rest of it took effect by step 50, with 3 left"
    ]


def test_a_shock_waits_for_the_broker_and_the_nodes():
    path, notes = shocked([{"kind": "broker_crash", "at": 38, "down_ms": 200}], 4, steps=90)
    assert (path[-1], "fell in a gap" in notes[0]) == (4, True)


def test_a_shock_counts_the_tokens_that_wait_at_resting_nodes():
    edges = [[0, 1], [1, 2], [2, 0]]
    graph = {"edges": edges, "up": [[0, 10], [0, 10], [0, 10, 90, 100]], "rest": True}
    assert [shocked([], to, graph=graph)[0][40:] for to in (3, 15)] == [[3] * 30, [15] * 30]


@pytest.mark.parametrize("pace", ["measured", "clock"])
@pytest.mark.parametrize(
    ("fault", "slows"),
    [
        ({"kind": "drop", "probability": 0.001}, False),
        ({"kind": "duplicate", "probability": 0.1}, False),
        ({"kind": "delay", "delay_ms": 200}, True),
        ({"kind": "clock", "rate": 0.2, "nodes": [*range(6)]}, True),
    ],
    ids=str,
)
def test_a_lasting_fault_is_blamed_only_for_its_part_of_a_slow_hop(fault, slows, pace):
    timing = {"latency_ms": 150, "pace": pace}
    alone = 3 if pace == "measured" else 2.5  # By the clock, half of the hops take 1 + 3 slots.
    summary, _ = free_run(steps=200, timing=timing, faults=[fault | {"at": 0}])
    latency, *rest = summary.notes
    assert summary.slowed_by == ["latency"]
    assert float(latency.split()[5]) == pytest.approx(alone, rel=0.1)
    assert [note.startswith("faults stretched a hop from") for note in rest] == [True] * slows


@pytest.mark.parametrize("fault", [PAUSE, *HINDRANCES["delay"], *HINDRANCES["clock"]], ids=str)
def test_a_quick_network_is_not_blamed_for_a_fault(fault):
    summary, _ = free_run(steps=100, faults=[fault])
    assert (summary.slowed_by, summary.notes[0][:25]) == ([], "faults stretched a hop to")


def simulated(runs=1, **tables):
    folder = simulate(certified(**tables), None, runs, threading.Event())
    return finish_run(folder).summary, folder


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"timing": {"latency_ms": 200, "jitter_ms": 150}},
        {"faults": [PAUSE | {"at": 25}, {"kind": "delay", "at": 20, "delay_ms": 300}]},
        {"faults": [{"kind": "drop", "at": 28, "probability": 0.5}]},
        {"faults": [{"kind": "shock", "at": 29, "to": 2}]},
    ],
    ids=str,
)
def test_each_live_token_has_its_payload_kept(more, seed):
    short = {"steps": 30, "seed": seed, "payload": {"keep": True, "timeout_ms": 1}}
    summary, folder = simulated(**case("keep-with-latency") | short | more)
    assert len(kept_payloads(folder)) == summary.final_population > 0


def test_a_note_counts_the_payloads_that_a_crash_took():
    crash = {"kind": "crash", "at": 29, "nodes": [*range(6)]}
    summary, folder = simulated(
        steps=30, payload={"keep": True}, timing={"latency_ms": 140}, faults=[crash]
    )
    missing = summary.final_population - len(kept_payloads(folder))
    assert any(note.startswith(f"payloads/ lacks {missing} of") for note in summary.notes)


@pytest.mark.parametrize(
    ("runs", "faults"), [(2, []), (1, [{"kind": "monitor_crash", "at": 5, "down_ms": 300}])]
)
def test_failures_and_visits_are_counted_over_the_same_span(runs, faults):
    payload = {"handler": "tests.support.handlers:failing", "timeout_ms": 500, "below": 8}
    summary, _ = simulated(runs, steps=30, payload=payload, faults=faults)
    # A token's first eight visits fail, and the monitor misses some of them while it is down.
    assert summary.handler_failures == 10 * runs * (5 if faults else 8)


def test_failures_after_the_last_step_do_not_count():
    payload = {"handler": "tests.support.handlers:failing", "timeout_ms": 500, "above": 35}
    summary, _ = simulated(steps=30, payload=payload)
    assert (summary.handler_failures, summary.first_handler_error) == (0, None)
