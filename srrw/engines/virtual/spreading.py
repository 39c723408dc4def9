"""Spreading a scenario's runs over the cores. A run's result does not depend on where it is made.

Runs go in rounds. This process makes the first of each, and helpers make the others. A run that a
helper fails to deliver is made here, so an error is raised as it would be without them.
"""

import contextlib
import multiprocessing
import threading
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Future, wait
from typing import TypeVar

from srrw.engines import executors
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import references

Result = TypeVar("Result")

MAX_VIRTUAL_NODES = 100_000
"""The limit is for all processes together, since it bounds their memory."""

MAX_PROCESSES = 16
LEAST_VISITS_A_PROCESS = 30_000
"""These take about three times as long as a helper's start."""


def processes_for(certified: CertifiedScenario, runs: int, slots: int) -> int:
    """Return how many processes are to share the runs, with this one.

    A user's code may count on the state of its process, and a worker has no cores to spare.
    """
    model = certified.model
    if references(model) or multiprocessing.parent_process():
        return 1
    tokens = sum(certified.spec.corridor or ()) / 2 or model.scenario.tokens.initial
    worthwhile = int(runs * slots * tokens / model.latency_pace / LEAST_VISITS_A_PROCESS)
    room = min(executors.usable_cores(), MAX_PROCESSES, MAX_VIRTUAL_NODES // certified.spec.nodes)
    return max(1, min(runs, worthwhile, room))


def spread(
    work: Callable[[CertifiedScenario, int], Result],
    certified: CertifiedScenario,
    runs: range,
    processes: int,
    here: Callable[[int], Result] | None = None,
    stop: threading.Event | None = None,
) -> Generator[Result, None, None]:
    """Yield what `work` gives for each run, in order, until `stop` is set.

    `here` stands in for it in this process. The helpers end when the generator is closed.
    """
    stop, ahead = stop or threading.Event(), dict[int, Future[Result]]()
    theirs = (index for index in range(len(runs)) if index % processes)
    with contextlib.ExitStack() as stack:
        helpers = None
        with contextlib.suppress(OSError, NotImplementedError):  # Some systems have no semaphores.
            helpers = stack.enter_context(executors.local(processes - 1)) if processes > 1 else None
        for index, run in enumerate(runs):
            try:
                while helpers and len(ahead) < helpers.room() and (later := next(theirs, None)):
                    ahead[later] = helpers.executor.submit(work, certified.for_runs(), runs[later])
            except (OSError, BrokenExecutor):
                helpers = None
            future = ahead.pop(index, None)
            while future and wait([future], timeout=0.2).not_done and not stop.is_set():
                pass
            if index and stop.is_set():
                return
            if future and not future.exception():
                yield future.result()
            else:
                yield here(run) if here else work(certified, run)
