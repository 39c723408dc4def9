"""A certificate as short plain text."""

from collections.abc import Iterator

from srrw.report.terminal import fact, table
from srrw.theory.certificate import Certificate


def certificate_lines(certificate: Certificate) -> Iterator[str]:
    yield fact("method", certificate.method)
    yield fact(
        "walk",
        f"{len(certificate.stationary):,} nodes, spectral gap {certificate.spectral_gap:.4g}",
    )
    yield fact(
        "traps",
        f"absorption pressure {certificate.absorption_pressure:.4g}, "
        f"death rate {certificate.death_rate:.4g}",
    )
    if forecast := certificate.forecast:
        inside = (
            "" if forecast.in_corridor is None else f", {forecast.in_corridor:.1%} of steps inside"
        )
        yield fact("forecast", f"mean {forecast.mean:.2f}, sd {forecast.sd:.2f}{inside}")
    yield ""
    low, high = certificate.corridor or (1, 5)
    shown = {1, low // 2, low - 1, low, (low + high) // 2, high, high + 1, len(certificate.levels)}
    rows = [
        (
            level.z,
            f"{level.eligibility:.5f}",
            f"{level.viability_margin:+.5f}",
            f"{level.safety_margin:+.5f}",
        )
        for level in certificate.levels
        if level.z in shown
    ]
    yield from table([("tokens", "eligibility", "viability margin", "safety margin"), *rows])
    yield ""
    yield "Certified means returning to the corridor again and again, not staying inside."
