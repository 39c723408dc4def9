"""What a user's handler is given at a visit, and how it is started."""

import functools
import inspect
import math
from collections.abc import Callable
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
    measured: dict[str, float]

    @classmethod
    def at(cls, node: str, payload: bytes, token: int, number: int) -> "Call":
        call = cls(payload, token, number)
        call.node, call.measured = node, {}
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


def start_handler(node: str, handling: Handling) -> Callable[[Call], Any]:
    """Return this node's handler, from the function that the user named.

    A function whose first parameter is named `call` is the handler itself. Any other is called to
    make one for this node.
    """
    if handling.handler is None:
        return lambda call: call.payload
    try:
        function, arguments = resolve(handling.handler), dict(handling.arguments)
        signature = inspect.signature(function)
        if isinstance(arguments.get("keep"), bool) and "keep" not in signature.parameters:
            del arguments["keep"]  # It is srrw's key, unless the handler has always taken it.
        if next(iter(signature.parameters), None) == "call":
            signature.bind(None, **arguments)
            return functools.partial(function, **arguments)
        if not callable(handler := function(node, **arguments)):
            raise TypeError("it must return a function, or name its first parameter `call`")
    except Exception as error:
        raise ConfigError(
            f"the handler {handling.handler} did not start at node {node!r}: {error!r}"
        ) from error
    started: Callable[[Call], Any] = handler
    return started
