"""The bodies of the messages that nodes send and receive. docs/protocol.md has the topics."""

import operator
from secrets import token_hex
from typing import Annotated

from msgspec import Meta, Raw, Struct, field
from msgspec.structs import astuple

from controller_policies import Regime
from node_daemon.config import DEFAULT_PAYLOAD_BYTES, Positive
from node_daemon.core.clocks.pace import Journey, Latency, Seconds, Stamp
from node_daemon.core.effects import Effect, Note
from node_daemon.core.moves.flood import Invented
from node_daemon.core.node import (
    MAX_MEASURED_NAMES,
    Carried,
    Count,
    MeasuredName,
    Outcome,
    TokenId,
    Visit,
    Walker,
)
from node_daemon.core.randomness import Origin, origin_of

MAX_TOKENS = 40_000
"""The most tokens that one message may name, and that one node will hold."""

CARRIED_PER_MESSAGE = 40
"""Each may have 20 kB of measurements."""

MAX_ERROR_CHARACTERS = 200

USUAL_OFFERS = ("insert", "cull", "crash", "trap", "clock", "drop", "duplicate", "delay")
"""The faults that a node carries out if it allows faults, and lists no `offers`."""

RULE_OFFERS = ("senders", "contacts", "on_absence", "links", "handover", "guard")
"""The optional keys of a node's rules."""

OFFERS = (*USUAL_OFFERS, "flood", "policy", *RULE_OFFERS, "peers")

Label = Annotated[str, Meta(max_length=255)]
ErrorText = Annotated[str, Meta(max_length=MAX_ERROR_CHARACTERS)]
TokenIds = Annotated[tuple[TokenId, ...], Meta(max_length=MAX_TOKENS)]
Handed = Annotated[tuple[tuple[TokenId, Count], ...], Meta(max_length=MAX_TOKENS)]
"""Tokens, each with the number of the visit that it was handed over for."""


class Token(Struct, frozen=True, omit_defaults=True, gc=False):
    """A token in transit. `visit` is the number of the visit that it is about to make."""

    token: TokenId
    visit: Count
    note: Note = b""
    payload: Annotated[bytes, Meta(max_length=DEFAULT_PAYLOAD_BYTES)] = b""
    journey: Journey | None = None
    fallback_note: Note = b""
    confirm: bool = False
    """Whether the sender keeps the token until it has a receipt."""
    stamp: Stamp | None = None
    due: Seconds | None = None
    """When its receipt will be overdue, by the receiver's clock."""

    @classmethod
    def of(cls, walker: Walker, payload: bytes) -> "Token":
        return cls(walker.token, walker.number, walker.note, payload, *walker[5:])

    def sent_by(self, sender: str | None) -> Walker:
        return Walker(self.token, self.visit, sender, *astuple(self)[2:])


class Receipt(Struct, frozen=True, omit_defaults=True, gc=False):
    """What one node tells a neighbour about hand-overs, or asks it."""

    taken: Handed = ()
    """These have just arrived."""
    asks: Handed | None = None
    """The neighbour is to answer, even if the list is empty, and say which of these it has had."""
    had: Handed = ()
    refused: Handed = ()
    """These have come after they were due, and make no visit."""
    clock: Seconds | None = None
    """The node's monotonic time. Only an answer has it."""


class Part(Struct, frozen=True):
    """The head of a message with a part of a large payload."""

    token: Token
    index: Count
    count: Count


class Traffic(Struct, array_like=True, gc=False):
    """A sender's message counts. They are totals since its boot, so a lost message loses none."""

    meter: Annotated[str, Meta(max_length=64)] = field(default_factory=lambda: token_hex(8))
    """A random id of this set of counts. A sender that restarts gets a new one."""
    published: Count = 0
    duplicates: Count = 0
    rejected: Count = 0
    handler_failures: Count = 0


class Measured(Struct, frozen=True, array_like=True):
    """The latest value that a node has recorded under one name."""

    value: float
    seconds_ago: float


class Presence(Struct, frozen=True, omit_defaults=True):
    online: bool
    boot: str
    """A random id that changes whenever the node restarts."""
    group: str | None = None
    """In lockstep, the group whose ticks reach the node."""
    traffic: Traffic | None = None
    allows_faults: bool = False
    handler_error: ErrorText | None = None
    """The first failure of the node's handler. The node announces itself again when it has one."""
    version: Label | None = None
    """Of the daemon. One that gives it answers a `RollCall`."""
    rules: Label | None = None
    """In free mode, the digest of its rules."""
    code: Label | None = None
    """The digest of the user's code that it has loaded, if its rules name any."""
    host: Label | None = None
    receipts: bool = False
    """Whether it gives receipts. A neighbour that does not is sent its tokens unconfirmed."""
    save_error: ErrorText | None = None
    """Why its latest save has failed."""
    measured: Annotated[dict[MeasuredName, Measured], Meta(max_length=MAX_MEASURED_NAMES)] = {}
    """Only in the answer to a roll call."""
    revision: Count | None = None
    """The number of its rules, if it takes new ones while it runs."""
    offers: Annotated[tuple[Label, ...], Meta(max_length=100)] | None = None
    """The faults that it can carry out, and the optional keys of a config that it obeys."""


class RollCall(Struct, frozen=True):
    """This asks every node for its presence, since a retained one may be stale or never come."""

    within_s: Annotated[float, Meta(ge=0, le=600)]
    """Each answers at a random time in this span, so that no queue at the broker overflows."""


class Order(Struct, frozen=True, omit_defaults=True):
    """One node's part in a lockstep step."""

    node: str
    expect: TokenIds = ()
    """Tokens to wait for, because MQTT keeps no order between publishers."""
    create: TokenIds = ()
    effects: tuple[Effect, ...] = ()
    started: Count = 0
    """The step at which the node last came back from a crash, with a fresh age and policy."""
    crash: bool = False
    """The node is to drop its connection and its state, until its next order."""
    idle: bool = False
    """The node has no visit, and is to say whether it creates a token."""
    absent: tuple[str, ...] = ()
    """Its neighbours that are down, if its rules ask."""
    invent: tuple[Invented, ...] = ()
    """The tokens of its floods, which it sends at once, for visits in this step."""


class Tick(Struct, frozen=True, omit_defaults=True):
    step: Count
    regime: Regime
    orders: tuple[Order, ...]
    again: bool = False
    """Asks the group to resend the tokens for this step, and its report of the step."""


class Done(Struct, frozen=True, omit_defaults=True):
    """A group's answer to a tick. A large one comes in several parts."""

    step: Count
    traffic: Traffic
    visits: tuple[Visit, ...]
    idle: tuple[tuple[str, bool], ...] = ()
    """For each idle order: the node, and whether it creates a token."""
    silent: tuple[tuple[str, Count], ...] = ()
    """For each silent trap that has finished the step: the node, and how many tokens it reports."""
    carried: tuple[Carried, ...] = ()
    """Of these visits."""
    refused: tuple[tuple[str, TokenId], ...] = ()
    """The tokens that guards have refused, each after its node."""


class EventCounts(Struct, array_like=True, gc=False):
    """Counts of a node's events, from which the monitor works out what missing reports held."""

    forks: Count = 0
    regenerations: Count = 0
    deaths: Count = 0
    terminations: Count = 0
    removed: Count = 0

    @classmethod
    def of(cls, visits: tuple[Visit, ...], removed: tuple[int, ...]) -> "EventCounts":
        events = cls(removed=len(removed))
        for visit in visits:
            if visit.outcome is not Outcome.PASS:
                events.forks += visit.outcome is Outcome.FORK
                events.deaths += visit.outcome is Outcome.DEATH
                events.terminations += visit.outcome is Outcome.TERMINATION
            if visit.number == 0:
                events.forks += visit.follows_creation
                events.regenerations += origin_of(visit.token) is Origin.REGENERATION
        return events

    def __add__(self, other: "EventCounts") -> "EventCounts":
        return EventCounts(*map(operator.add, astuple(self), astuple(other)))

    def __sub__(self, other: "EventCounts") -> "EventCounts":
        return EventCounts(*map(operator.sub, astuple(self), astuple(other)))


class Kept(Struct, frozen=True, array_like=True, gc=False):
    """A token that goes on under a new id, since a neighbour may have it under the old one."""

    token: TokenId
    number: Count
    """Of the visit that it was handed over for."""
    goes_on_as: TokenId


class Report(Struct, frozen=True, omit_defaults=True):
    """What a free-running node has just done."""

    sequence: Count
    """Counts from 0 at each boot, so that the monitor can detect a repeated or missing report."""
    traffic: Traffic
    events: EventCounts = field(name="deeds")
    """Totals since the node's boot, including the events in this report."""
    visits: tuple[Visit, ...] = ()
    removed: TokenIds = ()
    latency: Latency | None = None
    """The node's estimate for a move, in slots, if it measures its pace and has one."""
    carried: tuple[Carried, ...] = ()
    """Of visits whose handlers have finished."""
    failed: tuple[tuple[TokenId, Count], ...] = ()
    """The token and the number of each visit whose handler has failed."""
    kept: tuple[Kept, ...] = ()
    kept_total: Count = 0
    """Since the node's boot. It stands apart because `deeds` is an array of a released length."""
    clock: Seconds | None = None
    """The host's monotonic time, since the report may have to wait. An emulation may save it."""
    senders: tuple[str | None, ...] = ()
    """For each visit, the neighbour that its token came from. It is empty if none came from one."""
    refused: tuple[tuple[TokenId, str], ...] = ()
    """Those of `removed` that the guard has refused, each with its sender."""


class _Command(Struct, frozen=True, tag_field="type"):
    """A command goes from the operator to one free-running node, which needs `allow_faults`."""


class Begin(_Command, frozen=True, tag="begin"):
    """Start the age from now, and make the initial tokens."""


class Insert(_Command, frozen=True, tag="insert"):
    tokens: TokenIds


class Cull(_Command, frozen=True, omit_defaults=True, tag="cull"):
    """Remove every token not in `keep` that the node holds, or that arrives within a step."""

    keep: TokenIds | None
    """None keeps all but those in `remove`, for a node that gets the command late."""
    remove: Annotated[frozenset[TokenId], Meta(max_length=MAX_TOKENS)] = frozenset()
    """These are removed whenever they arrive, until the next cull."""


class Impose(_Command, frozen=True, tag="impose"):
    effect: Effect
    slots: Positive | None


class Crash(_Command, frozen=True, tag="crash"):
    """Drop the connection and all state, and come back after `slots`, or never."""

    slots: Positive | None


class Keep(_Command, frozen=True, omit_defaults=True, tag="keep"):
    """An emulation is about to end. Save the payload of each token that is here, or comes."""

    ending: bool = False
    """Save only those of tokens that end here, since the monitor may hear of that too late."""


class Get(_Command, frozen=True, tag="get"):
    """Reply with the last payload. This needs no `allow_faults`, and works in lockstep too."""

    request: TokenId


class Revise(_Command, frozen=True, omit_defaults=True, tag="revise"):
    """Take new rules. This is retained, for a node that is away, and needs no `allow_faults`."""

    revision: Raw
    seal: Label = ""
    """A copy at another host's broker counts only with this."""


Command = Begin | Insert | Cull | Impose | Crash | Keep
