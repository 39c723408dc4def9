"""Detecting a token message that is delivered twice, in bounded memory."""

GENERATION_S = 45.0
"""Longer than a broker waits before it delivers again; for NATS that is 30 s by default."""

GENERATION_TOKENS = 4096


class SeenVisits:
    """This keeps the latest visit number of each recent token, in a young and an old generation.

    After 45 s or 4,096 tokens, the young generation replaces the old. That happens only when a
    visit is added, so a process forgets nothing while it is paused.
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
