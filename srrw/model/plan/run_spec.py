"""What a run is judged by. The event log opens with it, so a check needs no graph and no theory."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

from msgspec import Struct

from controller_policies import Regime
from node_daemon.config import PaceRule
from node_daemon.core.clocks.ages import slot_seconds
from srrw.model.plan.guarantee import Basis, CorridorSource, Guarantee


class Predictions(Struct, frozen=True, kw_only=True):
    """What the exact method expects, to set beside what a run shows."""

    levels: list[int]
    drift: list[float]
    """E[Z_{t+1} − Z_t] at each level."""
    fork_bound: list[float]
    """q R(z, A_ub) at each level."""
    absorption_pressure: float
    shares: dict[int, float]
    """The forecast."""
    recovery_bounds: dict[int, tuple[float | None, float | None]]
    """By a shock's target: the least steps at stationary rates, and the least in any case."""

    def at(self, values: list[float], population: int) -> float:
        right = min(bisect_left(self.levels, population), len(self.levels) - 1)
        if right == 0 or self.levels[right] <= population:
            return values[right]
        share = (self.levels[right] - population) / (self.levels[right] - self.levels[right - 1])
        return values[right] + share * (values[right - 1] - values[right])


class RunSpec(Struct, frozen=True, kw_only=True):
    scenario: str
    seed: int
    steps: int
    warmup: int | None
    corridor: tuple[int, int] | None
    certified: bool = False
    certified_by: tuple[Basis, ...] = ()
    corridor_source: CorridorSource | None = None
    guarantee: Guarantee | None = None
    simulated_mean: float | None = None
    viable_alone: bool = True
    """Whether the policy makes a single token grow, or has no theory to say that it does not."""
    regenerate: bool
    creates: bool = False
    """Whether the policy is known to create tokens at idle nodes."""
    max_population: int
    expected_share: float
    """The pass mark for the counted steps, which leave out recoveries."""
    expected_share_inside: float | None = None
    """The pass mark for all steps after the warm-up. Older logs have none."""
    settling_window: int | None = None
    """None without a corridor, and in older logs. A recovery then ends at its first step inside."""
    recover_within_steps: int | None
    """None if the forecast sees no way back. Then recoveries count like all other steps."""
    recovery_follows_pace: bool = False
    """Whether that limit counts steps at the measured pace, and not slots."""
    allowed_handler_failures: float = 0.0
    """As a share of all visits."""
    forecast_mean: float | None = None
    predictions: Predictions | None = None
    switch: tuple[int, int] | None
    """Where the monitor changes the regime, if the policy listens to one."""
    slot_ms: float | None
    """None in lockstep."""
    graph_notes: tuple[str, ...] = ()
    """What was changed or assumed in reading the graph."""
    patience_slots: float = 0.0
    """How long a free-running token may be silent before it counts as lost."""
    pace: PaceRule | None = None
    """None in lockstep, and in logs from before the pace was measured."""
    network_keys: tuple[str, ...] = ()
    """The keys of `[timing]` that only a simulation of free mode obeys."""
    link_keys: tuple[str, ...] = ()
    """The keys of `[links]` that only free mode obeys."""
    has_lossy_links: bool = False
    worse_links: dict[str, tuple[str, ...]] = {}
    """By sender. On a real network, what vanishes on these says nothing against its receiver."""
    regime_lifetimes: dict[Regime, float] = {}
    """In steps, at the node where each is shortest."""
    policy: dict[str, Any] | None = None
    """Its name and its parameters, with their defaults."""
    nodes: int = 0
    """How many the graph has. It is 0 in logs without presences, in which no suspect is named."""
    nodes_asleep: tuple[str, ...] | None = None
    """Those that rest through the last tenth of the run. None unless a trace lets nodes rest."""
    adversary_kind: str | None = None

    @property
    def window(self) -> int:
        return self.settling_window or 1

    @property
    def ends_at_zero(self) -> bool:
        return not (self.regenerate or self.creates)

    @property
    def slot_s(self) -> float:
        return slot_seconds(self.slot_ms)

    def count_stranded(self, positions: Iterable[str]) -> int:
        """Count the tokens that ended at a node which does not wake again."""
        asleep = set(self.nodes_asleep or ())
        return sum(node in asleep for node in positions) if asleep else 0

    def inside(self, population: int) -> bool:
        return self.corridor is not None and self.corridor[0] <= population <= self.corridor[1]
