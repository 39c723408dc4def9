"""Where a sweep's tasks run: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import AbstractContextManager, contextmanager
from itertools import islice

from srrw.errors import InputError, RunError
from srrw.sweeps.tasks import Row, Task, perform

ExecutorContext = AbstractContextManager[tuple[Executor, Callable[[], int]]]
"""Yields an executor, and a function that says how many tasks to keep submitted."""


@contextmanager
def local(jobs: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    before = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _serve_only_the_parent)
    try:
        yield pool, lambda: 2 * jobs
    finally:
        for worker in set(multiprocessing.active_children()) - before:
            worker.kill()
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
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
        yield (
            client.get_executor(pure=False, retries=2),
            lambda: 4 * max(1, sum(client.nthreads().values())),
        )


def results(
    executor_context: ExecutorContext, tasks: Iterator[Task], stop: threading.Event
) -> Iterator[list[Row]]:
    """Yields each task's rows as it finishes. Tasks are made only as there is room for them."""
    with executor_context as (executor, room):
        pending: set[Future[list[Row]]] = set()
        try:
            while not stop.is_set():
                more = islice(tasks, max(0, room() - len(pending)))
                pending |= {executor.submit(perform, task) for task in more}
                if not pending:
                    return
                done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
                for future in done:
                    if isinstance(error := future.exception(), BrokenExecutor):
                        raise error
                    if error:
                        raise RunError(
                            f"a worker failed: {error!r}. Check that it has this version of srrw."
                        )
                    yield future.result()
        except BrokenExecutor:
            raise RunError("a worker process died. Run the same command again to resume.") from None


def _serve_only_the_parent() -> None:
    """Ctrl-C is the parent's to handle, and a worker does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
