"""What lossy links cost the kernel, what movement costs, and links on a real broker."""

import json
import statistics
from itertools import pairwise
from pathlib import Path

from benchmarks.kernel import rate, runs
from benchmarks.support.commands import measured, result, scenario, settings, srrw, start
from benchmarks.support.tables import heading, row
from srrw.results.runlog.log import read_log
from srrw.results.runlog.records import ReportReceived
from tests.support.graphs import MESHES

SLOT_MS = 25
FREE = settings(timing__mode="free", timing__slot_ms=SLOT_MS)


def kernel():
    heading("on every link", "million token-steps a second", "ratio")
    perfect = None
    for name, keys in {
        "nothing": {},
        "a loss of 1%": {"links__loss": 0.01},
        "the same in spells": {"links__loss": 0.01, "links__burst_steps": 10},
    }.items():
        speed = rate(1, *runs(2000), *settings(**keys))
        row(name, f"{speed / 1e6:.3g}", f"{speed / (perfect := perfect or speed):.2f}")


def movement():
    heading("500 nodes for 10,000 steps", "seconds", "MB")
    graph = {"generator": "random_waypoint", "n": 500, "side": 1000, "range": 100, "speed": [1, 5]}
    tables = {"steps": 10_000, "graph": graph, "corridor": {"low": 20, "high": 40, "budget": 0}}
    for name, links in {"perfect": {}, "with a loss by distance": {"loss_at_range": 0.05}}.items():
        path = scenario(**tables, links=links, policy={"name": "credit"})
        output, seconds, memory = measured(["-m", "srrw", "simulate", path, "--json"])
        assert json.loads(output)["steps"] == 10_000
        row(f"`srrw simulate`, {name}", f"{seconds:.1f}", f"{memory:.0f}")


def bandwidth():
    heading("2 MB at 32 Mbit/s", "ms a hop", "over 500")
    Path("model.bin").write_bytes(bytes(2_000_000))
    path = scenario(
        steps=600,
        graph={"edges": [["a", "b"]], "laziness": 0},
        links={"mbit_per_s": 32},
        tokens={"payload_file": "model.bin", "max_payload_bytes": 2_000_000, "regenerate": False},
        policy={"fork_probability": 0},
        corridor={"low": 1, "high": 2, "budget": 0},
    )
    for command in ("simulate", "run"):
        srrw(command, path, *FREE, "--out", command)
        heard = (one for one in read_log(Path(command))[1] if isinstance(one, ReportReceived))
        times = [one.time * SLOT_MS for one in heard if one.report.visits]
        hop_ms = statistics.fmean(later - earlier for earlier, later in pairwise(times))
        row(f"`srrw {command}`", f"{hop_ms:.0f}", f"{hop_ms / 500:.3f}")


def mesh():
    if not (file := MESHES / "freifunk_leipzig.json").exists():
        return
    links, corridor = {"quality": ["source_tq", "target_tq"]}, {"low": 20, "high": 40}
    path = scenario(graph={"file": str(file)}, links=links, corridor=corridor)
    srrw("design", path, "--out", "found.toml")
    heading("the designed policy on Leipzig", "inside", "mean")
    keys = "found.toml", "--budget=0", "--steps", 2400
    stepped = srrw("simulate", *keys, "--runs", 1000, "--seed", 777)
    real = [result(one) for one in [start("run", *keys, *FREE, "--seed", n) for n in range(2)]]
    for name, summaries in {"simulated": [stepped], "free mode on a real broker": real}.items():
        share, mean = (
            statistics.fmean(one[key] for one in summaries)
            for key in ("share_inside", "mean_population")
        )
        row(name, f"{share:.2%}", f"{mean:.2f}")


def confirmed():
    heading("`credit` with confirmed hand-overs", "engine", "inside", "mean", "lost", "copies")
    for file in sorted(MESHES.glob("freifunk_*.json")):
        path = scenario(
            graph={"file": str(file)},
            links={"quality": ["source_tq", "target_tq"]},
            tokens={"handover": "confirmed"},
            policy={"name": "credit"},
            corridor={"low": 20, "high": 40, "budget": 0},
            steps=5000,
        )
        ways = {
            "stepped": ("simulate", path, "--runs", 1000),
            "virtual time": ("simulate", path, *FREE, "--runs", 2),
            "real broker": ("run", path, *FREE),
        }
        for name, process in {name: start(*way) for name, way in ways.items()}.items():
            one = result(process)
            cells = f"{one['share_inside']:.2%}", f"{one['mean_population']:.1f}"
            row(file.stem, name, *cells, one["lost"], one["copies"])


def main():
    for part in (kernel, movement, bandwidth, mesh, confirmed):
        part()
        print()
