"""The `[stress]` table: the faults from which `srrw stress` may make its schedules."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta

from node_daemon.core.effects import FloodRate, Milliseconds
from srrw.model.faults.kinds import KINDS, Nodes
from srrw.model.fields import Level, Population, Steps, TomlTable

if TYPE_CHECKING:
    Kind = str
else:
    Kind = Literal[*KINDS]


class FaultBudget(TomlTable, frozen=True, kw_only=True):
    kinds: Annotated[tuple[Kind, ...], Meta(min_length=1)] | None = None
    max_faults: Annotated[int, Meta(ge=1, le=100)] = 3
    max_nodes: Annotated[int, Meta(ge=1, le=1000)] = 2
    """Of one fault, or for a fault of links, its edges."""
    max_steps: Steps = 50
    nodes: Nodes | None = None
    max_probability: Annotated[float, Meta(gt=0, le=1)] = 1.0
    min_shock: Population = 1
    max_shock: Level | None = None
    max_delay_ms: Milliseconds | None = None
    max_rate: Annotated[float, Meta(gt=1, le=100)] = 4.0
    max_hosts: Annotated[int, Meta(ge=1, le=1000)] = 1
    max_runs: Annotated[int, Meta(ge=1, le=10_000_000)] | None = None
    max_tokens_per_step: FloodRate | None = None
    forged: bool | None = None
    policies: Annotated[tuple[dict[str, Any], ...], Meta(min_length=1, max_length=100)] | None = (
        None
    )

    def __post_init__(self) -> None:
        if self.max_shock is not None and self.min_shock > self.max_shock:
            raise ValueError(f"min_shock ({self.min_shock}) is above max_shock; lower it")
        if self.max_delay_ms == 0:
            raise ValueError("max_delay_ms = 0 allows no delay; raise it, or leave out that kind")
