"""Confirmed hand-overs in free mode, without I/O. Times are in seconds.

1. A sender keeps a token until the receiver's receipt has come.
2. After two waits the receipt is overdue, and the link owes an answer. The sender asks after the
   token every half wait, and after four waits takes it back. The receiver may have it all the same.
3. A link that owes an answer is avoided until it gives one. It is asked at visits, once a step.
4. The fault may be the sender's own connection. So after an overdue receipt all links are avoided
   until the broker or a neighbour answers, as they are while the node is offline.
5. A neighbour whose presence promises no receipts gets its tokens unconfirmed, and owes nothing.
6. A receiver refuses a token that a stall has made overdue, or the sender would take back a copy.
   Answers tell its clock, so that the sender can say when that is.

A wait is a step, or as long as that link's receipts have lately taken. Each deadline is set when
the one before has passed, so a sender that was frozen first reads the receipts that have piled up.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import NamedTuple

from node_daemon.core.messages import Presence, Receipt
from node_daemon.core.moves.neighbours import Absences
from node_daemon.core.node import Walker
from node_daemon.core.seen import SeenVisits

OVERDUE_WAITS, ASKS, ASK_WAITS = 2, 4, 0.5
SHORTEST_WAIT_S, FIRST_WAIT_S = 0.05, 0.5
"""A busy machine takes the first. The second is the least until a link's receipt has been timed."""

MAX_GROWTH, DECAY = 4, 0.1
"""A receipt counts as at most so many waits late, and a quicker one has this weight."""

EXCUSED_STALLS, EXCUSED_AT_FIRST = 9, 2
"""A link counts as slow only if its receipts are overdue more often than this in a row. On Wi-Fi
every other one may be. The second is for a link that has never given one in time."""

MAX_NAMED = 10_000
"""Tokens in one receipt, which keeps it well within the size of a message."""

_Key = tuple[int, int]


class _Offer(NamedTuple):
    to: str
    walker: Walker
    sent: float
    wait_s: float


class _Everyone:
    def __contains__(self, neighbour: object) -> bool:
        return True


class Handovers:
    def __init__(self, *, confirms: bool = True) -> None:
        self._confirms = confirms
        self.absences = Absences()
        self.without_receipts: set[str] = set()
        self.offers: dict[_Key, _Offer] = {}
        self.awaits_echo = self.wants_echo = False
        self.outbox: list[tuple[str, Receipt]] = []
        self._deadlines: list[tuple[float, _Key, int]] = []  # a heap, with the asks so far
        self._taken_back: dict[str, tuple[_Key, float, float]] = {}
        """The latest on each link, with its time and its wait, since its receipt may yet come."""
        self._owing: set[str] = set()
        self._clock_offsets: dict[str, float] = {}
        self._unasked: set[str] = set()
        """The neighbours that have come online, whose clocks it has yet to ask for."""
        self._late: dict[str, tuple[int, float]] = {}
        """By link: how often in a row its receipts were overdue, and when the last of them came."""
        self._were_prompt: set[str] = set()
        self._round_trips_s: dict[str, float] = {}
        self._first_wait_s = FIRST_WAIT_S
        self._reachable_from = self._next_asking = -math.inf

    def avoided(self, now: float) -> Container[str]:
        if self.awaits_echo or now < self._reachable_from:
            return _Everyone()
        return self.absences.names | self._owing if self._owing else self.absences.names

    def reachable_from(self, time: float) -> None:
        self._reachable_from, self.awaits_echo = time, False
        self._ask_for_clocks()

    def lose_sight_of(self, neighbours: Iterable[str]) -> None:
        """Count these as offline until their presences come, since their broker is out of reach."""
        self.absences.names.update(neighbours)

    def keep_only(self, neighbours: set[str]) -> None:
        self._owing &= neighbours

    def hear_presence(self, neighbour: str, presence: Presence, *, retained: bool) -> None:
        self.absences.hear(neighbour, presence.boot, online=presence.online, retained=retained)
        if presence.online:
            self._owing.discard(neighbour)
            lacking = self.without_receipts
            (lacking.discard if presence.receipts else lacking.add)(neighbour)
            self._unasked |= {neighbour} if self._confirms and presence.receipts else set()
            self._ask_for_clocks()

    def offer(self, to: str, walker: Walker, now: float, step_s: float) -> Walker:
        """Keep a token that is about to be sent, and return it as it is to go."""
        if to in self.without_receipts:
            return walker
        key = walker.token, walker.number
        wait_s = max(step_s, SHORTEST_WAIT_S, self._round_trips_s.get(to, self._first_wait_s))
        self.offers[key] = _Offer(to, walker, now, wait_s)
        heapq.heappush(self._deadlines, (now + OVERDUE_WAITS * wait_s, key, 0))
        offset = self._clock_offsets.get(to)
        due = None if offset is None else round(now + offset + OVERDUE_WAITS * wait_s, 3)
        return walker._replace(confirm=True, due=due)

    def confirm(self, walker: Walker, now: float) -> None:
        self._answer(walker.sender, now, taken=((walker.token, walker.number),))

    def refuses(self, walker: Walker, now: float) -> bool:
        """Say whether the token has come too late, and if so tell its sender."""
        if is_late := walker.confirm and walker.due is not None and now > walker.due:
            self._answer(walker.sender, now, refused=((walker.token, walker.number),))
        return is_late

    def hear(self, sender: str, receipt: Receipt, seen: SeenVisits, now: float) -> None:
        if receipt.asks is not None:
            had = tuple(key for key in receipt.asks[:MAX_NAMED] if seen.has(*key))
            self._answer(sender, now, had=had)
            return
        if receipt.clock is not None:
            self._clock_offsets[sender] = receipt.clock - now
        self.awaits_echo = False
        self._owing.discard(sender)
        self.absences.names.discard(sender)
        for key in receipt.taken + receipt.refused:
            if (offer := self.offers.get(key)) and offer.to == sender:
                self._time(sender, offer.sent, offer.wait_s, now)
            elif (late := self._taken_back.get(sender)) and late[0] == key:
                self._time(sender, late[1], late[2], now)
        for key in receipt.taken + receipt.had:
            if (offer := self.offers.get(key)) and offer.to == sender:
                del self.offers[key]

    def ask_those_that_owe(self, now: float, step_s: float) -> None:
        if (self._owing or self.awaits_echo) and now >= self._next_asking:
            self._next_asking = now + max(step_s, SHORTEST_WAIT_S)
            self.wants_echo |= self.awaits_echo
            self.outbox += (
                (to, Receipt(asks=())) for to in sorted(self._owing - self.absences.names)
            )

    @property
    def next_wake(self) -> float:
        while self._deadlines and self._deadlines[0][1] not in self.offers:
            heapq.heappop(self._deadlines)
        return self._deadlines[0][0] if self._deadlines else math.inf

    def wake(self, now: float) -> list[tuple[str, Walker]]:
        """Ask after overdue tokens, and return those to take back, each with its receiver."""
        asked: dict[str, list[_Key]] = defaultdict(list)
        back = []
        while self.next_wake <= now:
            _, key, asks = heapq.heappop(self._deadlines)
            to, walker, sent, wait_s = self.offers[key]
            if to in self.without_receipts:  # Its presence has come only now.
                del self.offers[key]
            elif asks == ASKS:
                del self.offers[key]
                self._taken_back[to] = key, sent, wait_s
                back.append((to, walker))
            else:
                self._owing.add(to)
                if not asks and now >= self._reachable_from:
                    self.awaits_echo = self.wants_echo = True
                asked[to].append(key)
                heapq.heappush(self._deadlines, (now + ASK_WAITS * wait_s, key, asks + 1))
        self.outbox += ((to, Receipt(asks=tuple(keys[:MAX_NAMED]))) for to, keys in asked.items())
        return back

    def _ask_for_clocks(self) -> None:
        if math.isfinite(self._reachable_from):
            self.outbox += ((to, Receipt(asks=())) for to in sorted(self._unasked))
            self._unasked = set()

    def _answer(self, to: str | None, now: float, **tokens: tuple[_Key, ...]) -> None:
        if to is not None:
            self.outbox.append((to, Receipt(**tokens, clock=round(now, 3))))

    def _time(self, link: str, sent: float, wait_s: float, now: float) -> None:
        if now - sent <= OVERDUE_WAITS * wait_s:
            self._late.pop(link, None)
            self._were_prompt.add(link)
        else:
            stalls, ended = self._late.get(link, (0, -math.inf))
            self._late[link] = (stalls + 1, now) if sent >= ended else (stalls, ended)
            if self._late[link][0] <= (
                EXCUSED_STALLS if link in self._were_prompt else EXCUSED_AT_FIRST
            ):
                return
        timed, known = min(now - sent, MAX_GROWTH * wait_s), self._round_trips_s.get(link, 0.0)
        self._round_trips_s[link] = max(timed, known + DECAY * (timed - known))
        self._first_wait_s = max(FIRST_WAIT_S, timed)
