"""The bytes that a token carries, and the user's handler that works on them at each visit."""

import asyncio
import contextlib
import functools
import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from node_daemon.config import Handling
from node_daemon.core.messages import MAX_ERROR_CHARACTERS, MAX_TOKENS, Traffic
from node_daemon.core.node import MAX_MEASURED_NAMES, Carried
from node_daemon.errors import ConfigError
from node_daemon.runtime.calls import Call, start_handler
from node_daemon.throttle import ThrottledLog

MAX_CALLS_AT_ONCE = 64

_throttled = ThrottledLog(logging.getLogger(__name__))

Payload = bytes | asyncio.Task[bytes]
"""A payload, or the task that will yield it while the handler is still running."""


class Handler:
    """This calls the user's code directly, as the simulator does.

    A failure keeps the old payload.
    """

    def __init__(
        self,
        node: str,
        handling: Handling,
        traffic: Traffic,
        first_payload: bytes = b"",
        keep_folder: Path | None = None,
    ) -> None:
        self.first_payload = first_payload
        self.on_error: Callable[[str], None] = lambda error: None
        self.on_late_result: Callable[[], None] = lambda: None
        """Called when `drain` has something new, outside of a visit."""
        self._node, self._traffic, self._keep_folder = node, traffic, keep_folder
        self._limit_bytes = handling.limit_bytes
        self._function = start_handler(node, handling)
        self._names: set[str] = set()
        self._measured: dict[tuple[int, int], dict[str, float]] = {}
        self._carried: list[Carried] = []
        self._failed: deque[tuple[int, int]] = deque(maxlen=MAX_TOKENS)  # Lockstep takes none.

    def __call__(self, payload: Any, token: int, number: int) -> Any:
        call = Call.at(self._node, payload, token, number)
        return self._settle(call, self._try(call))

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

    def keep(self, name: str, payload: Payload) -> None:
        if folder := self._keep_folder:
            when_ready(payload, functools.partial(_write_once, folder / name))

    def _try(self, call: Call) -> bytes | BaseException:
        try:
            result = self._function(call)
        except (Exception, SystemExit) as error:
            return error
        if not isinstance(result, bytes):
            return TypeError(f"a handler must return bytes, not {type(result).__name__}")
        if len(result) > self._limit_bytes:
            return ValueError(
                f"a handler returned {len(result):,} bytes, and the limit is "
                f"{self._limit_bytes:,}. Raise tokens.max_payload_bytes"
            )
        return result

    def _settle(self, call: Call, result: bytes | BaseException) -> bytes:
        if isinstance(result, bytes):
            if len(names := self._names | call.measured.keys()) <= MAX_MEASURED_NAMES:
                self._names, self._measured[call.token, call.number] = names, dict(call.measured)
                return result
            result = ValueError(f"a node records at most {MAX_MEASURED_NAMES} names. Use fewer")
        self._traffic.handler_failures += 1
        self._failed.append((call.token, call.number))
        error = f"{result!r:.140} at node {self._node!r}".encode(errors="replace").decode()
        self.on_error(error[:MAX_ERROR_CHARACTERS])
        _throttled.warn("handler", "the handler failed at node %r: %.300r", self._node, result)
        return call.payload


class ThreadedHandler(Handler):
    """This gives each call a thread, so a slow one does not hold up the node's connection.

    In free mode calls overlap, and the timeout includes any wait for the token's previous call. In
    lockstep they take turns, so that a handler with state does what it does in the simulator.
    """

    def __init__(
        self,
        node: str,
        handling: Handling,
        traffic: Traffic,
        first_payload: bytes = b"",
        keep_folder: Path | None = None,
        *,
        is_free: bool,
    ) -> None:
        super().__init__(node, handling, traffic, first_payload, keep_folder)
        self._timeout_s = handling.timeout_ms / 1000
        self._turn = None if is_free else asyncio.Lock()
        self._free = threading.Semaphore(MAX_CALLS_AT_ONCE)
        self._tasks: set[asyncio.Task[bytes]] = set()

    def __call__(self, payload: Payload, token: int, number: int) -> Payload:
        self._tasks.add(task := asyncio.create_task(self._handle(payload, token, number)))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _handle(self, payload: Payload, token: int, number: int) -> bytes:
        loop = asyncio.get_running_loop()
        visited = loop.time()
        ready = payload if isinstance(payload, bytes) else await payload
        call = Call.at(self._node, ready, token, number)
        if self._turn is None:
            return await self._in_a_thread(call, visited + self._timeout_s)
        async with self._turn:
            return await self._in_a_thread(call, loop.time() + self._timeout_s)

    async def _in_a_thread(self, call: Call, deadline: float) -> bytes:
        loop, results = asyncio.get_running_loop(), asyncio.Queue[bytes | BaseException]()

        def work() -> None:
            result = self._try(call)
            self._free.release()
            with contextlib.suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(results.put_nowait, result)

        try:
            async with asyncio.timeout_at(deadline):
                while not self._free.acquire(blocking=False):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                # Not a pool: a pool's threads would block the process's exit if a call hangs.
                threading.Thread(target=work, daemon=True).start()
                return self._settle(call, await results.get())
        except TimeoutError:
            return self._settle(call, TimeoutError(f"no answer in {self._timeout_s:g} s"))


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


def _write_once(path: Path, payload: bytes) -> None:
    """Write a file unless it exists: whole or not at all, since the process may be killed."""
    draft = path.with_name(f"draft-{os.getpid()}")
    try:
        if not path.exists():
            draft.write_bytes(payload)
            draft.replace(path)
    except OSError as error:
        _throttled.warn("keep", "cannot keep a payload in %s: %s", path.parent, error.strerror)
