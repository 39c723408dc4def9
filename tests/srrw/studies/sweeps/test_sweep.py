import contextlib
import csv
import signal
from pathlib import Path

import pytest

from broker_config.local import free_port
from srrw.model.scenario.files import Source
from tests.support.processes import children, is_gone, started
from tests.support.scenarios import write
from tests.support.tools import wait_for

GRID = (
    "--vary",
    "policy.fork_age=12,30",
    "--vary",
    "traps.51=0.5,0.9",
    "--runs",
    16,
    "--steps",
    20_000,
    "--budget=0",
)


def rows_of(folder):
    with Path(folder, "results.csv").open(newline="") as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


def has_begun(folder):
    journal = Path(folder, "rows.jsonl")
    return journal.exists() and journal.stat().st_size


@pytest.mark.full_certificates
def test_rows_can_be_repeated_and_a_bad_cell_stays_text(srrw):
    result = srrw(
        "sweep",
        "--vary",
        "policy.fork_age=6,=cmd()",
        "--runs",
        2,
        "--steps",
        400,
        "--out",
        "out",
        "--jobs",
        1,
    )
    good, other, bad, _ = rows_of("out")
    assert (result.code, "2 runs failed" in result.err) == (3, True)
    assert (bad["policy.fork_age"], "will not do" in bad["error"], good["error"]) == (
        "'=cmd()",
        True,
        "",
    )
    assert good["seed"] != other["seed"]
    again = srrw(
        "simulate", "--set=policy.fork_age=6", "--seed", good["seed"], "--steps", 400, "--json"
    ).json
    assert [good[key] for key in ("forks", "mean_population", "verdict")] == [
        str(again[key]) for key in ("forks", "mean_population", "verdict")
    ]
    assert Path("out/results.png").is_file()
    assert srrw("sweep", "--vary", "policy.fork_age=7", "--out", "out").code == 2
    assert srrw("sweep", "--vary", "policy.fork_agee=6,7").code == 2


@pytest.mark.system
def test_emulations_can_be_swept(srrw):
    srrw(
        "sweep",
        "--vary",
        "policy.fork_age=6",
        "--runs",
        1,
        "--steps",
        100,
        "--emulate",
        "--out",
        "out",
    )
    (row,) = rows_of("out")
    assert int(row["messages"]) > 0
    assert row["forks"] == str(
        srrw(
            "simulate", "--set=policy.fork_age=6", "--seed", row["seed"], "--steps", 100, "--json"
        ).json["forks"]
    )


@pytest.mark.system
@pytest.mark.timeout(400)
def test_resumed_and_dask_sweeps_give_the_same_rows(srrw):
    pytest.importorskip("distributed")
    with started("srrw", "sweep", *GRID, "--out", "local") as first:
        wait_for(lambda: has_begun("local"), 90)
        family = children(first)
        first.send_signal(signal.SIGKILL)
        wait_for(lambda: all(map(is_gone, family)))
    assert not Path("local/results.csv").exists()
    assert srrw("sweep", *GRID, "--out", "local").code == 0

    address = f"tcp://127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        quiet = {"stdout": None, "stderr": None}
        stack.enter_context(
            started(
                "dask",
                "scheduler",
                "--host",
                address,
                "--no-dashboard",
                "--dashboard-address=127.0.0.1:0",
                **quiet,
            )
        )
        worker = (
            "dask",
            "worker",
            address,
            "--no-nanny",
            "--nthreads=1",
            "--host=127.0.0.1",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        )
        victim, _ = (stack.enter_context(started(*worker, **quiet)) for _ in range(2))
        sweep = stack.enter_context(
            started("srrw", "sweep", *GRID, "--out", "dask", "--scheduler", address)
        )
        wait_for(lambda: has_begun("dask"), 90)
        victim.kill()
        assert len(Path("dask/rows.jsonl").read_text().splitlines()) < 64
        assert sweep.wait(120) == 0
    assert len(rows_of("local")) == 64
    assert rows_of("dask") == rows_of("local")


@pytest.mark.system
def test_whole_policies_are_compared_by_share_cost_and_recovery(srrw):
    """With no trap, the second policy stays at the shock's level, and the third explodes."""
    scenario = write(
        steps=400,
        warmup=0,
        traps={},
        tokens={"initial": 30, "max_population": 200},
        corridor={"low": 20, "high": 40, "budget": 0},
        expect={"recover_within_steps": 200},
        faults=[{"kind": "shock", "at": 100, "to": 5}],
    )
    policies = 'policy={name="credit"},{fork_probability=0},{fork_age=1,fork_probability=1}'
    result = srrw("sweep", scenario, "--vary", policies, "--runs=2", "--jobs=1", "--out", "out")
    back, _, stuck, _, exploded, _ = rows_of("out")
    recovery = float(back["mean_recovery_steps"])
    assert (recovery, back["unrecovered_faults"]) == (int(back["longest_recovery_steps"]), "0")
    assert float(back["share_inside"]) == pytest.approx(
        float(back["in_corridor"]) * (1 - recovery / 400)
    )
    columns = ("share_inside", "mean_recovery_steps", "unrecovered_faults")
    assert [float(stuck[column]) for column in columns] == [0.25, 300, 1]
    assert float(exploded["share_inside"]) == 1 / 400
    line = " ".join(result.out.splitlines()[2].split())
    assert line == "[20, 40] 0 of 2 0.25 11.25 0 ≥ 300 ≥ 300 fork_probability 0"


def test_the_seed_cannot_be_varied(srrw):
    result = srrw("sweep", "--vary", "seed=1,2")
    assert (result.code, "Use --runs" in result.err) == (2, True)


def test_a_set_key_reaches_the_policy_that_a_cell_chooses(srrw):
    Path("swept.py").write_text(
        "class P:\n"
        "    def __init__(self, place, level=0): self.level = level\n"
        "    def decide(self, arrival): return self.level / 99, 0\n"
    )
    options = ("--steps=3", "--set=traps={}", "--corridor", 1, 9, "--runs=1", "--jobs=1")
    varied = ("--vary", "policy.name=swept:P,census", "--set", "policy.level=99")
    assert srrw("sweep", *varied, *options, "--out", "out").code == 0
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert rows[0]["forks"] == "7"


def test_a_set_key_reaches_the_graph_that_a_cell_chooses():
    source = Source.read("demo").changed([(["graph", "n"], 60)])
    assert len(source.changed([(["graph", "generator"], "cycle")]).model().graph.names) == 60


def test_a_set_key_that_no_cell_uses_is_refused(srrw):
    result = srrw("sweep", "--vary", "policy.name=table", "--set", "policy.fork_agee=3")
    assert (result.code, "policy.fork_agee applies to no cell" in result.err) == (2, True)


POLICY = """
class Mine:
    def __init__(self, place):
        pass

    def decide(self, arrival):
        return {}, 0.0
"""


def small_sweep(srrw, runs, *more):
    options = ("--steps", 20, "--budget=0", "--jobs", 1, "--out", "grid")
    return srrw("sweep", "scenario.toml", "--runs", runs, *options, *more)


@pytest.mark.system
def test_a_sweep_goes_on_after_a_mended_policy_but_never_mixes_two_versions(srrw):
    write(policy={"name": "mine:Mine"}, corridor={"low": 1, "high": 30})
    Path("mine.py").write_text(POLICY.format("1 / 0"))
    assert small_sweep(srrw, 1).code == 3
    Path("mine.py").write_text("from rates import RATE\n" + POLICY.format("RATE"))
    Path("rates.py").write_text("RATE = 0.25")
    assert (small_sweep(srrw, 1).code, small_sweep(srrw, 2).code) == (0, 0)
    before = rows_of("grid")
    assert not any("digest" in column for column in before[0])
    Path("rates.py").write_text("RATE = 0.0")
    result = small_sweep(srrw, 3)
    assert (result.code, "change to your code" in result.err, rows_of("grid")) == (2, True, before)


def test_a_sweep_does_not_go_on_after_a_change_to_any_of_its_graphs(srrw):
    write(graph={"file": "a.csv"}, traps={"c": 0.5}, corridor={"low": 1, "high": 30})
    for name in ("a.csv", "b.csv"):
        Path(name).write_text("from,to\na,b\nb,c\n")
    assert small_sweep(srrw, 1, "--vary", "graph.file=a.csv,b.csv").code == 0
    Path("b.csv").write_text("from,to\na,b\nb,c\nc,a\n")
    result = small_sweep(srrw, 2, "--vary", "graph.file=a.csv,b.csv")
    assert (result.code, "a file that the scenario names" in result.err) == (2, True)


def test_a_sweep_from_a_newer_version_is_refused_as_that(srrw):
    write()
    Path("grid").mkdir()
    Path("grid/sweep.json").write_text('{"version": 2}')
    assert "format 2. Upgrade" in small_sweep(srrw, 1).err
