"""The kinds of value in a scenario, with their limits."""

from typing import Annotated

from msgspec import Meta, Struct

MAX_STEPS = 1_000_000_000
MAX_POPULATION = 1_000_000
DEFAULT_SHARE_INSIDE = 2 / 3

NodeName = str | int
Step = Annotated[int, Meta(ge=0, le=MAX_STEPS)]
Steps = Annotated[int, Meta(ge=1, le=MAX_STEPS)]
MeanSteps = Annotated[float, Meta(ge=1, le=MAX_STEPS)]
Population = Annotated[int, Meta(ge=0, le=MAX_POPULATION)]
Level = Annotated[int, Meta(ge=1, le=MAX_POPULATION)]
OpenShare = Annotated[float, Meta(gt=0, lt=1)]

TWO = Meta(min_length=2, max_length=2)
"""For a pair in a union with a bounded number. With `tuple[a, b]` there, msgspec 0.23 crashes."""


class TomlTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base class of a scenario's TOML tables, which refuse unknown keys."""


def inner_band(corridor: tuple[int, int]) -> tuple[float, float]:
    """Return Z⁻ and Z⁺, the levels a quarter of the corridor's width inside its edges."""
    low, high = corridor
    return low + (high - low) / 4, high - (high - low) / 4
