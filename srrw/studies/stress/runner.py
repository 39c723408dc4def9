"""Handing cases to the workers."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import msgspec
from msgspec.structs import replace

from srrw.engines import executors
from srrw.engines.executors import usable_cores
from srrw.engines.simulator.simulation import fits_kernel
from srrw.model.faults.kinds import KINDS, Rogue
from srrw.model.plan.certificate import Certificate
from srrw.model.scenario.model import Model
from srrw.studies.stress.space import Schedule, kinds_of
from srrw.studies.stress.trials import Bench, Case, Judgement
from srrw.studies.tasks import Inputs, Parcel, Task, perform

BATCH = 8

OnRun = Callable[[str, int], None]
"""Takes what the search is doing, and the runs so far."""


class StoppedError(Exception):
    """The user has interrupted the search."""


class Runner:
    """A runner has the workers run cases, each only once."""

    def __init__(
        self,
        model: Model,
        certificate: Certificate,
        workers: executors.Workers,
        stop: threading.Event,
        on_run: OnRun,
    ) -> None:
        self.model, self.seed, self.doing = model, model.scenario.seed, "searching"
        self.known: dict[Case, Judgement] = {}
        self._workers, self._stop, self._on_run = workers, stop, on_run
        tokens = replace(model.scenario.tokens, payload_file=None)
        sent = model.changed(payload=None, tokens=tokens)
        encoded = msgspec.json.encode(replace(certificate, stationary={}, envelope=None))
        self._task: Task[Case, tuple[Case, Judgement]] = Task(
            Parcel.of(sent, Inputs.of(sent)), partial(Bench, certificate=encoded), []
        )
        self._cases_per_task = BATCH // 2 if is_quick(model) else 1

    def outcomes(self, cases: Sequence[Case]) -> list[Judgement]:
        new, size = [case for case in cases if case not in self.known], self._cases_per_task
        tasks = (self._task._replace(items=new[at : at + size]) for at in range(0, len(new), size))
        for done in executors.results(self._workers, perform, tasks, self._stop):
            self.known.update(done)
            self._on_run(self.doing, len(self.known))
        if not all(case in self.known for case in cases):
            raise StoppedError
        return [self.known[case] for case in cases]

    def of(self, schedules: Sequence[Schedule]) -> list[Judgement]:
        return self.outcomes([Case(self.seed, schedule) for schedule in schedules])

    def first_that_breaks(self, schedules: Sequence[Schedule]) -> Schedule | None:
        size = 2 * self._cases_per_task
        for batch in (schedules[at : at + size] for at in range(0, len(schedules), size)):
            for schedule, outcome in zip(batch, self.of(batch), strict=True):
                if outcome.breaks:
                    return schedule
        return None


def default_workers(model: Model, jobs: int | None) -> executors.ExecutorContext:
    """Return threads if the runs use the kernel, which frees the interpreter, or else processes."""
    return (executors.threads if is_quick(model) else executors.local)(jobs or usable_cores())


def is_quick(model: Model) -> bool:
    if model.scenario.slot_ms or not fits_kernel(model.changed(payload=None)):
        return False
    if any(issubclass(KINDS[kind], Rogue) for kind in kinds_of(model)):
        return False
    from srrw.engines.simulator.hooks.attach import runs_in_python  # numba is slow to load.

    return not runs_in_python(model)
