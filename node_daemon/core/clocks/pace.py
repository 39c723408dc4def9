"""The length of a step, measured from the tokens with no common clock. All times are in slots.

1. A token carries its number of moves, and the total time for which nodes meant to hold it.
2. A node that sees it again takes the added holding time from the time that has passed, and divides
   by the added moves. That is the latency of a move, with any lateness of the nodes' timers.
3. Nodes smooth this, and tokens carry the estimate from node to node.
4. A step lasts the longer of a slot and the latency. A token that stays is held for a step, and one
   that moves for a step less the latency, so both take a step.
5. A node that holds a token well past its time has stalled. Its tokens made no steps meanwhile, so
   the time since its last visit counts as one step. For other stalls, see `stalls.py`.

Ages count steps. So a slow network runs the stepped model slowly, and does not add tokens to it.
"""

from typing import Annotated

from msgspec import Meta, Struct

MAX_LATENCY_SLOTS = 100_000.0
MAX_REMEMBERED_TOKENS = 256

SAMPLE_WEIGHT, OWN_WEIGHT = 0.2, 0.7
"""The weights of a new measurement, and of the node's estimate against the one that it is told."""

HALF_LIFE_STEPS = 10
"""A node's own estimate loses weight while it has no visit, since the network may have changed."""

MAX_GROWTH = 4
"""A trip's latency counts as at most this many of the steps that the node knew when it began. So
neither an outage nor one token's odd claim sets the pace."""

MAX_EXCESS = 8
"""A step this many times longer than a trip shows to be needed is dropped at once."""

SHORT_TRIP_MOVES, LONG_WAIT_STEPS = 6, 50
"""Long trips tell of the past, so they count only at a node that has long had no short one."""

STALL_STEPS = 0.5
"""A token held this much too long shows a stall. From here on, an age of 1 would round to 2."""

TICKS = 1 << 32
"""Ticks wrap round, so no token can set a time from which the logical clock cannot go on."""

EXCUSED_MOVES = 2
"""So many late moves in a row are put down to stalls."""

Seconds = Annotated[float, Meta(ge=-1e12, le=1e12)]
Latency = Annotated[float, Meta(ge=0, le=MAX_LATENCY_SLOTS)]
_Count = Annotated[int, Meta(ge=0, le=2**53)]


class Journey(Struct, frozen=True, array_like=True, gc=False):
    """What a token carries for the pace."""

    since: _Count
    """The visit at which the counts began. A node that keeps no pace drops them."""
    moves: _Count = 0
    held: Annotated[float, Meta(ge=0, le=1e18)] = 0.0
    latency: Latency | None = None


class Stamp(Struct, frozen=True, array_like=True, gc=False):
    """What a token carries for `stalls.py`."""

    tick: Annotated[float, Meta(ge=0, lt=TICKS)]
    leaves: Seconds
    """When it is to leave its node, by that node's monotonic clock."""
    late_moves: Annotated[int, Meta(ge=0, le=EXCUSED_MOVES)] = 0


class _Arrival(Struct, gc=False):
    time: float
    journey: Journey
    limit: float


class Pace:
    """A node's pace is its estimate of how long a step takes.

    Unless it `measures`, a step is a slot and tokens carry nothing.
    """

    def __init__(self, *, measures: bool) -> None:
        self.latency: float | None = None
        self.step = 1.0
        self.steps = 0.0
        """Up to the last visit."""
        self._measures = measures
        self._arrivals: dict[int, _Arrival] = {}
        self._time = 0.0
        self._short_trip_steps = 0.0
        self._samples = 0

    def arrive(
        self, token: int, number: int, journey: Journey | None, time: float
    ) -> Journey | None:
        """Learn from a token that has moved here or is new, and return its journey."""
        if not self._measures:
            return None
        journey = journey or Journey(since=number)
        if journey.latency is not None:
            idle = time - self._time  # A network that slowed down meanwhile would show in this.
            own = OWN_WEIGHT * 0.5 ** (idle / self.step / HALF_LIFE_STEPS)
            self._blend(min(journey.latency, max(MAX_GROWTH * self.step, idle)), 1 - own)
        if earlier := self._arrivals.pop(token, None):
            self._time_trip(earlier, journey, time)
        limit = MAX_LATENCY_SLOTS if self.latency is None else MAX_GROWTH * self.step
        self._arrivals[token] = _Arrival(time, journey, min(limit, MAX_LATENCY_SLOTS))
        if len(self._arrivals) > MAX_REMEMBERED_TOKENS:
            del self._arrivals[next(iter(self._arrivals))]
        return journey

    def notice_stall(self, due: float, time: float) -> None:
        """Count the time since the last visit as at most one step, if the node has stalled.

        `due` is when a token that the node still holds was to leave.
        """
        if self._measures and time - due > STALL_STEPS * self.step:
            self._time = max(self._time, time - self.step)

    def leave_out(self, slots: float, time: float) -> None:
        """Leave so many slots since the last visit out of the count of steps."""
        self._time = min(self._time + slots, time)

    def since_visit(self, time: float) -> float:
        """Return the steps since the last visit, at the pace that is known now."""
        return (time - self._time) / self.step

    def visit(self, time: float, counted: float | None = None) -> float:
        """Record a visit, and return the steps so far. A stall leaves fewer to be `counted`."""
        self.steps += self.since_visit(time) if counted is None else counted
        self._time = time
        return self.steps

    def hold(self, journey: Journey | None, *, moves: bool) -> tuple[float, Journey | None]:
        """Return how long to hold a token after its visit, and its journey after that."""
        hold = self.step - (self.latency or 0.0) * moves
        if journey is None:
            return hold, None
        # A first estimate has no limit and may be an outage, so a young token's holds only double.
        hold = min(hold, MAX_GROWTH + journey.held)
        return hold, Journey(
            journey.since, journey.moves + moves, journey.held + hold, self.latency
        )

    def _time_trip(self, earlier: _Arrival, journey: Journey, time: float) -> None:
        moves = journey.moves - earlier.journey.moves
        if journey.since != earlier.journey.since or moves < 1:
            return
        if moves <= SHORT_TRIP_MOVES:
            self._short_trip_steps = self.steps
        elif self.latency is not None and self.steps < self._short_trip_steps + LONG_WAIT_STEPS:
            return
        latency = (time - earlier.time - (journey.held - earlier.journey.held)) / moves
        latency = min(max(latency, 0.0), earlier.limit)
        is_refuted = MAX_EXCESS * max(latency, 1.0) < self.step
        self._samples += 1
        # The first estimates of all nodes stem from a few early trips, which a slow start may have
        # delayed. So a node's first measurements weigh more, the n-th in proportion to n.
        self._blend(latency, 1.0 if is_refuted else max(SAMPLE_WEIGHT, 2 / (self._samples + 1)))

    def _blend(self, latency: float, weight: float) -> None:
        own = latency if self.latency is None else self.latency
        self.latency = own + weight * (latency - own)
        self.step = max(1.0, self.latency)
