"""The types that all policies share: ages, probabilities and regimes."""

import enum
from typing import Annotated, NamedTuple

import msgspec

Probability = Annotated[float, msgspec.Meta(ge=0, le=1)]
Age = Annotated[int, msgspec.Meta(ge=0, le=1_000_000)]

ByAge = tuple[tuple[Age, Probability], ...]
"""A step function: (from this age on, this probability), ages rising. It is 0 before the first."""


class Regime(enum.StrEnum):
    """Where the population stands against a controller's two switching levels."""

    LOW = "low"
    IN = "in"
    HIGH = "high"

    @classmethod
    def of(cls, population: float, low: float, high: float) -> "Regime":
        if population < low:
            return cls.LOW
        return cls.HIGH if population > high else cls.IN


class Odds(NamedTuple):
    """The probabilities of two exclusive outcomes of a visit. If neither occurs, it is a pass."""

    fork: float = 0.0
    terminate: float = 0.0


def at_age(steps: ByAge, age: int) -> float:
    for from_age, probability in reversed(steps):
        if age >= from_age:
            return probability
    return 0.0
