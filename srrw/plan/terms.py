"""What a run is judged by. The event log opens with it, so a check needs no graph and no theory."""

from msgspec import Struct


class Terms(Struct, frozen=True, kw_only=True):
    scenario: str
    seed: int
    steps: int
    warmup: int | None
    corridor: tuple[int, int] | None
    certified: bool
    viable_alone: bool
    """Whether the policy makes a single token grow."""
    regenerate: bool
    max_population: int
    expected_share: float
    recover_within_steps: int | None
    """None if the forecast sees no way back. Then no step is excused as a recovery."""
    forecast_mean: float | None
    switch: tuple[int, int] | None
    """Where the monitor changes the regime, if the policy listens to one."""
    slot_ms: float | None
    """None in lockstep."""
    patience_slots: float = 0.0
    """How long a free-running token may be silent before it counts as lost."""

    def inside(self, population: int) -> bool:
        return self.corridor is not None and self.corridor[0] <= population <= self.corridor[1]
