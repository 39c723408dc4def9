"""The bytes that a token carries, and the user's handler that works on them at each visit."""

import asyncio
import contextlib
import functools
import inspect
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from node_daemon.config import Handling
from node_daemon.core.messages import MAX_ERROR_CHARACTERS, MAX_TOKENS, Measured, Traffic
from node_daemon.core.node import MAX_MEASURED_NAMES, Carried
from node_daemon.errors import ConfigError
from node_daemon.runtime.calls import (
    Call,
    Function,
    awaited,
    is_async,
    outcome_of,
    start_handler,
    waited_for,
)
from node_daemon.throttle import ThrottledLog

MAX_CALLS_AT_ONCE = 64
MAX_WAITING_PUTS = 16

_throttled = ThrottledLog(logging.getLogger(__name__))

Payload = bytes | asyncio.Task[bytes]
"""A payload, or the task that will yield it while the handler is still running."""


class Handler:
    """This calls the user's code directly, as the simulator does.

    A failure leaves the token's payload and the node's last one as they were.
    """

    def __init__(
        self,
        node: str,
        handling: Handling,
        traffic: Traffic,
        first_payload: bytes = b"",
        keep_folder: Path | None = None,
        function: Function | None = None,
    ) -> None:
        """Start the handler that `handling` names, unless a `function` takes its place."""
        self.last: bytes | None = None
        """What the latest call that succeeded has returned."""
        self.on_last: Callable[[bytes], None] = lambda payload: None
        """Called with each such payload, if the node is durable."""
        self.on_error: Callable[[str], None] = lambda error: None
        self.on_late_result: Callable[[], None] = lambda: None
        """Called when `drain` has something new, outside of a visit."""
        self._node, self._traffic, self._keep_folder = node, traffic, keep_folder
        self._limit_bytes, self._is_durable = handling.limit_bytes, bool(handling.durable)
        self._first_payload = first_payload
        self._function = function or start_handler(node, handling)
        self._puts: dict[int, tuple[bytes, Callable[[str | None], None]]] = {}
        self._latest: dict[str, tuple[float, float]] = {}
        """Each name's latest value, and its time."""
        self._measured: dict[tuple[int, int], dict[str, float]] = {}
        self._carried: list[Carried] = []
        self._failed: deque[tuple[int, int]] = deque(maxlen=MAX_TOKENS)  # Lockstep takes none.

    def __call__(self, payload: Any, token: int, number: int) -> Any:
        call = Call.at(self._node, self.previous, payload, token, number)
        result = outcome_of(self._function, call)
        if not isinstance(result, bytes) and inspect.isawaitable(result):
            result = waited_for(result)
        return self._settle(call, result)

    @property
    def previous(self) -> bytes:
        return self._first_payload if self.last is None else self.last

    @property
    def measured(self) -> dict[str, Measured]:
        now = time.monotonic()
        return {name: Measured(one, round(now - at, 3)) for name, (one, at) in self._latest.items()}

    def new_payload(self, token: int) -> bytes:
        if token in self._puts:
            return self._puts[token][0]
        return self.previous if self._is_durable else self._first_payload

    def expect(self, token: int, payload: bytes, on_handled: Callable[[str | None], None]) -> None:
        """Have a token start with this payload. `on_handled` gets its first call's error."""
        self._puts[token] = payload, on_handled
        if len(self._puts) > MAX_WAITING_PUTS:
            del self._puts[next(iter(self._puts))]

    def is_put(self, token: int) -> bool:
        return token in self._puts

    def account(self, token: int, number: int, payload: Payload, messages: int) -> None:
        def note(ready: bytes) -> None:
            measured = self._measured.pop((token, number), {})
            if measured or (messages and ready):
                carried = Carried(self._node, token, number, messages * len(ready), measured)
                self._carried.append(carried)
            if is_late and (self._carried or self._failed):
                self.on_late_result()

        is_late = not is_ready(payload)
        when_ready(payload, note)

    def size(self, payload: Payload) -> int | None:
        sizes: list[int] = []
        if not is_ready(payload):
            return None
        when_ready(payload, lambda ready: sizes.append(len(ready)))
        return sum(sizes)

    def drain(self) -> list[Carried]:
        carried, self._carried = self._carried, []
        return carried

    def drain_failures(self) -> list[tuple[int, int]]:
        return [self._failed.popleft() for _ in range(len(self._failed))]

    def keep(self, name: str, payload: Payload, *, replaces: bool = False) -> None:
        if folder := self._keep_folder:
            when_ready(payload, functools.partial(_write, folder / name, replaces))

    def _settle(self, call: Call, result: object) -> bytes:
        """Book a call by what it has returned or raised, and return the token's next payload."""
        if isinstance(result, bytes) and len(result) <= self._limit_bytes:
            if not call.measured or self._note_measured(call):
                # Of a large payload that no handler changes, a process then keeps only one copy.
                self.last = self._first_payload if result == self._first_payload else result
                if self._is_durable:
                    self.on_last(result)
                if self._puts:
                    self._finish_put(call.token, None)
                return result
            result = ValueError(f"a node records at most {MAX_MEASURED_NAMES} names. Use fewer")
        elif isinstance(result, bytes):
            result = ValueError(
                f"a handler returned {len(result):,} bytes, and the limit is "
                f"{self._limit_bytes:,}. Raise tokens.max_payload_bytes"
            )
        elif not isinstance(result, BaseException):
            result = TypeError(f"a handler must return bytes, not {type(result).__name__}")
        self._traffic.handler_failures += 1
        self._failed.append((call.token, call.number))
        error = f"{result!r:.140} at node {self._node!r}".encode(errors="replace").decode()
        self.on_error(error[:MAX_ERROR_CHARACTERS])
        _throttled.warn("handler", "the handler failed at node %r: %.300r", self._node, result)
        self._finish_put(call.token, error)
        return call.payload

    def _note_measured(self, call: Call) -> bool:
        """Keep what the call has recorded, and say whether the node has room for its names."""
        if len(self._latest.keys() | call.measured.keys()) > MAX_MEASURED_NAMES:
            return False
        self._measured[call.token, call.number], now = dict(call.measured), time.monotonic()
        for name, value in call.measured.items():
            self._latest[name] = value, now
        return True

    def _finish_put(self, token: int, error: str | None) -> None:
        if put := self._puts.pop(token, None):
            put[1](error)


class ThreadedHandler(Handler):
    """This gives each call a thread, so a slow one does not hold up the node's connection.

    An `async def` handler runs on the event loop instead. In free mode calls overlap, and the
    timeout includes any wait for the token's previous call. In lockstep they take turns, so that a
    handler with state does what it does in the simulator. So do those of a durable node, since each
    must see what the one before has returned.
    """

    def __init__(
        self,
        node: str,
        handling: Handling,
        traffic: Traffic,
        first_payload: bytes = b"",
        keep_folder: Path | None = None,
        function: Function | None = None,
        *,
        is_free: bool,
    ) -> None:
        super().__init__(node, handling, traffic, first_payload, keep_folder, function)
        self._timeout_s = handling.timeout_ms / 1000
        self._turn = None if is_free and not handling.durable else asyncio.Lock()
        self._is_free = is_free
        self._free = threading.Semaphore(MAX_CALLS_AT_ONCE)
        self._is_async = is_async(self._function)
        self._inputs: dict[asyncio.Task[bytes], Payload] = {}
        """Of the calls that have not finished."""

    def __call__(self, payload: Payload, token: int, number: int) -> Payload:
        task = asyncio.create_task(self._handle(payload, token, number))
        self._inputs[task] = payload
        task.add_done_callback(self._forget)
        return task

    def as_it_stands(self, payload: Payload) -> bytes:
        """Return the payload without the work of the calls that have not finished."""
        while not isinstance(payload, bytes):
            is_finished = payload.done() and not payload.cancelled()
            payload = payload.result() if is_finished else self._inputs[payload]
        return payload

    def cancel(self) -> None:
        for task in self._inputs:
            task.cancel()

    async def close(self) -> None:
        self.cancel()
        await asyncio.gather(*self._inputs, return_exceptions=True)

    def _forget(self, task: asyncio.Task[bytes]) -> None:
        if not task.cancelled():
            del self._inputs[task]

    async def _handle(self, payload: Payload, token: int, number: int) -> bytes:
        loop = asyncio.get_running_loop()
        visited = loop.time()
        ready = payload if isinstance(payload, bytes) else await payload
        if self._turn is None:
            return await self._call(ready, token, number, visited + self._timeout_s)
        try:
            # Without a limit, tokens would pile up behind a handler that hangs.
            async with asyncio.timeout_at(visited + self._timeout_s if self._is_free else None):
                await self._turn.acquire()
        except TimeoutError:
            error = TimeoutError(f"earlier calls kept the node busy for {self._timeout_s:g} s")
            return self._settle(Call.at(self._node, self.previous, ready, token, number), error)
        try:
            return await self._call(ready, token, number, loop.time() + self._timeout_s)
        finally:
            self._turn.release()

    async def _call(self, payload: bytes, token: int, number: int, deadline: float) -> bytes:
        call = Call.at(self._node, self.previous, payload, token, number)
        try:
            async with asyncio.timeout_at(deadline):
                if self._is_async:
                    result = outcome_of(self._function, call)
                else:
                    result = await self._in_a_thread(call)
                if inspect.isawaitable(result):
                    result = await awaited(result)
        except TimeoutError:
            result = TimeoutError(f"no answer in {self._timeout_s:g} s")
        return self._settle(call, result)

    async def _in_a_thread(self, call: Call) -> object:
        loop, results = asyncio.get_running_loop(), asyncio.Queue[object]()

        def work() -> None:
            result = outcome_of(self._function, call)
            self._free.release()
            with contextlib.suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(results.put_nowait, result)

        while not self._free.acquire(blocking=False):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        # Not a pool: a pool's threads would block the process's exit if a call hangs.
        threading.Thread(target=work, daemon=True).start()
        return await results.get()


def is_ready(payload: Payload) -> bool:
    return isinstance(payload, bytes) or payload.done()


def when_ready(payload: Payload, take: Callable[[bytes], None]) -> None:
    if isinstance(payload, bytes):
        take(payload)
    elif not payload.done():
        payload.add_done_callback(lambda task: when_ready(task, take))
    elif not payload.cancelled():
        take(payload.result())


@functools.lru_cache(maxsize=4)
def read_first_payload(path: str, limit_bytes: int) -> bytes:
    """Read the payload of a new token. It is cached, so all nodes of a process share it."""
    try:
        with Path(path).open("rb") as file:
            payload = file.read(limit_bytes + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}. Deploy again.") from None
    if len(payload) > limit_bytes:
        raise ConfigError(f"{path} has over {limit_bytes:,} bytes. Deploy again.")
    return payload


def _write(path: Path, replaces: bool, payload: bytes) -> None:
    """Write a file whole or not at all, since the process may be killed."""
    draft = path.with_name(f"draft-{os.getpid()}")
    try:
        if replaces or not path.exists():
            draft.write_bytes(payload)
            draft.replace(path)
    except OSError as error:
        _throttled.warn("keep", "cannot keep a payload in %s: %s", path.parent, error.strerror)
