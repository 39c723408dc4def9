"""The rule of a visit. The daemons of both timings call it, and the simulators restate it.

1. A visit has exactly one outcome. At a trap: death or pass. Elsewhere: fork, terminate or pass,
   with the odds that the policy gives for the node's age and the regime. A token that the operator
   has put there is not terminated before the handler has had it.
2. The token, if it survives, and its copy, if it has one, each take their own lazy step, as
   `neighbours.py` says.
3. The link may lose a step along an edge, and faults in force may drop, duplicate or delay it.
   With confirmed hand-overs, a step that is lost, dropped or leads to an absent node is a stay.
4. In a step with no visit, a node that is no trap creates a token with the probability that its
   policy's `on_idle` gives. Most policies have none, and then nothing happens between visits.
5. At a node that rests, a token only waits. That is reported like a visit, but is none.
6. A token that the node's guard refuses ends before its visit, and changes no age.

Nothing here reads a clock or does I/O, and the only state is the policy's own. The caller keeps
track of the age.
"""

import enum
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Protocol

from msgspec import Meta, Struct

from controller_policies import Arrival, Idle, Regime
from node_daemon.config import Rules
from node_daemon.core.checked_policy import Policies
from node_daemon.core.clocks.pace import Journey, Stamp
from node_daemon.core.effects import Delay, Drop, Duplicate, Effect, Trap
from node_daemon.core.moves.guard import Guard
from node_daemon.core.moves.links import BY_LINK, Links
from node_daemon.core.moves.neighbours import ANY_MOMENT, Moment, Neighbours, Rests
from node_daemon.core.randomness import (
    Origin,
    Purpose,
    derive,
    origin_of,
    run_key,
    token_id,
    uniform,
)

TokenId = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, Meta(ge=0, le=2**53)]

MAX_MEASURED_NAMES, MAX_MEASURED_NAME_LENGTH = 64, 64
MeasuredName = Annotated[str, Meta(max_length=MAX_MEASURED_NAME_LENGTH)]


class Outcome(enum.StrEnum):
    PASS = "pass"
    FORK = "fork"
    TERMINATION = "termination"
    DEATH = "death"
    WAIT = "wait"


class Move(Struct, array_like=True, omit_defaults=True, gc=False):
    """Where a token makes its next visit, and what link faults do to its message."""

    token: TokenId
    to: str
    dropped_by: int | None = None
    duplicates: int = 0
    delay_ms: float = 0.0


class Visit(Struct, frozen=True, array_like=True, gc=False):
    """The report of one visit.

    `number` counts a token's visits, and a copy goes on from its parent's count. In lockstep a new
    token starts from the step of its birth, so there the number is the step.
    """

    node: str
    token: TokenId
    number: Count
    age: Count
    outcome: Outcome
    moves: tuple[Move, ...]

    @property
    def follows_creation(self) -> bool:
        """Say whether an idle free-running node has just made the token. A copy starts later."""
        return self.number == 0 and origin_of(self.token) is Origin.FORK


class Walker(NamedTuple):
    """A token inside a node, with its sender, its note and its payload."""

    token: int
    number: int
    """The number of the visit that it is about to make."""
    sender: str | None = None
    note: bytes = b""
    payload: Any = b""
    """Opaque here. `Work` takes it and returns the next payload, or a task that will yield it."""
    journey: Journey | None = None
    fallback_note: bytes = b""
    confirm: bool = False
    stamp: Stamp | None = None
    due: float | None = None
    """These five are for free mode. A visit leaves them out of the tokens that go on."""


class Carried(Struct, frozen=True, array_like=True, gc=False):
    """What became of a payload at one visit."""

    node: str
    token: TokenId
    number: Count
    sent_bytes: Count
    """Of the token and its copy, as far as they leave the node."""
    measured: Annotated[dict[MeasuredName, float], Meta(max_length=MAX_MEASURED_NAMES)]


class Work(Protocol):
    """This is all that a node does with payloads. `runtime/payloads.py` implements it."""

    def new_payload(self, token: int) -> bytes:
        """Return the payload with which a token starts here, unless it is a fork's copy."""

    def is_put(self, token: int) -> bool:
        """Say whether the operator has put this token here, and the handler has not had it yet."""

    def __call__(self, payload: Any, token: int, number: int) -> Any:
        """Return the token's next payload, or a task that will yield it."""

    def account(self, token: int, number: int, payload: Any, messages: int) -> None:
        """Record that the visit sends this payload in so many messages."""

    def size(self, payload: Any) -> int | None:
        """Return the payload's bytes, or None while the handler is still running."""

    def drain(self) -> list[Carried]:
        """Hand over the records of the visits whose payloads have become ready."""

    def drain_failures(self) -> list[tuple[int, int]]:
        """Hand over the token and the number of each visit whose call has failed."""

    def keep(self, name: str, payload: Any, *, replaces: bool = False) -> None:
        """Save the payload for the run's folder. By default, the first of a name stays."""


class Node:
    def __init__(self, rules: Rules, run: int = 0, work: Work | None = None) -> None:
        self.name = rules.name
        self.key = run_key(rules.seed, run)
        self._rules = rules
        self._work = work
        self.neighbours = Neighbours(rules)
        self.rests, self.links = Rests.of(rules), Links.of(rules)
        self.restart()

    def restart(self) -> None:
        self._policies, self.guard = Policies(self._rules), Guard.of(self._rules)

    def first_idle_age(self, effects: Sequence[Effect]) -> int | None:
        return self._policies.under(effects).first_idle_age

    def visit(
        self,
        walker: Walker,
        age: int,
        time: float,
        regime: Regime,
        effects: Sequence[Effect] = (),
        moment: Moment = ANY_MOMENT,
    ) -> tuple[Visit, list[Walker]]:
        """Make a visit, and return its report and the tokens that go on, one for each move."""
        token, number, _, note, payload = walker[:5]
        draw = uniform(self.key, token, number, Purpose.OUTCOME)
        policy = self._policies.under(effects) if effects else self._policies.own
        if (death_probability := self.trap_probability(effects)) is not None:
            outcome = Outcome.DEATH if draw < death_probability else Outcome.PASS
        else:
            arrival = Arrival(age, time, token, walker.sender, regime, draw, note)
            fork, terminate = policy.decide(arrival)
            outcome = (
                Outcome.FORK
                if draw < fork
                else Outcome.TERMINATION
                if draw < fork + terminate
                else Outcome.PASS
            )
            note = arrival.note
            if self._work and (outcome is not Outcome.TERMINATION or self._work.is_put(token)):
                outcome = Outcome.FORK if outcome is Outcome.FORK else Outcome.PASS
                payload = self._work(payload, token, number)

        going_on = [token] if outcome is Outcome.PASS else []
        if outcome is Outcome.FORK:
            going_on = [token, token_id(self.key, token, number, Origin.FORK)]
        moves, leaving = [], []
        for one in going_on:
            moves.append(move := self._step(one, number, effects, moment))
            stays = move.to == self.name
            leaving.append(
                Walker(move.token, number + 1, None if stays else self.name, note, payload)
            )
            if not stays and death_probability is None:
                policy.sent(move.token, move.to, time)
        if self._work and moves:
            messages = sum(move.to != self.name and move.dropped_by is None for move in moves)
            self._work.account(token, number, payload, messages)
        return Visit(self.name, token, number, age, outcome, tuple(moves)), leaving

    def new_walker(self, token: int, number: int) -> Walker:
        return Walker(token, number, payload=self._work.new_payload(token) if self._work else b"")

    def is_resting(self, step: int) -> bool:
        return self.rests is not None and self.rests.at(step)

    def keep_waiting(self, walker: Walker) -> tuple[Visit, list[Walker]]:
        """Let a token wait at a resting node, in place of a visit. The result is like `visit`'s."""
        token, number = walker.token, walker.number
        waits = Visit(self.name, token, number, 0, Outcome.WAIT, (Move(token, self.name),))
        return waits, [walker._replace(number=number + 1, sender=None, journey=None)]

    def creates(self, idle: Idle, effects: Sequence[Effect]) -> bool:
        policy = self._policies.under(effects)
        if policy.first_idle_age is None or idle.age < policy.first_idle_age:
            return False
        return self.trap_probability(effects) is None and policy.creates(idle)

    def trap_probability(self, effects: Sequence[Effect]) -> float | None:
        return trap_probability(self._rules, effects) if effects else self._rules.trap_probability

    def _step(self, token: int, number: int, effects: Sequence[Effect], moment: Moment) -> Move:
        move = Move(token, self.neighbours.destination(self.key, token, number, moment))
        if move.to != self.name:
            if self.links and self.links.loses(self.key, token, number, move.to, moment):
                move.dropped_by = BY_LINK
            for effect in effects:
                disturb(move, self.key, number, effect)
            if self._rules.handover:
                if moment.defers_drops and move.dropped_by != BY_LINK:
                    move.dropped_by = None
                if move.dropped_by is not None or move.to in moment.absent:
                    return Move(token, self.name)
        return move


def trap_probability(rules: Rules, effects: Sequence[Effect]) -> float | None:
    """Return ζ, or None if the node is not a trap. The latest trap fault overrides the config."""
    trap = _latest_trap(effects)
    return trap.probability if trap else rules.trap_probability


def silent_trap(effects: Sequence[Effect]) -> Trap | None:
    """Return the fault under which a node reports no token that dies at it, or None."""
    trap = _latest_trap(effects)
    return trap if trap and trap.silent else None


def _latest_trap(effects: Sequence[Effect]) -> Trap | None:
    return next((effect for effect in reversed(effects) if isinstance(effect, Trap)), None)


def disturb(move: Move, key: int, number: int, effect: Effect) -> None:
    if not isinstance(effect, Drop | Duplicate | Delay) or not effect.covers(move.to):
        return

    def draw(purpose: Purpose) -> float:
        # Each fault has a key of its own, so overlapping faults strike independently.
        return uniform(derive(key, effect.fault), move.token, number, purpose)

    match effect:
        case Drop() if move.dropped_by is None and draw(Purpose.DROP) < effect.probability:
            move.dropped_by = effect.fault
        case Duplicate() if draw(Purpose.DUPLICATE) < effect.probability:
            move.duplicates += 1
        case Delay():
            jitter_ms = effect.jitter_ms * (2 * draw(Purpose.DELAY) - 1)
            move.delay_ms += max(0.0, effect.delay_ms + jitter_ms)
