"""How an engine tells whoever waits for it where it has got to."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Takes the steps done, all runs together, and the live population."""


def no_progress(steps: int, population: int) -> None:
    pass
