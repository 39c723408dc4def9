"""Rate-limited warnings, so that a flood of bad input does not flood the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable

INTERVAL_S = 10.0


class ThrottledLog:
    """This log writes each kind of warning at most once in 10 s, with the count so far."""

    def __init__(self, log: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._log = log
        self._clock = clock
        self._counts: Counter[str] = Counter()
        self._quiet_until: dict[str, float] = {}

    def warn(self, kind: str, text: str, *arguments: object) -> None:
        """Log a warning, unless its `kind` is throttled. Kinds must come from a small fixed set."""
        self._counts[kind] += 1
        now = self._clock()
        if now >= self._quiet_until.get(kind, now):
            self._quiet_until[kind] = now + INTERVAL_S
            count = self._counts[kind]
            self._log.warning(text + (f" ({count} so far)" if count > 1 else ""), *arguments)

    def rejected(self, receiver: str, topic: str, reason: Exception) -> None:
        self.warn(str(reason), "%s ignored a message on %.300r: %s", receiver, topic, reason)
