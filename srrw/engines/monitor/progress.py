"""How engines report their progress, and how long the rest of their work will take."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

Progress = Callable[[int, int], None]
"""Takes the steps done, summed over all runs, and the live population."""

OnPart = Callable[[float, float], None]
"""Takes what is done of the part of some work that is at hand, and the size of that part."""


def no_progress(done: float, detail: float) -> None:
    pass


class Meter:
    """A meter follows some work, and as text says how far it is and how long the rest will take."""

    def __init__(
        self,
        unit: str,
        total: float | None = None,
        *,
        opening: str = "",
        is_limit: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Set up the meter. It reads `opening` until the work reports, and the work may end
        before a total that `is_limit`. `unit` may have `{part}`, for the number of the part."""
        self._unit, self._total, self._opening = unit, total or math.inf, opening
        self._is_limit, self._clock = is_limit, clock
        self._started, self._part = clock(), 0
        self._first = self._latest = (self._started, -1.0)
        """The time and the count of the part's first report, and of its latest."""
        self._detail: int | str | None = None

    def __call__(self, done: float, detail: int | str | None = None) -> None:
        """Take what is done, with the population or a text."""
        is_new_part = not 0 <= self._latest[1] <= done
        self._latest, self._detail = (self._clock(), done), detail
        if is_new_part:
            self._first, self._part = self._latest, self._part + 1

    def of_part(self, done: float, size: float) -> None:
        """Take the report of work that comes in parts. A lower count starts the next part."""
        self._total = size
        self(done)

    def __str__(self) -> str:
        (since, first), (latest, done), total = self._first, self._latest, self._total
        so_far = f"{duration_text(self._clock() - self._started)} so far"
        if done < 0:
            return self._opening and f"{self._opening}, {so_far}"
        text = f"{self._unit.format(part=self._part)} {done:,.0f}"
        if total < math.inf:
            text += f" of {'at most ' * self._is_limit}{total:,.0f}"
        text = f"{text}  {detail_text(self._detail)}".rstrip()
        if not first < done < total < math.inf:
            return f"{text}, {so_far}"
        left = duration_text((latest - since) * (total - done) / (done - first))
        of_what = f" of it, {so_far}" if "{part}" in self._unit else ""
        return f"{text}, {'up to' if self._is_limit else 'about'} {left} left{of_what}"


def certifying_meter() -> Meter:
    opening = "certifying: working out the theory"
    return Meter("certifying: token-step", opening=opening, is_limit=True)


def design_meter() -> Meter:
    return Meter("designing: simulation {part}, run", opening="designing: working out the theory")


def detail_text(detail: int | str | None) -> str:
    return f"{detail:,} tokens" if isinstance(detail, int) else detail or ""


def duration_text(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


@contextlib.contextmanager
def telling(
    meter: Meter, say: Callable[[str], object], first_s: float, every_s: float
) -> Iterator[Meter]:
    """Say what the meter reads, now and then. A thread keeps the time, since work can be silent."""
    done = threading.Event()

    def tell() -> None:
        wait_s = first_s
        while not done.wait(wait_s):
            wait_s = every_s
            if text := str(meter):
                say(text)

    (thread := threading.Thread(target=tell, daemon=True)).start()
    try:
        yield meter
    finally:
        done.set()
        thread.join()
