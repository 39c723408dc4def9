"""What `srrw certify` gives. docs/theory.md explains each key."""

from typing import Literal

import numpy as np
from msgspec import Struct

from srrw.model.graphs.graph import Floats
from srrw.model.plan.guarantee import Basis, CorridorSource, Guarantee, Simulated
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import Method
from srrw.model.theory.recovery import Reaction


class Level(Struct, frozen=True):
    z: int
    eligibility: float
    viability_margin: float
    safety_margin: float
    error: float
    """Of the margins, if tails were sampled."""


class Forecast(Struct, frozen=True):
    mean: float
    sd: float
    in_corridor: float | None
    mean_error: float
    spatial_mean: float | None
    """The mean when each node may see its own density of tokens."""


class Envelope(Struct, frozen=True):
    recovery_scale: float | None
    """λ_r, the least c₋."""
    c_minus: dict[str, float | None]
    c_plus: dict[str, float | None]


class Obstructions(Struct, frozen=True):
    """The first populations at which the bounds alone rule the corridor out."""

    not_viable_at: int | None
    not_safe_at: int | None


class Cost(Struct, frozen=True):
    fork_cap: float
    least_fork_cap: float | None
    """Below this cap not even one token is viable. Above 1, these fork ages cannot work."""
    least_fork_cap_for_corridor: float | None
    ratio: float | None
    """The bound on forks under the forecast, over the death rate. Survival needs at least 1."""
    stationary_ratio: float | None
    """The same, over the absorption pressure."""


class MeasuredDrift(Struct, frozen=True):
    z: int
    steps: int
    mean: float
    standard_error: float | None
    predicted: None = None
    error: None = None
    """These two keep the row like one of a summary's `drift`."""


class Extinction(Struct, frozen=True):
    within_steps: int
    probability: float
    low: float
    high: float
    method: Literal["splitting", "counting", "exact"]
    repeats: int
    """Independent estimates, or with `counting`, runs."""


class PlacementCertificate(Struct, frozen=True):
    nodes: list[str]
    probability: float
    certified: bool
    certified_by: list[Basis]
    guarantee: Guarantee | None
    simulated: Simulated | None
    death_rate: float | None


class Placements(Struct, frozen=True):
    """The worst places that were found for an adversary's traps."""

    method: Literal["all", "search"]
    tried: int
    total: int | None
    """None above 10¹⁵."""
    viability: PlacementCertificate
    safety: PlacementCertificate
    none: PlacementCertificate
    kind: str = "trap"


class Certificate(Struct, frozen=True, kw_only=True):
    corridor: Levels | None
    """None if the scenario asks for one that does not exist."""
    corridor_source: CorridorSource
    certified: bool
    certified_by: list[Basis]
    reasons: list[str]
    warnings: list[str]
    notes: list[str]
    """What was changed or assumed in reading the graph."""
    faults: Literal["left_out", "included"] | None = None
    """None if the scenario has none."""
    guarantee: Guarantee | None = None
    simulated: Simulated | None = None
    extinction: Extinction | None = None
    adversary: Placements | None = None
    """With one, the other keys are those of the weakest of these placements."""
    method: Method | Literal["measured"]
    assumptions: str
    # Only for a graph that does not change, as is `stationary`.
    absorption_pressure: float | None = None
    death_rate: float | None = None
    spectral_gap: float | None = None
    # Only for a policy without margins: its drift in the pilot runs, and their steps in all.
    measured_drift: list[MeasuredDrift] = []
    steps: int | None = None
    # Only for a policy that is a table of age and regime.
    margins_hold: bool | None = None
    """What the method says by itself, whatever simulation shows."""
    mixing_time: int | None = None
    block_length: int | None = None
    sampled_nodes: int | None = None
    forecast: Forecast | None = None
    obstructions: Obstructions | None = None
    cost: Cost | None = None
    recovery: Reaction | None = None
    levels: list[Level] = []
    envelope: Envelope | None = None
    stationary: dict[str, float] = {}

    def column(self, name: str) -> Floats:
        """Return one field of `levels` as an array."""
        return np.array([getattr(level, name) for level in self.levels])
