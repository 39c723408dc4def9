"""`replay.html`: the live page with a time line, in one file that works offline."""

import gzip
import math
from array import array
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from srrw.errors import InputError, writing_to
from srrw.model.scenario.model import Model
from srrw.results.history.lives import History, Life, Trails
from srrw.results.runlog.folder import RunResults
from srrw.views.live.document import replay_page
from srrw.views.live.scene import mark_of, scene_of
from srrw.views.report.page import MAX_NODES_DRAWN, is_anothers
from srrw.views.report.why.stretches import heading_of

REPLAY = "replay.html"
MAX_STEPS, MAX_TOKEN_STEPS, MAX_TOKENS, MAX_FAULTS = 100_000, 6_000_000, 300_000, 20_000


class Replay:
    """This chooses the steps to show, gathers their `trails`, and then writes the page."""

    def __init__(
        self, folder: Path, run: RunResults, model: Model | None, from_step: int | None = None
    ) -> None:
        self._path, self._run, self._model = folder / REPLAY, run, model
        self._from_step = from_step
        self.notes: list[str] = []
        self.trails: Trails | None = None
        if is_anothers(self._path):
            raise InputError(f"{self._path} is not a replay of srrw's, and stays. Move it away.")
        self._all = range(run.path.first_step, run.path.first_step + run.path.steps)
        if from_step is not None and from_step not in self._all:
            raise InputError(
                f"--from-step: the run has the steps {self._all.start:,} to {self._all.stop - 1:,}."
            )
        if model is None:
            self.notes.append("there is no replay, since the folder lacks its scenario or graph")
        elif len(model.graph.names) > MAX_NODES_DRAWN:
            self.notes.append(f"there is no replay of more than {MAX_NODES_DRAWN:,} nodes")
        elif self._all:
            self.trails = Trails(self._window(), model.graph.index)

    def write(self, history: History) -> Path | None:
        if self.trails is None or self._model is None:
            return None
        graph, summary = self._model.graph, self._run.summary
        steps, lives = self._fitting(history, self.trails.steps)
        incidents = [
            one
            for one in history.faults.all
            if one.fault.at < steps.stop and (one.end is None or one.end >= steps.start)
        ]
        if len(incidents) > MAX_FAULTS:
            self.notes.append(f"the replay marks {MAX_FAULTS:,} of {len(incidents):,} faults")
        crashes = ((node, one.fault.at, one.end) for one in incidents for node in one.crashed)
        worst = self._run.excursions.worst() if self._run.excursions else []
        scene = scene_of(self._model, summary.scenario, summary.corridor, history.hosts)
        if scene.trace and summary.engine == "deployment":
            scene.trace = None
            self.notes.append(
                "a deployment's trace follows the wall clock, which its log has only to the "
                "second, so the replay draws all edges and no movement"
            )
        scene.notes += self.notes + history.notes
        data = {
            "scene": scene,
            "first": steps.start,
            "verdict": f"{summary.verdict}: {'; '.join(summary.reasons)}",
            "populations": _populations(history, steps),
            "marks": [mark_of(one, graph) for one in incidents[:MAX_FAULTS]],
            "absences": [
                (graph.index[node], since, until)
                for node, since, until in (*crashes, *history.absences)
                if node in graph.index
            ],
            "excursions": [
                (max(one.first, steps.start), heading_of(one))
                for one in worst
                if one.first < steps.stop and one.last >= steps.start
            ],
            **_tokens(lives, history, self.trails, graph.index),
        }
        with writing_to(self._path):
            self._path.write_text(replay_page(msgspec.json.encode(data)), encoding="utf-8")
        return self._path

    def _window(self) -> range:
        """Return as many steps as fit: all, or else from a little before the worst excursion."""
        start = self._all.start if self._from_step is None else self._from_step
        worst = self._run.excursions.worst() if self._run.excursions else []
        if self._from_step is None and worst and self._reach(start) < self._all.stop:
            lead = (self._reach(worst[0].first) - worst[0].first) // 5
            start = max(start, worst[0].first - lead)
        return range(start, self._reach(start))

    def _reach(self, start: int) -> int:
        path, budget, step = self._run.path, float(MAX_TOKEN_STEPS), start
        for place in range((start - path.first_step) // path.steps_per_column, len(path.columns)):
            column, end = path.columns[place], path.first_step + (place + 1) * path.steps_per_column
            population = column.total / column.steps if column else 0
            if population * (end - step) > budget:
                step += math.floor(budget / population)
                break
            budget, step = budget - population * (end - step), end
        return min(max(step, start + 1), start + MAX_STEPS, self._all.stop)

    def _fitting(self, history: History, window: range) -> tuple[range, list[Life]]:
        start = min(max(window.start, history.steps.start), window.stop - 1)
        lives = [
            one
            for one in history.lives
            if one.born < window.stop and (one.ended is None or one.ended > start)
        ]
        stop = lives[MAX_TOKENS].born if len(lives) > MAX_TOKENS else window.stop
        if stop <= start:
            self.notes.append(f"the replay draws only the {MAX_TOKENS:,} oldest tokens")
        steps = range(start, stop if stop > start else window.stop)
        is_late = self._from_step is None and steps.start > max(
            history.steps.start, self._all.start
        )
        if is_late or steps.stop < self._all.stop:
            self.notes.append(
                f"the replay is cut to the steps {steps.start:,} to {steps.stop - 1:,}, since one "
                f"holds {MAX_STEPS:,} steps, {MAX_TOKENS:,} tokens and {MAX_TOKEN_STEPS:,} visits. "
                "`srrw history --from-step` gives another part"
            )
        return steps, lives[:MAX_TOKENS]


def _populations(history: History, steps: range) -> list[int | None]:
    def counts(events: Iterator[int]) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
        places = np.fromiter(events, np.intp).clip(steps.start, steps.stop) - steps.start
        return np.bincount(places, minlength=len(steps) + 1)[:-1].cumsum()

    ended = counts(one.ended for one in history.lives if one.ended is not None)
    populations: list[int | None] = (counts(one.born for one in history.lives) - ended).tolist()
    for first, last in history.unknown:
        for step in range(max(first, steps.start), min(last + 1, steps.stop)):
            populations[step - steps.start] = None
    return populations


def _tokens(
    lives: list[Life], history: History, trails: Trails, index: dict[str, int]
) -> dict[str, object]:
    """Return the tokens as gzipped columns, which `tokens.js` reads, and their texts."""
    texts: dict[str | None, int] = {}
    columns, nodes = array("d"), array("I")
    for one in lives:
        start, trail = trails.of(one)
        nodes += trail
        origin, cause = (
            texts.setdefault(text, len(texts)) for text in (one.origin, history.cause(one))
        )
        birth = origin, one.born, index.get(one.born_at or "", -1)
        end = cause, math.inf if one.ended is None else one.ended, index.get(one.ended_at or "", -1)
        columns.extend((start, len(trail), *birth, *end))
    ids = [(one.token, -1 if one.parent is None else one.parent) for one in lives]
    packed = np.array(ids, "<i8"), np.asarray(columns, "<f8"), np.asarray(nodes, "<u4")
    return {
        "texts": list(texts),
        "tokens": [gzip.compress(one.tobytes(), 3, mtime=0) for one in packed],
    }
