"""One boot of the node under test, with us as its neighbours and its monitor."""

import asyncio
import contextlib
import itertools
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from controller_policies import Credit, Policy, Wac
from node_daemon.config import BrokerAccess, Free, NodeConfig, Rules
from node_daemon.core.messages import Presence, Token
from node_daemon.core.wire import Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from srrw.engines.conformance.rules import Message, ViolationError, require
from srrw.engines.conformance.tap import Login, Sent, Subscription, Tap
from srrw.engines.conformance.transcript import Left, Transcript, Visited
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.processes.programs import NodeCommand, Program, mishap_of

NAME = "node 7"
NEIGHBOURS = (("a", 1.0), ("b", 3.0), ("ç/d.e", 6.0))
"""Two of the names have to be encoded in a topic."""

STARTING_S, PATIENCE_S = 20.0, 4.0
BATCH = 30
"""So many tokens are under way at once, which a microcontroller can hold."""

FIRST_VISIT = 1000
MAX_MESSAGES, MAX_BYTES = 50_000, 64 << 20


class Passage(NamedTuple):
    """What became of one token that we sent."""

    sent: Message
    visited: Visited
    left: list[Left]

    @property
    def messages(self) -> list[Message]:
        return [self.sent, self.visited.message, *(one.message for one in self.left)]


class Bench(NamedTuple):
    """What all trials share."""

    command: NodeCommand
    policies: Sequence[str]
    children: Children
    broker_port: int
    connection: Connection

    @property
    def passing(self) -> Policy:
        """Return a policy of the node's that lets every token pass."""
        return Wac(((1, 0.0),)) if "wac" in self.policies else Credit(target=1, gain=1e-6)

    @property
    def forking(self) -> Policy:
        return Wac(((0, 1.0),)) if "wac" in self.policies else Credit(target=1e6, gain=0.15)

    @contextlib.asynccontextmanager
    async def trial(
        self,
        slot_ms: float = 20,
        timing: dict[str, Any] | None = None,
        prefix: str = "srrw",
        **rules: Any,
    ) -> AsyncIterator["Trial"]:
        """Start the node, by default with no laziness and a policy that passes, and stop it."""
        usual: dict[str, Any] = {"laziness": 0.0, "trap_probability": None, "policy": self.passing}
        own = Rules(NAME, NEIGHBOURS, seed=secrets.randbits(32), stationary=0.25, **usual | rules)
        trial = Trial(self, own, Free(slot_ms, **timing or {}), prefix)
        async with trial.tap:
            try:
                await trial.start()
                yield trial
                trial.raise_if_wrong()
            finally:
                trial.stop()


class Trial:
    def __init__(self, bench: Bench, rules: Rules, timing: Free, prefix: str) -> None:
        self.slot_s = timing.slot_ms / 1000
        self.tap = Tap(bench.broker_port, self._hear)
        self.wire = Wire(access := BrokerAccess(("",), secrets.token_hex(4), topic_prefix=prefix))
        self._config = NodeConfig(rules=rules, timing=timing, broker=access, allow_faults=True)
        self._bench = bench
        self._program: Program | None = None
        self._began, self._news = time.monotonic(), asyncio.Event()
        self._violation: ViolationError | None = None
        self._numbers, self._ids = itertools.count(secrets.randbits(40)), set[int]()
        self._messages = self._bytes = 0
        self._reset()

    def _reset(self) -> None:
        self.heard = Transcript(self._config)
        self.order: list[Sent] = []
        """Its logins, subscriptions and presences."""

    @property
    def now(self) -> float:
        return time.monotonic() - self._began

    @property
    def presence(self) -> Presence:
        return self.heard.presences[-1][0]

    async def start(self) -> None:
        """Start the node, or start it again, and wait until it is online."""
        self.stop()
        self.tap.hang_up()
        self._reset()
        path = self._bench.children.scratch / f"{self._config.broker.run}.json"
        access = msgspec.structs.replace(self._config.broker, urls=(self.tap.url,))
        path.write_bytes(msgspec.json.encode(msgspec.structs.replace(self._config, broker=access)))
        self._program = self._bench.children.start_program("", self._bench.command.words(path))
        if not await self.comes_online(1):
            problem = f"it published no online presence within {STARTING_S:g} s"
            raise ViolationError("start", f"{problem}. {self._program.last_lines}")

    async def comes_online(self, times: int) -> bool:
        def is_online() -> bool:
            logins = [at for at, one in enumerate(self.order) if isinstance(one, Login)]
            since = self.order[logins[times - 1] :] if len(logins) >= times else []
            return any(isinstance(one, Outgoing) for one in since) and self.presence.online

        is_there = await self.until(is_online, STARTING_S)
        await asyncio.sleep(0.05)  # The broker may yet have to act on its subscription.
        return is_there

    def stop(self) -> None:
        if self._program:
            self._bench.children.kill(self._program)
        self._program = None

    async def until(self, condition: Callable[[], object], seconds: float = PATIENCE_S) -> bool:
        """Wait for the condition, and say whether it has come true. Raise if a rule is broken."""
        deadline = self.now + seconds
        while True:
            self.raise_if_wrong()
            if condition() or self.now > deadline:
                return bool(condition())
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(0.05, deadline - self.now)):
                    await self._news.wait()

    async def pause(self, steps: float) -> None:
        await self.until(lambda: False, steps * self.slot_s)

    def raise_if_wrong(self) -> None:
        if self._violation:
            raise self._violation
        if self._program and (mishap := mishap_of(self._program)):
            raise ViolationError("start", f"it {mishap}. {self._program.last_lines}")

    def new_token(self, **keys: Any) -> Token:
        """Return a token whose id a double would round, and so would a signed 32-bit number."""
        self._ids.add(token := (1 << 62) + (next(self._numbers) << 3) + 4)
        return Token(token, FIRST_VISIT, **keys)

    def publish(self, payload: bytes, channel: str, *names: str, retain: bool = False) -> Message:
        topic = self.wire.topic(channel, *names)
        self._bench.connection.publish(Outgoing(topic, payload, 1, retain))
        return Message(self.now, False, topic, payload)

    def send(self, token: Token, sender: str = NEIGHBOURS[-1][0]) -> Message:
        return self.publish(self.wire.encode(token), "token", NAME, sender)

    def command(self, body: object) -> Message:
        return self.publish(self.wire.encode(body), "command", NAME)

    async def visit_of(self, token: Token, sent: Message, rule: str = "visits") -> Visited:
        key = token.token, token.visit
        if not await self.until(lambda: key in self.heard.visits):
            for (other, _), (*_, report) in self.heard.visits.items():
                problem = f"it has rounded the id {token.token} to {other}, as a double does"
                is_rounded = other != token.token and math.isclose(
                    other, token.token, rel_tol=4e-16
                )
                require(not is_rounded or other in self._ids, "ids", problem, sent, report)
            latest = [message for _, message in self.heard.reports[-1:]]
            problem = f"it reported no visit {token.visit} of the token {token.token}"
            raise ViolationError(rule, problem, [sent, *latest])
        return self.heard.visits[key]

    async def passage(self, token: Token, sent: Message, rule: str = "visits") -> Passage:
        """Wait for the token's visit, and for the messages that its report announces."""
        visited, left = await self.visit_of(token, sent, rule), []
        for move in visited.visit.moves:
            if move.to == NAME or move.dropped_by is not None:
                continue
            key = move.token, token.visit + 1
            if not await self.until(lambda: key in self.heard.left):  # noqa: B023
                others = (one for (at, _), one in self.heard.left.items() if at == move.token)
                problem = f"the token {move.token} did not leave for its visit {key[1]}"
                shown = [sent, visited.message, *(one[0].message for one in others)]
                raise ViolationError(rule, problem, shown)
            first, *again = self.heard.left[key]
            problem = f"it reported a move to {move.to!r}, and sent the token to {first.to!r}"
            require(first.to == move.to, "visits", problem, visited.message, first.message)
            twice = [first.message, *(one.message for one in again)]
            require(len(again) <= move.duplicates, "visits", "it sent a token twice", *twice)
            left.append(first)
        return Passage(sent, visited, left)

    async def pass_through(self, tokens: Iterable[Token], rule: str = "visits") -> list[Passage]:
        passages, waiting = [], iter(tokens)
        while batch := [(one, self.send(one)) for one in itertools.islice(waiting, BATCH)]:
            passages += [await self.passage(*one, rule) for one in batch]
        return passages

    async def sample(self, count: int, **keys: Any) -> list[Passage]:
        return await self.pass_through(self.new_token(**keys) for _ in range(count))

    def _hear(self, sent: Sent | None) -> None:
        self._news.set()
        try:
            require(sent, "messages", "it sent bytes that are no MQTT packet, or far too large")
            if isinstance(sent, Login):
                require(sent.level < 5, "session", "it speaks MQTT 5, and not 3.1.1")
            if isinstance(sent, Outgoing) and not self._violation:
                self._messages, self._bytes = self._messages + 1, self._bytes + sent.size
                message = Message(self.now, True, *sent[:4])
                is_modest = self._messages <= MAX_MESSAGES and self._bytes <= MAX_BYTES
                require(is_modest, "messages", "it floods the broker", message)
                self.heard.hear(message)
            if isinstance(sent, Login | Subscription) or (sent and "/presence/" in sent.topic):
                self.order += [sent] * (len(self.order) < MAX_MESSAGES)
        except ViolationError as violation:
            self._violation = self._violation or violation
