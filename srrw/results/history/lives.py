"""A run's history: the life of each token, and what the log does not show."""

from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Literal

from msgspec import Struct

from srrw.errors import writing_to
from srrw.results.csv_files import csv_text
from srrw.results.history.faults import Faults

TOKENS = "tokens.csv"
COLUMNS = ("token", "parent", "origin", "born", "born_at", "ended", "ended_at", "cause")
ROWS_AT_ONCE = 10_000

Origin = Literal["initial", "fork", "regeneration", "inserted", "copy", "kept"]
Ending = Literal["death", "termination", "removed", "refused", "lost", "kept", "unknown"]

COUNTER_OF = {
    "initial": "initial",
    "fork": "forks",
    "regeneration": "regenerations",
    "inserted": "inserted",
    "copy": "copies",
    "death": "deaths",
    "termination": "terminations",
    "removed": "removed",
    "refused": "removed",
    "lost": "lost",
}
"""Where the ledger books each origin and ending. A token that is `kept` only changes its id."""


class Life(Struct, gc=False):
    """A token counts in the population at the steps from `born` until the one before `ended`."""

    token: int
    parent: int | None
    origin: Origin
    born: int
    born_at: str | None
    ended: int | None = None
    ended_at: str | None = None
    ending: Ending | None = None
    fault: int | None = None
    """The number of the one that ended it."""
    toward: str | None = None
    """Where it was going, if it ended on the way."""
    is_invented: bool = False

    def end(self, step: int, at: str | None, ending: Ending, fault: int | None = None) -> None:
        self.ended, self.ended_at, self.ending, self.fault = step, at, ending, fault


class Trails:
    """This keeps the node of each token at each of some steps, for a replay."""

    def __init__(self, steps: range, index: Mapping[str, int]) -> None:
        self.steps, self._index = steps, index
        self._trails: dict[int, tuple[int, array[int]]] = {}

    def note(self, token: int, step: int, node: str) -> None:
        if step not in self.steps or (at := self._index.get(node)) is None:
            return
        if (trail := self._trails.get(token)) is None:
            self._trails[token] = step, array("I", [at])
            return
        first, nodes = trail
        if missing := step - first - len(nodes):
            if missing < 0:  # A free-running token has made two visits in one slot.
                nodes[-1] = at
                return
            nodes.extend(nodes[-1:] * missing)
        nodes.append(at)

    def of(self, life: Life) -> tuple[int, "array[int]"]:
        """Return the token's first step among these, and its nodes from then on, if it has any."""
        start = max(life.born, self.steps.start)
        stop = self.steps.stop if life.ended is None else min(life.ended, self.steps.stop)
        at = self._index.get(life.born_at or life.ended_at or "")
        first, nodes = self._trails.get(life.token, (start, array("I", [] if at is None else [at])))
        if not nodes or stop <= start:
            return start, array("I")
        before = array("I", [nodes[0] if at is None or start > life.born else at])
        whole = before * (first - start) + nodes[max(0, start - first) :] or nodes[-1:]
        return start, (whole + whole[-1:] * (stop - start - len(whole)))[: stop - start]


@dataclass
class History:
    """A history is of a folder's first run."""

    lives: list[Life]
    """In order of birth."""
    faults: Faults
    steps: range
    notes: list[str] = field(default_factory=list)
    absences: list[tuple[str, int, int | None]] = field(default_factory=list)
    """In free mode: each time for which a node was offline."""
    hosts: dict[str, str] = field(default_factory=dict)
    """Each node's host, as far as the log tells."""
    unknown: list[tuple[int, int]] = field(default_factory=list)
    """The first and last step of each stretch in which the lives may not be all."""

    @property
    def counts(self) -> Counter[str]:
        """Return the ledger as far as the lives show it."""
        events = (one for life in self.lives for one in (life.origin, life.ending))
        return Counter(COUNTER_OF[one] for one in events if one in COUNTER_OF)

    def cause(self, life: Life) -> str | None:
        """Say what ended the token. The first word is its ending."""
        details = [] if life.fault is None else [self.faults.label(life.fault)]
        details += [] if life.toward is None else [f"on the way to {life.toward}"]
        return life.ending and f"{life.ending}{': ' * bool(details)}{', '.join(details)}"

    def rows(self) -> Iterator[tuple[object, ...]]:
        for one in self.lives:
            birth = one.token, one.parent, one.origin, one.born, one.born_at
            yield *birth, one.ended, one.ended_at, self.cause(one)

    def write(self, folder: Path) -> Path:
        rows, path = self.rows(), folder / TOKENS
        with writing_to(path), path.open("w", encoding="utf-8", newline="") as file:
            file.write(csv_text([COLUMNS]))
            while text := csv_text(islice(rows, ROWS_AT_ONCE)):
                file.write(text)
        return path
