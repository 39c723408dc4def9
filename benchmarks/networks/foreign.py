"""How reliably `conform` judges, and whether MicroPython nodes keep the stepped model's mean."""

from benchmarks.support.commands import scenario, srrw
from benchmarks.support.tables import heading, row
from tests.support.boards import BUGS, DAEMON, board

TIMES = 20


def conform(command):
    result = srrw("conform", "--node-command", command)
    return [one["rule"] for one in result["rules"] if one["status"] == "failed"], result["seconds"]


def main():
    heading("graph", "MicroPython nodes", "mean", "stepped mean", "ratio", "lost in the crash")
    crash = {"kind": "crash", "at": 1000, "steps": 100, "nodes": [2]}
    tables = {"graph": {"generator": "karate_club"}, "traps": {"16": 0.5}, "faults": [crash]}
    tables |= {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}
    file, half = scenario(steps=3000, warmup=300, **tables), ",".join(map(str, range(0, 34, 2)))
    stepped = srrw("simulate", file, "--runs=200")["mean_population"]
    run = srrw("run", file, "--node-command", board(), "--foreign", half, "--set=timing.slot_ms=40")
    mean = run["mean_population"]
    row("karate club", 17, f"{mean:.2f}", f"{stepped:.2f}", f"{mean / stepped:.3f}", run["lost"])
    print()
    heading("node", "checks", "right", "longest, in s", "wrong")
    for name, command in {"srrw-node": DAEMON, "MicroPython": board()}.items():
        failures, seconds = zip(*(conform(command) for _ in range(TIMES)), strict=True)
        row(name, TIMES, failures.count([]), max(seconds), [*filter(None, failures)] or "")
    found = {bug: conform(board(bug)) for bug in BUGS}
    missed = [bug for bug, (failures, _) in found.items() if BUGS[bug][0] not in failures]
    longest = max(seconds for _, seconds in found.values())
    row("with a planted bug", len(BUGS), len(BUGS) - len(missed), longest, missed or "")
