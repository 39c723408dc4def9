"""The forecast against simulation. Each graph gets the `wac` whose forecast mean is near 30."""

import statistics

from benchmarks.support.graphs import GENERATED, real, trapped
from benchmarks.support.tables import heading, row
from srrw.engines.simulator.simulation import pooled
from srrw.model.theory.traps import WalkWithTraps
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.design.families import Families


def workable(graph, layout="median degree"):
    """Where a policy that goes by age cannot outrun traps of ½, they are made weaker."""
    for probability in (0.5, 0.1, 0.02):
        source = trapped(graph, probability, layout)
        walk = WalkWithTraps(source.model())
        candidate = next(Families(walk, (20, 40), None).in_order_of_preference()).candidates[0]
        if policy := candidate.aimed_at(30):
            break
    return source, walk, policy, candidate.settle_steps


def main():
    heading(
        "graph",
        "nodes",
        "simulated mean",
        "forecast's error",
        "spatial mean's error",
        "in the 99% interval",
        "warns",
    )
    errors, better = [], []
    for name, graph in (GENERATED | real()).items():
        source, walk, policy, settle = workable(graph)
        changes = {"policy": policy, "warmup": settle, "steps": settle + 500_000}
        certified = by_theory_alone(
            source._replace(document=source.document | changes).model(), walk
        )
        summary, forecast = (
            pooled(certified.model, certified.spec, 8)[0],
            certified.certificate.forecast,
        )
        error, spatial = (
            (mean or forecast.mean) / summary.mean_population - 1
            for mean in (forecast.mean, forecast.spatial_mean)
        )
        errors.append(abs(error))
        better.append(abs(spatial))
        warns = bool(certified.certificate.warnings)
        row(
            name,
            walk.size,
            f"{summary.mean_population:.1f}",
            f"{error:+.1%}",
            f"{spatial:+.1%}" if forecast.spatial_mean else "",
            f"{summary.in_corridor:.1%}",
            "yes" * warns,
        )
    for label, function in (("median", statistics.median), ("worst", max)):
        row(f"**{label}**", "", "", f"{function(errors):.1%}", f"{function(better):.1%}", "", "")
