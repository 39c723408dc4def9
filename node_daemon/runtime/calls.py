"""What a user's handler is given at a visit, and how it is started and called."""

import asyncio
import functools
import inspect
import math
import os
import threading
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from controller_policies.custom import resolve
from node_daemon.config import Handling
from node_daemon.core.node import MAX_MEASURED_NAME_LENGTH
from node_daemon.errors import ConfigError


class _Visit(NamedTuple):
    payload: bytes
    token: int
    number: int
    """Counts the token's visits. In lockstep it is the step."""


class Call(_Visit):
    node: str
    previous: bytes
    """What the node's latest call returned, or at first the payload of a new token."""
    measured: dict[str, float]

    @classmethod
    def at(cls, node: str, previous: bytes, payload: bytes, token: int, number: int) -> "Call":
        call = cls(payload, token, number)
        call.node, call.previous, call.measured = node, previous, {}
        return call

    def record(self, /, **values: float) -> None:
        """Put these numbers into the run's measurements, if the call succeeds."""
        for name, value in values.items():
            if not (name and name.isprintable() and len(name) <= MAX_MEASURED_NAME_LENGTH):
                raise ValueError(
                    f"a measurement's name has 1 to {MAX_MEASURED_NAME_LENGTH} printable "
                    f"characters, unlike {name!r:.40}"
                )
            self.measured[name] = _as_number(name, value)


Function = Callable[[Call], Any]


def _as_number(name: str, value: Any) -> float:
    """Return a measurement as a finite float. Scalars of numpy and torch are accepted too."""
    try:
        is_number = hasattr(value, "__float__") and not isinstance(value, bool | str | bytes)
        is_real = getattr(getattr(value, "dtype", None), "kind", "f") in "iuf"
        is_scalar = not getattr(value, "ndim", 0)
        number = float(value) if is_number and is_real and is_scalar else math.nan
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"the measurement {name} must be a finite number, not {value!r:.30}")
    return number


def start_handler(node: str, handling: Handling) -> Function:
    """Return this node's handler, from the function that the user named.

    A function whose first parameter is named `call` is the handler itself. Any other is called to
    make one for this node.
    """
    if handling.handler is None:
        return lambda call: call.payload
    try:
        function, arguments = resolve(handling.handler), dict(handling.arguments)
        signature = inspect.signature(function)
        takes_any = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
        for key in ("keep",) if takes_any else ("keep", "durable"):
            if isinstance(arguments.get(key), bool) and key not in signature.parameters:
                del arguments[key]  # It is srrw's key, unless the handler has always taken it.
        if next(iter(signature.parameters), None) == "call":
            signature.bind(None, **arguments)
            return functools.partial(function, **arguments)
        if is_async(function):
            raise TypeError("an `async def` handler must name its first parameter `call`")
        if not callable(handler := function(node, **arguments)):
            raise TypeError("it must return a function, or name its first parameter `call`")
    except Exception as error:
        raise ConfigError(
            f"the handler {handling.handler} did not start at node {node!r}: {error!r}"
        ) from error
    started: Function = handler
    return started


def is_async(function: Callable[..., Any]) -> bool:
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


def outcome_of(function: Function, call: Call) -> object:
    """Return what the handler returns, or what it raises."""
    try:
        return function(call)
    except (Exception, SystemExit) as error:
        return error


async def awaited(result: Awaitable[object]) -> object:
    """Return what an `async def` handler returns, or what it raises."""
    try:
        return await result
    except (Exception, SystemExit) as error:
        return error
    except asyncio.CancelledError as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        return error


def waited_for(result: Awaitable[object]) -> object:
    """Do as `awaited` does, for a simulator. Its caller's own event loop may be running."""
    return asyncio.run_coroutine_threadsafe(awaited(result), _spare_loop(os.getpid())).result()


@functools.cache
def _spare_loop(process: int) -> asyncio.AbstractEventLoop:
    """Start an event loop in a thread. A forked process needs its own."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop
