"""How fast the mean population can come back after a shock."""

import math

import numpy as np
from msgspec import Struct

from controller_policies import Regime
from srrw.model.fields import inner_band
from srrw.model.scenario.policies import Levels
from srrw.model.theory.theory import Theory


class ShockBound(Struct, frozen=True):
    """Bounds on the steps from a shock until the mean is in the inner band. None means never."""

    to: int
    at_least_steps: float | None
    """A lower bound from the stationary rates. A real recovery can be faster."""
    always_at_least_steps: float | None
    """A lower bound from the largest fork, termination and trap probabilities. It always holds."""
    predicted_steps: float | None
    """From the least margins. Hysteresis recovers within a constant times this."""


class Reaction(Struct, frozen=True):
    inner_band: tuple[float, float]
    growth_limit: float
    """Γ₊."""
    decay_limit: float
    """Γ₋."""
    shocks: list[ShockBound]


def reaction(theory: Theory, corridor: Levels, targets: list[int]) -> Reaction:
    low, high = corridor
    band = inner_band(corridor)
    fork, terminate = theory.ages.span("fork"), theory.ages.span("terminate")
    eligible = theory.margins.most_eligible
    # Eligibility falls with the population, so each maximum lies at the lowest level in its range.
    growth = fork.cap * eligible(fork.first_age)(1)
    # Λ, not D: tokens that a shock has just placed have not yet been thinned near the traps.
    decay = theory.walk.pressure + terminate.cap * eligible(terminate.first_age)(high + 1)
    hardest_decay = max(terminate.cap, float(theory.walk.trap_probabilities.max()))
    hardest_decay += (1 - hardest_decay) * _worst_loss(theory)
    shocks = []
    for target in sorted(set(targets)):
        if target < band[0]:
            margin = float(
                theory.margins.viability[Regime.LOW].over(_levels(1, max(1, low - 1))).min()
            )
            steps = [_steps_up(target, band[0], rate) for rate in (growth, fork.cap, margin)]
        else:
            margin = float(
                theory.margins.safety[Regime.HIGH]
                .over(_levels(high + 1, max(high + 1, target)))
                .min()
            )
            steps = [_steps_down(target, band[1], rate) for rate in (decay, hardest_decay, margin)]
        shocks.append(ShockBound(target, *steps))
    return Reaction(band, growth, decay, shocks)


def _worst_loss(theory: Theory) -> float:
    """Return the highest chance that a step is lost. In a bad spell, every move over a link is."""
    walk, has_spells = theory.walk, "burst_steps" in theory.model.graph.links
    is_all = has_spells and not theory.model.confirms
    return 1 - walk.laziness if is_all else float(walk.move_losses.max())


def _levels(first: int, last: int) -> list[int]:
    """Return the populations from `first` to `last`, thinned evenly to at most 2,000."""
    return sorted(
        set(np.linspace(first, last, min(last - first + 1, 2000)).round().astype(int).tolist())
    )


def _steps_up(start: int, edge: float, rate: float) -> float | None:
    regeneration, start = int(start == 0), max(1, start)
    if start >= edge:
        return regeneration
    return regeneration + math.log(edge / start) / math.log1p(rate) if rate > 1e-300 else None


def _steps_down(start: int, edge: float, rate: float) -> float | None:
    if start <= edge or rate >= 1:
        return 0.0
    return math.log(start / edge) / -math.log1p(-rate) if rate > 1e-300 else None
