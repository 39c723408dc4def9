"""A certificate as short plain text."""

from collections.abc import Iterator

from srrw.model.faults.adversary import traps_text
from srrw.model.plan.certificate import Certificate, Extinction, PlacementCertificate, Placements
from srrw.model.scenario.model import Model
from srrw.views.report.terminal import fact, guarantee_text, number, percent_down, table


def conclusions(certificate: Certificate) -> list[str]:
    """Give the reasons for the certificate's last word, and say if it leaves out faults."""
    left_out = "the scenario's faults are left out, and --with-faults allows for them"
    return [
        *(certificate.reasons or _claims(certificate)),
        *[left_out] * (certificate.faults == "left_out"),
    ]


def _claims(certificate: Certificate) -> Iterator[str]:
    """Yield what the certificate of a certified corridor claims, and on which basis."""
    corridor, guarantee = list(certificate.corridor or ()), certificate.guarantee
    if "margins" in certificate.certified_by:
        yield f"by the margins, the population keeps returning to {corridor}"
    if guarantee:
        share = percent_down(guarantee.in_corridor)
        under = " under the scenario's faults" * guarantee.with_faults
        if "simulation" in certificate.certified_by:
            yield f"by simulation, at least {share} of steps are inside {corridor}{under}"
        else:
            yield f"it need not stay inside, and simulation guarantees only {share} of steps"
    else:
        yield "simulation gives no guarantee of how long it stays inside"
    if placements := certificate.adversary:
        yield (
            "this is for the adversary's placements that did worst when all were simulated"
            if placements.method == "all"
            else "this is for the worst placements that a search found, and is no proof for others"
        ) + "; they were chosen without the faults" * (certificate.faults == "included")


def warnings_for_a_run(certificate: Certificate, model: Model, *, ends: bool) -> Iterator[str]:
    if certificate.corridor_source == "measured":
        yield f"note: the corridor {list(certificate.corridor or ())} was {_source(certificate)}."
    yield from (f"warning: {warning}." for warning in certificate.warnings)
    if not certificate.certified:
        reasons = "; ".join(certificate.reasons)
        yield f"warning: the corridor is not certified: {reasons}. Going on all the same."
    # On a trace, the guarantee leaves out two periods however soon the population settles.
    period = model.graph.trace.period if model.graph.trace else 0
    enough = max(model.scenario.steps, 1000, 2 * period)
    if certificate.guarantee and (warmup := certificate.guarantee.warmup) >= 2 * enough:
        advice = " Raise --steps." * ends
        yield f"warning: the population may take {warmup:,} steps to settle.{advice}"


def certificate_facts(certificate: Certificate) -> Iterator[str]:
    if certificate.corridor:
        yield fact("corridor", f"{list(certificate.corridor)}, {_source(certificate)}")
    if certificate.adversary:
        yield from _adversary_facts(certificate.adversary)
    if simulated := certificate.simulated:
        yield fact(
            "simulated",
            f"mean {simulated.mean:.2f} ± {simulated.standard_error:.2f}, sd {simulated.sd:.2f}, "
            f"{simulated.in_corridor:.1%} of steps inside",
        )
    if certificate.guarantee:
        yield fact("guarantee", guarantee_text(certificate.guarantee))
    if certificate.extinction:
        yield fact("extinction", _extinction(certificate.extinction))
    if certificate.faults == "included":
        yield fact("faults", "included above, and left out of the table and the theory below")
    if forecast := certificate.forecast:
        error = f" ± {forecast.mean_error:.2f}" if certificate.sampled_nodes else ""
        inside = (
            "" if forecast.in_corridor is None else f", {forecast.in_corridor:.1%} of steps inside"
        )
        yield fact("forecast", f"mean {forecast.mean:.2f}{error}, sd {forecast.sd:.2f}{inside}")
    yield from _theory_facts(certificate)
    yield from (fact("warning", warning) for warning in certificate.warnings)


def _adversary_facts(placements: Placements) -> Iterator[str]:
    how = f"tried all {placements.tried:,} placements in simulation"
    if placements.method == "search":
        total = f"{placements.total:,}" if placements.total else "over 10¹⁵"
        how = f"a search tried {placements.tried:,} of {total} placements, and may miss worse ones"
    yield fact("adversary", f"{how}. The lines after these three are for the weakest")
    for label in ("viability", "safety", "none"):
        one: PlacementCertificate = getattr(placements, label)
        parts = [traps_text(one.nodes, one.probability, placements.kind)]
        if one.simulated:
            parts.append(f"mean {one.simulated.mean:.1f}")
        share = one.guarantee and f"at least {percent_down(one.guarantee.in_corridor)} inside"
        parts += [share or "no guarantee", "certified" if one.certified else "not certified"]
        yield fact(f"  {label}", "; ".join(parts))


def _source(certificate: Certificate) -> str:
    match certificate.corridor_source:
        case "given":
            return "as given"
        case "margins":
            return f"where the {certificate.method} margins reach the wanted values"
        case "forecast":
            return "the forecast's interval"
    why = ", because the forecast's interval does not hold" if certificate.forecast else ""
    return f"measured by simulation{why}"


def _extinction(chance: Extinction) -> str:
    within = f"within {chance.within_steps:,} steps"
    if chance.method == "exact":
        return f"impossible {within}: nothing ends a token"
    if not chance.low:
        return f"a chance of at most {chance.high:.2g} {within}, by {chance.method}"
    return (
        f"a chance of {chance.probability:.3g} {within}, "
        f"between {chance.low:.3g} and {chance.high:.3g}, by {chance.method}"
    )


def _theory_facts(certificate: Certificate) -> Iterator[str]:
    yield fact("method", certificate.assumptions)
    if not certificate.stationary:
        return
    walk = f"{len(certificate.stationary):,} nodes, spectral gap {certificate.spectral_gap:.4g}"
    if certificate.mixing_time:
        walk += (
            f", mixing time at most {certificate.mixing_time:,}, "
            f"blocks of {number(certificate.block_length)} steps"
        )
    yield fact("walk", walk)
    yield fact(
        "traps",
        f"absorption pressure {certificate.absorption_pressure:.4g}, "
        f"death rate {certificate.death_rate:.4g}",
    )
    if certificate.sampled_nodes:
        yield fact(
            "sample",
            f"tails of {certificate.sampled_nodes} nodes; only margins beyond their error count",
        )
    if (cost := certificate.cost) and cost.fork_cap and certificate.death_rate:
        yield fact(
            "cost",
            f"fork probability {cost.fork_cap:g}. "
            f"To replace the deaths alone takes at least {number(cost.least_fork_cap, '.3g')}, "
            f"and in this corridor {number(cost.least_fork_cap_for_corridor, '.3g')}",
        )
    if envelope := certificate.envelope:
        yield fact("envelope", f"recovery scale {number(envelope.recovery_scale, '.3g')}")
    if certificate.obstructions and (at := certificate.obstructions.not_viable_at):
        yield fact("obstruction", f"by the margins, these forks cannot sustain {at} tokens")
    if certificate.obstructions and (at := certificate.obstructions.not_safe_at):
        yield fact("obstruction", f"by the margins, forks outweigh endings at {at} tokens")
    for shock in certificate.recovery.shocks if certificate.recovery else ():
        yield fact(
            "shock",
            f"to {shock.to}: the mean needs at least {number(shock.at_least_steps, '.1f')} steps "
            "to the inner band at "
            f"stationary rates, and {number(shock.always_at_least_steps, '.1f')} in any case",
        )


def level_table(certificate: Certificate) -> list[str]:
    """Tabulate the margins at some populations, or for a policy without any, the measured drift."""
    if certificate.levels:
        return _margin_table(certificate)
    drift = certificate.measured_drift
    rows = [
        (row.z, row.steps, f"{row.mean:+.4f}", number(row.standard_error, ".4f"))
        for row in drift[:: 1 + len(drift) // 15]
    ]
    return table([("tokens", "steps", "measured drift", "standard error"), *rows]) if rows else []


def _margin_table(certificate: Certificate) -> list[str]:
    low, high = certificate.corridor or (1, 5)
    shown = {1, low // 2, low - 1, low, (low + high) // 2, high, high + 1, len(certificate.levels)}
    rows = [
        (
            one.z,
            f"{one.eligibility:.3g}",
            f"{one.viability_margin:+.3g}",
            f"{one.safety_margin:+.3g}",
            f"{one.error:.2g}",
        )
        for one in certificate.levels
        if one.z in shown
    ]
    columns = 5 if certificate.sampled_nodes else 4
    return table(
        [
            row[:columns]
            for row in [
                ("tokens", "eligibility", "viability margin", "safety margin", "error"),
                *rows,
            ]
        ]
    )
