"""The callback through which an engine reports its progress."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Takes the steps done, summed over all runs, and the live population."""


def no_progress(steps: int, population: int) -> None:
    pass
