"""What a policy is given and what it must answer. Users' own policies see the same."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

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
    """A token's visit to a node. Traps never call their policy."""

    age: int
    time: float
    """Steps, or slots, since the node started."""
    token: int
    sender: str | None
    """The neighbour that it came from; None after a lazy stay, or if it is new."""
    regime: Regime
    draw: float
    """Uniform in [0, 1), from the seed. The token forks if this is below `fork`, and else is
    terminated if it is below `fork + terminate`."""
    note: bytes
    """Travels with the token, and with its copy. A policy may set it."""


class Idle(NamedTuple):
    """A step in which a node that is no trap has had no visit."""

    age: int
    """The steps since its last visit, this one included."""
    time: float
    regime: Regime
    draw: float
    """Uniform in [0, 1), from the seed. A token is created if this is below the probability."""


class Controller(Protocol):
    """One node's running policy. Its class may have two more methods.

    `sent(token, to)` is called as a token leaves. `on_idle(idle)` gives the probability to create a
    token, which makes its first visit here in the next step.
    """

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        """Return the probabilities to fork and to terminate."""


class Lookback(NamedTuple):
    """How far a policy looks back. A shorter run has not seen all of it at work."""

    delay: int = 0
    """The age at which it first acts."""
    horizon: float = 0
    """The longest age that it tells from others, or the steps over which it averages."""
    rates: tuple[float, ...] = ()
    """The chances or gains by which it changes something in one step."""
    crossings: int = 0
    returns: int = 0
    """The crossings of each edge, and the returns to each node, from which it learns."""
    tokens: float = 1
    """The population that it expects to make those."""


class Settings(Struct, frozen=True, forbid_unknown_fields=True, tag_field="name"):
    """A policy's parameters, as stored in a node's config. Its class declares its traits."""

    has_memory: ClassVar[bool] = True
    """Whether a node may remember more than its age and its rate of visits."""
    is_translated: ClassVar[bool] = False
    """Whether its controller is a `@compiled` class."""
    idles: ClassVar[bool] = False
    """Whether its controller has `on_idle`. Of a user's policy, these two say nothing."""

    @property
    def title(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def needs_regime(self) -> bool:
        """Say whether the policy needs the monitor to publish the regime."""
        return False

    @property
    def creates(self) -> bool:
        """Say whether an idle node may create a token."""
        return False

    @property
    def first_idle_age(self) -> int:
        """Return the lowest age at which `on_idle` is called."""
        return 1

    @property
    def lookback(self) -> Lookback:
        return Lookback()

    @property
    def worst_note(self) -> bytes:
        """Return the valid note that makes the most tokens, which a rogue node would forge."""
        return b""


class Stateless(Settings, frozen=True):
    """A table policy. It keeps no state, so the settings themselves serve as the controller."""

    has_memory: ClassVar = False

    @property
    def lookback(self) -> Lookback:
        return Lookback(horizon=max(self.thresholds(), default=0))

    def start(self, place: Place) -> Controller:
        return self

    def decide(self, arrival: Arrival) -> Odds:
        return self.odds(arrival.age, arrival.regime)

    def odds(self, age: int, regime: Regime) -> Odds:
        raise NotImplementedError

    def thresholds(self) -> set[int]:
        """Return the ages at which the odds may change."""
        raise NotImplementedError
