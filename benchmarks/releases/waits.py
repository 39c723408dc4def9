"""How long a user waits, against the latest release. Both take turns, and the best time counts."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed import steady
from benchmarks.support.commands import scenario, settings
from benchmarks.support.tables import heading, row

RELEASE, TURNS = "eef8098", 5
ROOT = Path(__file__).parents[2]
FREE = settings(timing__mode="free", corridor__budget=0)


def unpacked(revision):
    """Both are copies with bytecode, as an installation is."""
    (folder := Path(revision).absolute()).mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", revision])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-qq", folder], check=False)
    return folder


def timed(code, *arguments, caches=None):
    """Returns a command's summary, its seconds, and the CPU seconds of all its processes."""
    caches = Path(caches or f"{code}-caches").absolute()
    names = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "SRRW_CERTIFICATES")
    env = os.environ | {name: str(caches / name) for name in names} | {"PYTHONPATH": str(code)}
    command = [sys.executable, "-m", "srrw", *map(str, arguments), "--json"]
    started, cpu = time.perf_counter(), sum(os.times()[2:4])
    output = subprocess.run(command, env=env, capture_output=True, check=False).stdout
    seconds, cpu = time.perf_counter() - started, sum(os.times()[2:4]) - cpu
    if "error" in (summary := json.loads(output)):
        raise RuntimeError(summary["error"])
    return summary, seconds, cpu


def first_run(code, turn):
    with tempfile.TemporaryDirectory() as empty:
        return timed(code, "run", caches=empty)[1]


def other_faults(code, turn):
    path = scenario(
        graph={"generator": "cycle", "n": 300},
        traps={"0": 0.5},
        policy={"fork_age": 2000},
        faults=[{"kind": "shock", "at": 500 + turn, "to": 5}],
    )
    return timed(code, "simulate", path, "--no-report")[1]


def time_a_visit(*arguments):
    def measure(code, turn):
        summary = timed(code, *arguments, "--no-report")[0]
        return summary["seconds"] / summary["token_steps"] * 1e6

    return measure


def free_mode(code, turn):
    """A free run lasts its slots whatever it costs, so this is CPU time, with the start's."""
    path = steady(100, tokens=150, timing={"mode": "free", "slot_ms": 20}, steps=500)
    summary, _, cpu = timed(code, "run", path, "--no-report")
    return cpu / summary["token_steps"] * 1e6


MEASURES = {
    "`srrw run` with empty caches, s": first_run,
    "`simulate` again with another fault, s": other_faults,
    "virtual time, µs a visit": time_a_visit("simulate", *FREE, "--steps=2000"),
    "the same, in 4 runs on all cores": time_a_visit("simulate", *FREE, "--steps=2000", "--runs=4"),
    "lockstep, µs a visit": time_a_visit("run", "--budget=0", "--steps=3000"),
    "free mode, µs of CPU a visit": free_mode,
    "the kernel, µs a token-step": time_a_visit(
        "simulate", "--budget=0", "--runs=200", "--steps=50000"
    ),
}


def main():
    both = unpacked(RELEASE), unpacked("HEAD")
    for code in both:
        other_faults(code, TURNS)
        timed(code, "simulate", "--runs=100", "--no-report")
    heading("measure", "release", "now", "times as fast")
    for name, measure in MEASURES.items():
        turns = [[measure(code, turn) for code in both] for turn in range(TURNS)]
        before, now = map(min, zip(*turns, strict=True))
        row(name, f"{before:.3g}", f"{now:.3g}", f"{before / now:.2f}")
