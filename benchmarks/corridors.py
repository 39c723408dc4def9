"""Default corridors and their certificates, against long runs on the scenario's own seed."""

import statistics
import time

from benchmarks.forecast import workable
from benchmarks.support.graphs import (
    GENERATED,
    LAYOUTS,
    NAMED_TRAPS,
    ROAD_MAPS,
    SLOW,
    real,
    with_named_traps,
)
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.plan.certified_scenario import bare_spec
from srrw.studies.certification.certify import certify

RUNS, STEPS = 8, 500_000


def cases():
    files = real()
    slow = SLOW | {name: files[name] for name in ROAD_MAPS if name in files}
    layouts = [(name, graph, "median degree") for name, graph in (GENERATED | files | slow).items()]
    layouts += [(name, graph, one) for name, graph in slow.items() for one in list(LAYOUTS)[1:]]
    for name, graph, layout in layouts:
        source, _, policy, _ = workable(graph, layout)
        yield name, layout, source._replace(document=source.document | {"policy": policy}).model()
    for name, (nodes, _, age) in NAMED_TRAPS.items():
        yield name, f"{len(nodes)} apart", with_named_traps(name, policy={"fork_age": age}).model()


def long_runs(model, certificate):
    """They warm up four times as long as the certificate's runs."""
    warmup = 4 * certificate.guarantee.warmup if certificate.guarantee else STEPS
    long = model.changed(warmup=warmup, steps=warmup + max(STEPS, 10 * warmup))
    return pooled(long, bare_spec(long, certificate.corridor), RUNS)[0]


def main():
    heading(
        *("graph", "traps", "corridor", "from", "certified by", "guaranteed", "inside"),
        *("true mean", "stated mean's error", "seconds"),
    )
    shares, errors, left_out = [], [], 0
    for name, layout, model in cases():
        started = time.perf_counter()
        certificate = certify(model).certificate
        seconds, truth = time.perf_counter() - started, long_runs(model, certificate)
        (low, high), guarantee, mean = (
            certificate.corridor,
            certificate.guarantee,
            truth.mean_population,
        )
        error = (certificate.simulated or certificate.forecast).mean / mean - 1
        shares.append(truth.in_corridor)
        errors.append(abs(error))
        left_out += certificate.certified and not low <= mean <= high
        row(
            *(name, layout, [low, high], certificate.corridor_source),
            ", ".join(certificate.certified_by) or "nothing",
            f"{guarantee.in_corridor:.1%}" if guarantee else "none",
            *(f"{truth.in_corridor:.1%}", f"{mean:.1f}", f"{error:+.1%}", f"{seconds:.1f}"),
        )
    print(
        f"\n{len(shares)} cases. Inside: median {statistics.median(shares):.1%}, least "
        f"{min(shares):.1%}. Error of the stated mean: median {statistics.median(errors):.2%}, "
        f"worst {max(errors):.2%}. Certified corridors that leave out the mean: {left_out}."
    )
