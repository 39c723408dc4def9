"""Compares four policies on test accuracy, against steps and against bytes sent.

    pip install '.[learning]'
    python examples/learning/compare.py OUT

OUT gets a run folder for each policy and seed, and `comparison.html` with its figures.
"""

import argparse
from pathlib import Path

import srrw

SCENARIO = Path(__file__).with_name("scenario.toml")
POLICIES = {
    "none": {"name": "wac", "fork_probability": 0},
    "wac": {"name": "wac", "fork_age": 14, "fork_probability": 0.25},
    "credit": {"name": "credit"},
    "create_if_late": {"name": "create_if_late", "create_age": 25, "create_probability": 0.02},
}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("out", type=Path, nargs="?", default=Path("learning"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--mqtt", action="store_true", help="run on a real broker; same results")
    options = parser.parse_args()
    engine, runs = srrw.run if options.mqtt else srrw.simulate, {}
    for name, policy in POLICIES.items():
        runs[name] = [
            engine(SCENARIO, policy=policy, seed=seed, out=options.out / f"{name}-{seed}")
            for seed in range(1, options.seeds + 1)
        ]
        print(f"{name}: {describe(runs[name])}", flush=True)
    srrw.compare(runs, out=options.out / "comparison.html")


def describe(runs):
    gigabytes = sum(run.summary.bytes_moved for run in runs) / len(runs) / 1e9
    scores = [run.summary.measurements["accuracy"] for run in runs if run.payloads]
    score = f", with an accuracy of {sum(scores) / len(scores):.1%}" if scores else ""
    return f"{len(scores)} of {len(runs)} runs end with models{score}; {gigabytes:.2f} GB a run"


if __name__ == "__main__":
    main()
