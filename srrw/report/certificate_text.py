"""A certificate as short plain text."""

from collections.abc import Iterator

from srrw.report.terminal import fact, number, table
from srrw.theory.certificate import Certificate


def certificate_facts(certificate: Certificate) -> Iterator[str]:
    yield fact("method", certificate.assumptions)
    yield fact(
        "walk",
        f"{len(certificate.stationary):,} nodes, spectral gap {certificate.spectral_gap:.4g}, "
        "mixing "
        f"time at most {number(certificate.mixing_time)}, "
        f"blocks of {number(certificate.block_length)} steps",
    )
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
    if forecast := certificate.forecast:
        error = f" ± {forecast.mean_error:.2f}" if certificate.sampled_nodes else ""
        inside = (
            "" if forecast.in_corridor is None else f", {forecast.in_corridor:.1%} of steps inside"
        )
        yield fact("forecast", f"mean {forecast.mean:.2f}{error}, sd {forecast.sd:.2f}{inside}")
    cost = certificate.cost
    if cost.fork_cap:
        yield fact(
            "cost",
            f"the fork cap is {cost.fork_cap:g}; "
            f"lasting takes {number(cost.least_fork_cap, '.3g')}, "
            f"and this corridor {number(cost.least_fork_cap_for_corridor, '.3g')}",
        )
    yield fact("envelope", f"recovery scale {number(certificate.envelope.recovery_scale, '.3g')}")
    if at := certificate.obstructions.not_viable_at:
        yield fact("obstruction", f"no policy with this fork cap and age is viable at {at} tokens")
    if at := certificate.obstructions.not_safe_at:
        yield fact("obstruction", f"even at their fewest, forks outweigh endings at {at} tokens")
    for shock in certificate.recovery.shocks if certificate.recovery else ():
        yield fact(
            f"shock to {shock.to}",
            f"the mean needs at least {number(shock.at_least_steps, '.1f')} steps to "
            "the inner band at "
            f"stationary rates, and {number(shock.always_at_least_steps, '.1f')} in any case",
        )
    for warning in certificate.warnings:
        yield fact("warning", warning)


def margin_table(certificate: Certificate) -> list[str]:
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
