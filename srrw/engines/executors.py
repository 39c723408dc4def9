"""Where the tasks of a long job run: in threads, in processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from node_daemon.errors import ConfigError, PolicyError
from srrw.errors import InputError, RunError, UnexpectedError

Task = TypeVar("Task")
Result = TypeVar("Result")


class Workers(NamedTuple):
    executor: Executor
    room: Callable[[], int]
    """Says how many tasks to keep submitted."""


ExecutorContext = AbstractContextManager[Workers]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(jobs: int) -> Iterator[Workers]:
    pool = ThreadPoolExecutor(jobs)
    try:
        yield Workers(pool, lambda: 2 * jobs)
    finally:
        pool.shutdown(cancel_futures=True)


class _Process(SpawnProcess):
    _starting = threading.Lock()

    def start(self) -> None:
        """Start the process without running the caller's script again, for which it has no use.

        It gets no Ctrl-C while it starts, and the caller stays free to choose a start method.
        """
        with self._starting:
            method = multiprocessing.get_start_method(allow_none=True)
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = main
                multiprocessing.set_start_method(method, force=True)
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class _Context(SpawnContext):
    """This remembers its processes, so that ending them spares the caller's own."""

    def __init__(self) -> None:
        self.processes: list[_Process] = []

    def Process(self, **keys: Any) -> _Process:  # type: ignore[override]  # noqa: N802
        self.processes.append(process := _Process(**keys))
        return process


@contextmanager
def local(jobs: int) -> Iterator[Workers]:
    pool = ProcessPoolExecutor(jobs, context := _Context(), _serve_only_the_parent)
    try:
        yield Workers(pool, lambda: 2 * jobs)
    finally:
        for worker in filter(_Process.is_alive, context.processes):
            worker.kill()
        # While this end is open too, the pool would wait for the rest of a half-sent result.
        pool._result_queue._writer.close()  # type: ignore[attr-defined]
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"cannot reach the Dask scheduler at {address}: {error}. Check that it runs."
        ) from None
    with client:
        yield Workers(
            client.get_executor(pure=False, retries=2),
            lambda: 4 * max(1, sum(client.nthreads().values())),
        )


def results(
    workers: Workers, work: Callable[[Task], Result], tasks: Iterator[Task], stop: threading.Event
) -> Iterator[Result]:
    """Run the tasks, and yield results as they finish. Tasks are made only as there is room."""
    pending: set[Future[Result]] = set()
    try:
        while not stop.is_set():
            more = islice(tasks, max(0, workers.room() - len(pending)))
            pending |= {workers.executor.submit(work, task) for task in more}
            if not pending:
                return
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                if isinstance(error := future.exception(), BrokenExecutor | InputError | RunError):
                    raise error
                if isinstance(error, PolicyError | ConfigError):
                    raise RunError(str(error))
                if error:
                    raise UnexpectedError(
                        f"a worker failed: {error!r}. Check that it has this version of srrw."
                    ) from error
                yield future.result()
    except BrokenExecutor:
        raise RunError("a worker process died. Run the same command again to go on.") from None


def _serve_only_the_parent() -> None:
    """Make a worker leave Ctrl-C to its parent, and end when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
