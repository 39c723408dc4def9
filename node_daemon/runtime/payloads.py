"""The bytes that a token carries, and the user's handler that works on them at each visit."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from controller_policies.custom import resolve
from node_daemon.config import Handling
from node_daemon.core.messages import MAX_ERROR_CHARACTERS, MAX_PAYLOAD_BYTES, Traffic
from node_daemon.errors import ConfigError
from node_daemon.throttle import ThrottledLog

MAX_CALLS_AT_ONCE = 64

_throttled = ThrottledLog(logging.getLogger(__name__))

Payload = bytes | asyncio.Task[bytes]
"""A payload, or the task that will yield it while the handler is still running."""


class Call(NamedTuple):
    """What a handler is given."""

    payload: bytes
    token: int
    number: int
    """Counts the token's visits. In lockstep it is the step."""


class Handler:
    """Calls the user's code directly, as the simulator does. A failure keeps the old payload."""

    def __init__(self, node: str, handling: Handling, traffic: Traffic) -> None:
        self.on_error: Callable[[str], None] = lambda error: None
        self._node = node
        self._traffic = traffic
        try:
            self._function = resolve(handling.handler)(node, **handling.arguments)
        except Exception as error:
            raise ConfigError(
                f"the handler {handling.handler} did not start at node {node!r}: {error!r}"
            ) from error

    def __call__(self, payload: Any, token: int, number: int) -> Any:
        return self._settle(payload, self._try(Call(payload, token, number)))

    def _try(self, call: Call) -> bytes | BaseException:
        try:
            result = self._function(call)
        except (Exception, SystemExit) as error:
            return error
        if not isinstance(result, bytes) or len(result) > MAX_PAYLOAD_BYTES:
            return ValueError(f"a handler must return at most {MAX_PAYLOAD_BYTES:,} bytes")
        return result

    def _settle(self, before: bytes, result: bytes | BaseException) -> bytes:
        if isinstance(result, bytes):
            return result
        self._traffic.handler_failures += 1
        error = f"{result!r:.140} at node {self._node!r}".encode(errors="replace").decode()
        self.on_error(error[:MAX_ERROR_CHARACTERS])
        _throttled.warn("handler", "the handler failed at node %r: %.300r", self._node, result)
        return before


class ThreadedHandler(Handler):
    """Gives each call a thread, so a slow one holds up its own token and nothing else."""

    def __init__(self, node: str, handling: Handling, traffic: Traffic, *, is_free: bool) -> None:
        """In free mode the timeout includes any wait for the token's previous call to finish."""
        super().__init__(node, handling, traffic)
        self._is_free = is_free
        self._timeout_s = handling.timeout_ms / 1000
        self._free = threading.Semaphore(MAX_CALLS_AT_ONCE)
        self._tasks: set[asyncio.Task[bytes]] = set()

    def __call__(self, payload: Payload, token: int, number: int) -> Payload:
        self._tasks.add(task := asyncio.create_task(self._handle(payload, token, number)))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _handle(self, payload: Payload, token: int, number: int) -> bytes:
        loop, results = asyncio.get_running_loop(), asyncio.Queue[bytes | BaseException]()
        visited = loop.time()
        ready = payload if isinstance(payload, bytes) else await payload

        def work() -> None:
            result = self._try(Call(ready, token, number))
            self._free.release()
            with contextlib.suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(results.put_nowait, result)

        try:
            async with asyncio.timeout_at(
                (visited if self._is_free else loop.time()) + self._timeout_s
            ):
                while not self._free.acquire(blocking=False):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                # Not a pool: a pool's threads would block the process's exit if a call hangs.
                threading.Thread(target=work, daemon=True).start()
                return self._settle(ready, await results.get())
        except TimeoutError:
            return self._settle(ready, TimeoutError(f"no answer in {self._timeout_s:g} s"))


def when_ready(payload: Payload, send: Callable[[bytes], None]) -> None:
    if isinstance(payload, bytes):
        send(payload)
    else:
        payload.add_done_callback(lambda task: None if task.cancelled() else send(task.result()))
