"""Work that survives: durable payloads, handlers that merge, and the examples that use them."""

import asyncio
import csv
import json
import runpy
import statistics
import threading
from pathlib import Path

import pytest

import srrw as api
from srrw.engines.simulator.paths import PathCounts
from srrw.engines.simulator.simulation import engine_for
from srrw.engines.virtual.engine import virtual_run
from srrw.results.analysis.tally import PopulationCounts
from srrw.studies.certification.certify import by_theory_alone
from tests.support.graphs import MESHES
from tests.support.scenarios import balance, model, write
from tests.support.tools import ROOT

HANDLERS = "tests.support.handlers"
SMALL = {
    "graph": {"generator": "cycle", "n": 6},
    "traps": {"3": 0.1},
    "policy": {"name": "create_if_late", "create_age": 6, "create_probability": 0.3},
    "corridor": {"low": 2, "high": 8},
}
STORM = [
    {"kind": "crash", "at": 20, "nodes": list(range(6)), "steps": 3},
    {"kind": "shock", "at": 35, "to": 9},
    {"kind": "partition", "at": 40, "nodes": [0, 1], "steps": 5},
    {"kind": "crash", "at": 50, "nodes": [1], "steps": 5},
    {"kind": "shock", "at": 59, "to": 0},
]


def rows(folder, name=None):
    with Path(folder, "measurements.csv").open(newline="") as file:
        return [row for row in csv.DictReader(file) if name in (None, row["name"])]


def kept(folder):
    return {path.name: path.read_bytes() for path in Path(folder, "payloads").iterdir()}


def test_lockstep_with_an_async_handler_keeps_the_simulators_work_through_crashes(srrw):
    Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
    keys = SMALL | {"steps": 60, "faults": STORM, "links": {"loss": 0.2}}
    keys["tokens"] = {"initial": 4, "handover": "confirmed"}
    for command, handler in (("run", "chaining_later"), ("simulate", "chaining")):
        payload = {"handler": f"mine:{handler}", "durable": True, "keep": True}
        summary = srrw(command, write(**keys, payload=payload), "--out", command, "--json").json
        assert (summary["handler_failures"], summary["lost_on_links"]) == (0, 0)
    assert (rows("run"), kept("run")) == (rows("simulate"), kept("simulate"))
    assert {len(payload) for payload in kept("run").values()} == {32}


@pytest.mark.parametrize("mode", ["lockstep", "free"])
@pytest.mark.parametrize("durable", [False, True])
def test_only_durable_nodes_start_no_blank_token_after_a_crash_of_all(srrw, mode, durable):
    faults = [STORM[0] | {"at": 100}, STORM[1] | {"at": 150}]
    timing = {"mode": mode} | ({"slot_ms": 1000} if mode == "free" else {})
    payload = {"handler": f"{HANDLERS}:chaining", "durable": durable}
    scenario = write(
        **SMALL | {"traps": {}}, steps=200, faults=faults, timing=timing, payload=payload
    )
    summary = srrw("simulate", scenario, "--out=run", "--json").json
    blank = [float(row["value"]) for row in rows("run", "came_blank") if int(row["step"]) > 100]
    assert (summary["creations"] > 0, summary["inserted"] > 0) == (True, True)
    assert (len(blank) > 100, any(blank)) == (True, not durable)


def test_previous_is_the_first_payload_and_then_what_the_last_good_call_returned():
    def remembering(call):
        assert call.previous == (b"first" if call.number == 0 else bytes([(call.number - 1) & ~1]))
        call.record(checked=call.number)
        return None if call.number % 2 else bytes([call.number])

    Path("first.bin").write_bytes(b"first")
    scenario = write(
        graph={"edges": [[0, 1]], "laziness": 1 - 1e-12},
        traps={},
        policy={"fork_probability": 0},
        steps=7,
        tokens={"payload_file": "first.bin"},
    )
    summary = api.simulate(scenario, payload={"handler": remembering}).summary
    assert (summary.measurements, summary.handler_failures) == ({"checked": 6}, 3)


async def test_an_async_handler_is_simulated_even_inside_a_running_loop():
    keys = SMALL | {"steps": 30, "tokens": {"initial": 4}}
    summaries = [
        api.simulate(write(**keys, payload={"handler": f"{HANDLERS}:{name}"})).summary
        for name in ("chaining", "chaining_later")
    ]
    assert summaries[0].measurements == summaries[1].measurements != {}
    assert asyncio.get_running_loop().is_running()


@pytest.mark.parametrize(
    ("command", "body", "problem"),
    [
        ("simulate", "raise SystemExit(7)", "SystemExit(7)"),
        ("simulate", "raise asyncio.CancelledError", "CancelledError"),
        ("simulate", "return 'text'", "must return bytes"),
        ("run", "await asyncio.sleep(9)", "no answer in 0.02 s"),
    ],
)
def test_an_async_handler_fails_as_any_other_does(srrw, command, body, problem):
    Path("bad.py").write_text(f"import asyncio\nasync def handle(call):\n    {body}\n")
    scenario = write(**SMALL, steps=3, payload={"handler": "bad:handle", "timeout_ms": 20})
    assert problem in srrw(command, scenario, "--json").json["first_handler_error"]


def test_an_async_function_that_makes_handlers_is_refused(srrw):
    Path("bad.py").write_text("async def make(node):\n    return print\n")
    result = srrw("simulate", write(**SMALL, steps=3, payload={"handler": "bad:make"}))
    assert (result.code, "must name its first parameter `call`" in result.err) == (2, True)


@pytest.mark.parametrize("parameters", ["durable", "**keys"])
@pytest.mark.parametrize("value", [3, True, False])
def test_a_handler_may_still_have_an_argument_named_durable(srrw, parameters, value):
    given = "durable" if parameters == "durable" else "keys['durable']"
    code = f"def handle(call, {parameters}):\n    call.record(given=int({given}))\n    return b''\n"
    Path("old.py").write_text(code)
    scenario = write(**SMALL, steps=5, payload={"handler": "old:handle", "durable": value})
    assert srrw("simulate", scenario, "--json").json["measurements"] == {"given": value}


@pytest.mark.parametrize("mode", ["lockstep", "free"])
def test_the_measurements_of_several_runs_are_their_mean(srrw, mode):
    keys = SMALL | {"steps": 40, "timing": {"mode": mode}}
    keys["payload"] = {"handler": f"{HANDLERS}:training"}
    certified, never = by_theory_alone(model(**keys)), threading.Event()
    if mode == "free":
        runs = [virtual_run(certified, run).totals for run in range(4)]
    else:
        engine = engine_for(certified.model, certified.spec, 4, never, None)
        paths = PathCounts(certified.scenario, certified.spec, wanted=False)
        runs = engine.whole_runs(range(4), PopulationCounts(), paths)
    counts = [run.measurements["count"] for run in runs]
    one, four = (
        srrw("simulate", write(**keys), "--json", f"--runs={n}", f"--out={n}") for n in "14"
    )
    assert one.json["measurements"] == {"count": counts[0]}
    assert four.json["measurements"]["count"] == pytest.approx(statistics.fmean(counts))
    assert (len(set(counts)) > 1, srrw("check", "4", "--json").json) == (True, four.json)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("city", ["ulm", "leipzig"])
def test_with_confirmed_hand_overs_credit_keeps_its_corridor_on_a_measured_mesh(city):
    if not (path := MESHES / f"freifunk_{city}.json").exists():
        pytest.skip("the maps of the meshes are not here")
    keys = {"graph": {"file": str(path)}, "links": {"quality": ["source_tq", "target_tq"]}}
    keys |= {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}, "traps": {}}
    scenario = write(**keys, tokens={"handover": "confirmed"}, steps=5000)
    summary = api.simulate(scenario, runs=20).summary
    assert (summary.share_inside >= 0.97, summary.lost) == (True, 0)


def test_a_partition_in_free_mode_loses_no_token_and_one_way_makes_copies(srrw):
    def run(**keys):
        faults = [{"kind": "partition", "at": 50, "nodes": [0, 1, 2], "steps": 50, **keys}]
        tables = SMALL | {"policy": {"fork_probability": 0}, "traps": {}, "steps": 150}
        tables["tokens"] = {"initial": 8, "handover": "confirmed", "regenerate": False}
        scenario = write(**tables, faults=faults, timing={"mode": "free"})
        summary = srrw("simulate", scenario, "--json").json
        assert (summary["lost"], summary["forks"]) == (0, 0)
        assert balance(summary) == summary["final_population"]
        return summary["copies"]

    assert (run(), run(one_way=True) > 0) == (0, True)


def test_the_survey_finds_the_coldest_sensor(srrw):
    read_celsius = runpy.run_path(str(ROOT / "examples/survey.py"))["read_celsius"]
    coldest = min([read_celsius(str(node)), str(node)] for node in range(1, 51))
    summary = srrw("simulate", "survey", "--set=payload.keep=true", "--out=run", "--json").json
    assert [json.loads(one) for one in kept("run").values()] == [coldest] * summary[
        "final_population"
    ]


@pytest.mark.sampled(8)
@pytest.mark.parametrize("seed", range(1, 9))
@pytest.mark.computes
def test_the_queue_gets_all_its_tasks_done_under_traps_and_churn(srrw, seed):
    options = "--set=payload.keep=true", "--out=run", f"--seed={seed}", "--json"
    summary = srrw("simulate", "queue", *options).json
    assert (summary["deaths"] > 20, summary["lost"] > 20) == (True, True)
    assert summary["measurements"] == {"done": 100, "tasks": 100}
    (results,) = {json.dumps(json.loads(one), sort_keys=True) for one in kept("run").values()}
    assert json.loads(results)["1000001"] == 9901
