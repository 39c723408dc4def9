"""A history is held to `population.csv` and to the ledger, which are counted in another way."""

import csv
import json
import re
import shutil
import threading
from collections import Counter
from itertools import accumulate
from pathlib import Path

import pytest

import srrw as api
from srrw.engines.simulator.history import history_of
from srrw.engines.simulator.simulation import simulate
from srrw.model.scenario.code.user_code import import_user_code
from srrw.results.history.family import survival
from srrw.results.history.faults import Faults
from srrw.results.history.lives import COUNTER_OF, History, Life, Trails
from srrw.results.runlog.folder import finish_run
from srrw.studies.certification.certify import by_theory_alone
from tests.support import host_schedules, schedules, surviving_work
from tests.support.processes import started
from tests.support.random_scenarios import POLICIES, WALKS, random_walk_tables, with_rogues
from tests.support.scenarios import NASTY, NASTY_NAMES, model, populations, write
from tests.support.tools import ROOT

STORED = sorted(one.parent for one in (ROOT / "tests/compatibility").glob("*/*/summary.json"))
OWN_POLICY = """
class Mine:
    def __init__(self, place): pass
    def decide(self, arrival): return 0.3 * (arrival.age > 20), 0
"""


def rows_of(folder):
    with Path(folder, "tokens.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_gives_back_the_run(folder, since=0):
    rows, path = rows_of(folder), populations(folder)
    summary = json.loads(Path(folder, "summary.json").read_text())
    changes = Counter(int(row["born"]) for row in rows)
    changes.subtract(int(row["ended"]) for row in rows if row["ended"])
    counted = accumulate(changes[step] for step in range(len(path)))
    known = [None if logged is None else count for count, logged in zip(counted, path, strict=True)]
    assert known[since:] == path[since:]
    assert len({row["token"] for row in rows}) == len(rows)
    if summary["gaps"] or since or summary["runs"] > 1:
        return
    events = (one.partition(":")[0] for row in rows for one in (row["origin"], row["cause"]))
    counts = Counter(COUNTER_OF[one] for one in events if one in COUNTER_OF)
    assert counts == Counter({key: summary.get(key, 0) for key in COUNTER_OF.values()})
    assert sum(not row["cause"] for row in rows) == summary["final_population"]


def simulated_history(certified, choice=None):
    folder = simulate(certified, Path("out"), 1, threading.Event(), choice=choice)
    trails = Trails(range(certified.spec.steps), certified.model.graph.index)
    history = history_of(folder, finish_run(folder), certified.model, trails)
    history.write(folder)
    assert_gives_back_the_run(folder)
    return history, trails


@pytest.mark.sampled(25)
@pytest.mark.parametrize("seed", range(200))
@pytest.mark.computes
def test_a_stepped_history_gives_back_the_run_under_any_faults(seed):
    policy = [*POLICIES][seed % len(POLICIES)]
    tables = random_walk_tables(seed, policy, WALKS[seed // 3 % len(WALKS)])
    built = model(**(with_rogues(tables, seed) if seed % 3 == 1 else tables))
    import_user_code(built)
    history, trails = simulated_history(by_theory_alone(built), "reference")
    lives, graph = {one.token: one for one in history.lives}, built.graph
    for life in history.lives:
        if life.parent is not None:
            first, nodes = trails.of(lives[life.parent])
            assert graph.names[nodes[life.born - 1 - first]] == life.born_at
        nodes = trails.of(life)[1]
        assert all(u == v or graph.adjacency[u, v] for u, v in {*zip(nodes, nodes[1:])})  # noqa: B905, RUF007


@pytest.mark.sampled(61)
@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize("source", [schedules, surviving_work, host_schedules])
@pytest.mark.computes
def test_a_free_running_history_gives_back_the_run_under_any_faults(source, seed):
    certified = source.random_scenario(seed)
    simulated_history(by_theory_alone(certified.model.changed(steps=120)))


@pytest.mark.system
@pytest.mark.parametrize("seed", range(3))
def test_the_simulator_and_lockstep_write_the_same_bytes(srrw, seed):
    tables = with_rogues(random_walk_tables(seed, "credit", WALKS[seed]), seed)
    tables["corridor"]["budget"], tables["tokens"]["regenerate"] = 0, True
    for command in ("simulate", "run"):
        srrw(command, write(**tables), "--out", command)
        assert srrw("history", command).code == 0
    assert Path("run/tokens.csv").read_bytes() == Path("simulate/tokens.csv").read_bytes()
    assert_gives_back_the_run("run")


@pytest.mark.system
@pytest.mark.parametrize("example", ["outages", "host-faults"])
def test_a_history_of_real_processes_gives_back_the_run(srrw, example):
    srrw(
        "run",
        example,
        "--out",
        "out",
        "--budget=0",
        "--set=timing.mode=free",
        "--set=timing.slot_ms=30",
    )
    assert srrw("history", "out").code == 0
    assert_gives_back_the_run("out")


@pytest.mark.sampled(9)
@pytest.mark.parametrize("run", STORED, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_the_folders_of_both_releases_have_histories(srrw, run):
    shutil.copytree(run, "run")
    result = srrw("history", "run", "--json").json
    assert (result["count"] > 0, result["replay"]) == (True, "run/replay.html")
    if run.name == "rotated":
        assert re.search("rotated away|are missing in steps 0 to", result["notes"][0])
    else:
        assert_gives_back_the_run("run")


@pytest.mark.system
def test_a_cause_names_its_fault_and_a_name_stays_text(srrw):
    formula = "=cmd()"
    graph = {"edges": [*NASTY["graph"]["edges"], ["plain", formula]]}
    faults = [
        {"kind": "trap", "at": 20, "steps": 30, "nodes": [formula], "name": "+bad"},
        {"kind": "drop", "at": 60, "steps": 30, "probability": 1, "edges": [NASTY_NAMES[:2]]},
    ]
    tables = NASTY | {"graph": graph, "tokens": {"initial": 20}, "faults": faults}
    srrw("simulate", write(**tables, steps=100), "--out", "out")
    srrw("history", "out")
    ends = {(row["ended_at"], row["cause"]) for row in rows_of("out")}
    assert ("'=cmd()", "death: +bad at step 20 (fault 1)") in ends
    assert (
        NASTY_NAMES[1],
        f"lost: drop at step 60 (fault 2), on the way to {NASTY_NAMES[0]}",
    ) in ends


def test_a_run_has_its_history_with_or_without_a_folder():
    run, kept = api.simulate(steps=200, budget=0), api.simulate(steps=200, budget=0, out="out")
    assert run.history == kept.history == api.load_run("out").history
    assert len(run.history) == run.summary.initial + run.summary.forks + run.summary.regenerations
    table = run.to_pandas("history")
    assert table["parent"].dropna().tolist() == [
        row["parent"] for row in run.history if row["parent"]
    ]


def test_a_gap_is_told(srrw):
    outage = [{"kind": "monitor_crash", "at": 30, "down_ms": 1000}]
    tables = {"timing": {"mode": "free", "slot_ms": 50}, "tokens": {"initial": 20}}
    srrw("simulate", write(steps=100, faults=outage, **tables), "--out", "out")
    assert api.load_run("out").history_notes[0].startswith("reports are missing in steps ")


@pytest.mark.system
@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("mine.py", None, "needs the run's policy"),
        ("mine.py", ("0.3", "0.30001"), "has changed"),
        ("scenario.toml", ("seed = 1", "seed = 2"), "does not give the logged run"),
        ("events.jsonl", ('"line":2', '"line":7'), "is damaged"),
        ("scenario.toml", None, "needs the run's own scenario.toml"),
    ],
)
def test_a_folder_that_has_changed_gets_no_history(file, change, message):
    Path("mine.py").write_text(OWN_POLICY)
    write(steps=200, policy={"name": "mine:Mine"}, corridor={"low": 1, "high": 9, "budget": 0})
    with started(
        "srrw", "simulate", "scenario.toml", "--out=out", "--no-report", "--engine=reference"
    ) as made:
        made.communicate()
    path = Path("out", file)
    path.write_text(path.read_text().replace(*change)) if change else path.unlink()
    Path("mine.py").unlink()
    with started("srrw", "history", "out") as process:
        assert message in " ".join(process.communicate()[1].split())
    assert (process.returncode, Path("out/tokens.csv").exists()) == (2, False)


def test_surviving_work_is_the_way_to_the_live_tokens():
    lives = [
        Life(1, None, "initial", 0, "a", ended=8),
        Life(2, None, "initial", 0, "a", ended=5),
        Life(3, 1, "fork", 2, "a", ended=4),
        Life(4, 1, "fork", 6, "a"),
    ]
    found = survival(History(lives, Faults([], is_free=False), range(10)))
    assert found[1:] == (1, 1, 6 + 4, 8 + 5 + 2 + 4)
