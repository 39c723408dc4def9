"""What simulation adds to a certificate. The event log's header holds these, so no numpy here."""

from typing import Literal

from msgspec import Struct

Basis = Literal["margins", "simulation"]
Mode = Literal["lockstep", "free"]
CorridorSource = Literal["given", "margins", "forecast", "measured"]


class Guarantee(Struct, frozen=True):
    """Bounds from independent runs. Each holds with the chance `confidence`.

    They speak of the steps from `warmup` to `steps` of a run from the scenario's start.
    """

    confidence: float
    runs: int
    steps: int
    warmup: int
    in_corridor: float
    """A lower bound on the expected share of steps inside."""
    mean: tuple[float, float]
    """An interval for the expected mean population."""
    mean_ceiling: int
    """A bound needs a range, so a run whose mean is above this counts as this."""
    mode: Mode = "lockstep"
    """`free` if the runs were in virtual time, on the scenario's network. Steps are then slots."""
    traps: tuple[str, ...] | None = None
    trap_probability: float | None = None
    """Against an adversary: where its traps were in these runs, and how strong."""
    with_faults: bool = False
    """Whether the runs had the scenario's faults. Each run's share is then of the steps after its
    own warm-up, and `warmup` is the longest of those."""
    adversary_kind: str | None = None
    """With `flood` or `policy`, `traps` has the rogues, and the warm-up is as with faults."""


class Simulated(Struct, frozen=True):
    """Estimates from the guarantee's runs, or from the pilot runs if there is no guarantee."""

    mean: float
    standard_error: float
    sd: float
    in_corridor: float
