"""Knowing a second delivery of a visit, in bounded memory."""

GENERATION_S = 45.0
"""Longer than a broker waits before it delivers again; for NATS that is 30 s by default."""

GENERATION_TOKENS = 4096


class SeenVisits:
    """The latest visit of each recent token, in two generations, of which the older is dropped.

    Generations turn only when a visit is added, so a paused process forgets nothing in its sleep.
    """

    def __init__(self, now: float) -> None:
        self._young: dict[int, int] = {}
        self._old: dict[int, int] = {}
        self._turned = now

    def __len__(self) -> int:
        return len(self._young) + len(self._old)

    def has(self, token: int, number: int) -> bool:
        return number <= self._young.get(token, self._old.get(token, -1))

    def add(self, token: int, number: int, now: float) -> None:
        if now - self._turned > GENERATION_S or len(self._young) >= GENERATION_TOKENS:
            self._young, self._old, self._turned = {}, self._young, now
        self._young[token] = number
