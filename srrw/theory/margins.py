"""The drift per token, bounded from below for viability and from above for safety."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from controller_policies import Hysteresis, Regime
from srrw.theory.ages import AgeLaw
from srrw.theory.curve import FOREVER, Curve

Levels = tuple[int, int]


@dataclass(frozen=True)
class Margins:
    death_rate: float
    eligibility: Curve
    viability: Mapping[Regime, Curve]
    """The drift under each regime's rule. M_V is the one for `low`."""
    safety: Mapping[Regime, Curve]
    """Minus the drift. M_S is the one for `high`."""


def exact_margins(law: AgeLaw, death_rate: float) -> Margins:
    drift = {r: law.rate(r, "fork") - law.rate(r, "terminate") - death_rate for r in Regime}
    return Margins(death_rate, law.eligibility(), drift, {r: -drift[r] for r in Regime})


def paper_margins(law: AgeLaw, pressure: float) -> Margins:
    drift = {
        r: law.rate(r, "fork", paper=True) - law.rate(r, "terminate", paper=True) - pressure
        for r in Regime
    }
    safety = {r: -drift[r] for r in Regime}
    # The paper charges hysteresis for forks at A↑ in the high regime, though it makes none there.
    charged = (
        (policy, {max(1, policy.terminate_age): policy.fork_probability})
        for policy in law.columns
        if isinstance(policy, Hysteresis)
    )
    safety[Regime.HIGH] -= law.expectation(charged, paper=True)
    return Margins(pressure, law.eligibility(paper=True), drift, safety)


def stretches(switch: Levels | None, low: int, high: int) -> Iterator[tuple[Regime, int, int]]:
    """Cuts the populations from `low` to `high` where the regime changes."""
    switch_low, switch_high = switch or (1, FOREVER)
    yield Regime.LOW, low, min(high, switch_low - 1)
    yield Regime.IN, max(low, switch_low), min(high, switch_high)
    yield Regime.HIGH, max(low, switch_high + 1), high


def first_failure(
    margin: Mapping[Regime, Curve], switch: Levels | None, low: int, high: int
) -> tuple[int, float] | None:
    """The least population in a range at which the rule in force there has no margin."""
    for regime, start, stop in stretches(switch, low, high):
        if population := margin[regime].first_not_positive(start, stop):
            return population, margin[regime](population)
    return None
