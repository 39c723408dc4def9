"""What a policy is given and what it must answer. Users' own policies see the same."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller_policies.odds import Odds, Regime

MAX_NOTE_BYTES = 256


class Place(NamedTuple):
    """All that a node knows of the graph."""

    name: str
    neighbours: tuple[str, ...]
    stationary: float
    """π(u): the share of all visits that come to this node."""


@dataclass(slots=True)
class Arrival:
    """A token at a node that is no trap."""

    age: int
    time: float
    """Steps, or slots, since the node started."""
    token: int
    sender: str | None
    """The neighbour that it came from; None after a lazy stay, or if it is new."""
    regime: Regime
    draw: float
    """Uniform in [0, 1), from the seed. Below `fork` the token forks; next comes `terminate`."""
    note: bytes
    """Travels with the token, and with its copy. A policy may set it."""


class Controller(Protocol):
    """One node's policy at work. A method `sent(token, to)`, if it has one, hears of moves."""

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        """The probabilities to fork and to terminate."""


class Settings(Struct, frozen=True, forbid_unknown_fields=True, tag_field="name"):
    """A policy as it stands in a node's config."""

    @property
    def title(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def needs_regime(self) -> bool:
        """Whether it listens to the monitor."""
        return False


class Stateless(Settings, frozen=True):
    """A table policy, which is its own controller."""

    def start(self, place: Place) -> Controller:
        return self

    def decide(self, arrival: Arrival) -> Odds:
        return self.odds(arrival.age, arrival.regime)

    def odds(self, age: int, regime: Regime) -> Odds:
        raise NotImplementedError

    def thresholds(self) -> set[int]:
        """The ages at which the odds may change."""
        raise NotImplementedError
