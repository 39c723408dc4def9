"""The guard: a limit on the tokens that each link may bring.

Each link has a leaky bucket. A token adds 1, and a step drains the link's limit. A token that takes
the level above the burst is refused. It counts all the same, up to a ceiling, so a link that keeps
flooding brings nothing at all, and is open again soon after it stops.
"""

from node_daemon.config import Rules

BURST_TOKENS, BURST_STEPS = 16.0, 4.0
"""The burst is so many tokens, plus so many steps of the limit. Honest tokens come in clumps."""

CEILING = 1.375
"""In bursts."""


class Guard:
    def __init__(self, rules: Rules) -> None:
        self._limits = dict(rules.guard or ())
        self._levels: dict[str, tuple[float, float]] = {}

    @classmethod
    def of(cls, rules: Rules) -> "Guard | None":
        return cls(rules) if rules.guard else None

    def refuses(self, sender: str | None, time: float, step: float = 1.0) -> bool:
        """Count a token that has come, and say whether to refuse it. `step` is a step's length."""
        if sender is None or (limit := self._limits.get(sender)) is None:
            return False
        level, since = self._levels.get(sender, (0.0, time))
        burst = BURST_TOKENS + BURST_STEPS * limit
        level = min(max(level - limit * (time - since) / step, 0.0) + 1, CEILING * burst)
        self._levels[sender] = level, time
        return level > burst
