"""The guarantee and the chance of dying out, against exact chains and against plain counting."""

import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.support.chain import Chain
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.sampler import Budget, Sampler
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.files import Source, load
from srrw.studies.certification.certify import certificate_of, certify

SEEDS = 1000
PATH, TRIANGLE = [[1, 2], [2, 3]], [[1, 2], [2, 3], [3, 1, 4.0]]


def tiny(edges, trap, low, high, fork=0.3, fork_age=1, **tokens):
    policy = {"name": "hysteresis", "fork_age": fork_age, "fork_probability": fork}
    tables = {
        "graph": {"edges": edges},
        "traps": {"3": trap},
        "tokens": tokens,
        "policy": policy | {"terminate_age": 1, "terminate_probability": 0.3},
        "corridor": {"low": low, "high": high},
    }
    return Source("tiny", tables, Path()).model()


def exact(model, regenerate=True):
    return Chain(model, model.scenario.corridor.levels, regenerate=regenerate)


def coverage():
    heading("chain", "true share", "confidence", "share's bound wrong", "mean's interval wrong")
    cases = {
        "path, [2, 4]": (tiny(PATH, 0.2, 2, 4, fork_age=2), 0.99),
        "triangle, [3, 5]": (tiny(TRIANGLE, 0.05, 3, 5), 0.9),
    }
    for name, (model, confidence) in cases.items():
        asked = replace(model.scenario.corridor, confidence=confidence)
        found = [
            certify(model.changed(seed=seed, corridor=asked)).certificate.guarantee
            for seed in range(SEEDS)
        ]
        share, mean = exact(model).share_and_mean(asked.levels, found[0].warmup, found[0].steps)
        wrong_share = sum(one.in_corridor > share for one in found)
        wrong_mean = sum(not one.mean[0] <= mean <= one.mean[1] for one in found)
        row(name, f"{share:.1%}", confidence, f"{wrong_share} of {SEEDS:,}", wrong_mean)


def tightness():
    heading("scenario", "true share", "bound over 20 seeds", "largest gap, in points")
    cases = {
        "demo": load("demo"),
        "demo, [27, 33]": load("demo", ["corridor.low=27", "corridor.high=33"]),
        "hysteresis": load("hysteresis", ["faults=[]"]),
    }
    for name, model in cases.items():
        found = [certify(model.changed(seed=seed)).certificate for seed in range(20)]
        long = model.changed(warmup=5000, steps=1_000_000)
        share = pooled(long, bare_spec(long, found[0].corridor), 8)[0].in_corridor
        low, high = (pick(one.guarantee.in_corridor for one in found) for pick in (min, max))
        row(name, f"{share:.1%}", f"{low:.1%} to {high:.1%}", f"{100 * (share - low):.1f}")


def counted(model, steps, runs):
    model = model.changed(corridor=replace(model.scenario.corridor, budget=1e13))
    spec = replace(bare_spec(model, (1, 1)), regenerate=False)
    sampler = Sampler(model, spec, Budget(model))
    parts = (range(first, first + 50_000) for first in range(0, runs, 50_000))
    died = sum(np.count_nonzero(sampler.sample(7, one, steps).paths[:, -1] == 0) for one in parts)
    return f"{died / runs:.3g} ± {died**0.5 / runs:.1g}"


def extinction():
    heading("case", "steps", "exact or counted", "splitting", "interval", "seconds")
    cases = [
        ("path, from 4", tiny(PATH, 0.1, 4, 6, initial=4), 100),
        ("path, from 5", tiny(PATH, 0.03, 5, 6, initial=5), 100),
        ("path, from 6", tiny(PATH, 0.012, 6, 12, initial=6), 100),
        ("triangle, from 6", tiny(TRIANGLE, 0.005, 6, 12, fork=0.5, initial=6), 200),
        ("path, from 1", tiny(PATH, 0.004, 3, 4, fork=1.0), 200),
        ("modular52, θ = 55", load("demo", ["policy.fork_age=55", "tokens.initial=7"]), 300),
        ("modular52, θ = 40", load("demo", ["policy.fork_age=40", "tokens.initial=9"]), 500),
    ]
    for name, model, steps in cases:
        started = time.perf_counter()
        chance = certificate_of(model, steps).extinction
        seconds = time.perf_counter() - started
        if len(model.graph.names) > 3:
            truth = counted(model, steps, 1_000_000)
        else:
            truth = f"{exact(model, regenerate=False).laws(steps)[-1, 0]:.3g}"
        ends = f"{chance.low:.3g} to {chance.high:.3g}"
        row(name, steps, truth, f"{chance.probability:.3g}", ends, f"{seconds:.0f}")


def extinction_coverage(seeds=100):
    """With a fortieth of the default budget, which makes the interval's job harder."""
    heading("exact chance", "intervals that miss it", "median ratio of the ends")
    for trap in (0.15, 0.015):
        model = tiny(PATH, trap, 6, 12, initial=6)
        truth = exact(model, regenerate=False).laws(40)[-1, 0]
        asked = replace(model.scenario.corridor, budget=5e7)
        found = [
            certificate_of(model.changed(seed=seed, corridor=asked), 40).extinction
            for seed in range(seeds)
        ]
        missed = sum(not one.low <= truth <= one.high for one in found)
        ratio = np.median([one.high / one.low if one.low else np.inf for one in found])
        row(f"{truth:.2g}", f"{missed} of {seeds}", f"{ratio:.2f}")


def main():
    for table in (extinction, extinction_coverage, tightness, coverage):
        table()
        print()
