import json
import threading
import tomllib
from itertools import accumulate
from pathlib import Path

import tomli_w

from srrw.engines.simulator.simulation import simulate
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.building import build_model
from srrw.model.scenario.files import parse
from srrw.results.runlog.folder import finish_run
from srrw.studies.certification.certify import by_theory_alone

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
CASES = Path(__file__).parents[1] / "cases"
DEMO = {"graph": {"generator": "modular52"}, "traps": {"51": 0.5, "52": 0.5}, "policy": {}}
HYSTERESIS = {
    "name": "hysteresis",
    "fork_age": 5,
    "terminate_age": 10,
    "terminate_probability": 0.25,
}
SPEC = RunSpec(
    scenario="test", seed=1, steps=1000, warmup=None, corridor=(5, 9), certified=True,
    viable_alone=True, regenerate=True, max_population=100, expected_share=0.8,
    recover_within_steps=20, forecast_mean=None, switch=None, slot_ms=None,
    expected_share_inside=2 / 3, settling_window=100,
)  # fmt: skip


def case(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


def model(**tables):
    return build_model(parse(DEMO | tables), "test", Path())


def reference_tables(name):
    case = REFERENCE[name]
    graph = {"edges": case["edges"]} if "edges" in case else DEMO["graph"]
    return {"graph": graph, "traps": case["traps"], "policy": case["policy"]}


def write(path="scenario.toml", **tables):
    Path(path).write_text(tomli_w.dumps(DEMO | tables), encoding="utf-8")
    return path


def simulated(runs=1, **tables):
    """The summary, and the first run's populations."""
    folder = simulate(by_theory_alone(model(**tables)), None, runs, threading.Event())
    return finish_run(folder).summary, populations(folder)


def populations(folder):
    rows = Path(folder, "population.csv").read_text().splitlines()[1:]
    return [int(cell) if (cell := row.split(",")[1]) else None for row in rows]


def balance(summary):
    gains = sum(summary[key] for key in ("initial", "forks", "regenerations", "inserted"))
    gains += summary.get("copies", 0)
    return gains - sum(summary[key] for key in ("deaths", "terminations", "removed", "lost"))


NASTY_NAMES = ["<img src=x onerror=alert(1)>", "\"'&amp;", r"$\frac{$", "</script>{{ 7*7 }}"]
NASTY = {
    "graph": {
        "edges": [[u, v] for u, v in zip(NASTY_NAMES, [*NASTY_NAMES[1:], "plain"], strict=True)]
    },
    "traps": dict.fromkeys(NASTY_NAMES[::2], 0.02),
    "policy": {"fork_age": 3},
}


def settled_by_definition(path, corridor, at, end, window):
    """Give a fault's `settled_steps`, `lowest` and `highest`, by trying every step."""
    outside = [level is None or not corridor[0] <= level <= corridor[1] for level in path]

    def stays(start):
        counts = accumulate(outside[start : start + window])
        return all(3 * count <= steps for steps, count in enumerate(counts, start=1))

    step = None if end is None else next(filter(stays, range(end, len(path) - window + 1)), None)
    seen = [level for level in path[at : None if step is None else step + 1] if level is not None]
    return None if step is None else step - end, min(seen, default=None), max(seen, default=None)
