"""Sharing jobs among processes.

Threads would mostly wait for each other, since much of a fit holds the interpreter's lock. The
standard library's pool either forks, which is unsafe beside other threads, or imports the caller's
script again, which runs it twice unless it is guarded. loky's does neither.
"""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from threading import Thread
from typing import Any, TypeVar

from glmcred.linalg.threads import one_thread

logger = logging.getLogger(__name__)
Job = TypeVar("Job")
Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_work: list[Callable[[Any], Any]] = []
"""In a helper, the work. It holds the rows, so it is sent once and not with each job."""


def cores() -> int:
    """The number that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


@contextmanager
def shared_out(
    work: Callable[[Job], Result],
    batches: Sequence[Sequence[Job]],
    helpers: int,
    begun: Callable[[Job], None],
) -> Iterator[Callable[[], dict[Job, Result]]]:
    """Set so many other processes to the jobs, and yield a function that finishes them all.

    Meanwhile the caller may do work of its own. `work` must give the same result anywhere. The
    helpers start from the last batch and the caller from the first, so most batches stay in one
    process. Each batch is taken from its end, where its longest job should be. Whatever a helper
    fails to do, the caller's own process does.
    """
    waiting, done = [list(batch) for batch in batches], dict[Job, Result]()
    busy: set[int] = set()

    def feed(helper: int) -> None:
        # While this is held, the caller's fits leave the other cores to the helpers.
        with one_thread():
            try:
                pool.submit(int).result()  # No job waits for a helper that is still starting.
                busy.add(helper)
                for job in _taken(waiting[::-1]):
                    begun(job)
                    done[job] = pool.submit(_do, job).result()
            except Exception as error:  # A job's own error is raised when it is done at home.
                logger.debug("A helper stopped: %r", error)

    def finish() -> dict[Job, Result]:
        for job in _taken(waiting):
            begun(job)
            done[job] = work(job)
        for helper in list(busy):
            threads[helper].join()
        return {job: done[job] if job in done else work(job) for job in chain(*batches)}

    pool = _pool(work, helpers)
    threads = [Thread(target=feed, args=(at,), daemon=True) for at in range(helpers if pool else 0)]
    try:
        for thread in threads:
            thread.start()
        yield finish
    finally:
        if pool:
            pool.shutdown(kill_workers=True)
        for thread in threads:
            thread.join()


def _pool(work: Callable[[Job], Result], helpers: int) -> Any:
    """None if no helper is wanted, or none can start."""
    # In a frozen or embedding application, the executable is that application.
    if helpers < 1 or "python" not in os.path.basename(sys.executable or "").lower():
        return None
    from loky import ProcessPoolExecutor

    try:
        return ProcessPoolExecutor(helpers, initializer=_keep, initargs=(work,), env=_ONE_THREAD)
    except (OSError, NotImplementedError) as error:  # as where there are no semaphores
        logger.debug("No helper could start: %r", error)
        return None


def _taken(batches: list[list[Job]]) -> Iterator[Job]:
    for batch in batches:
        with suppress(IndexError):  # Another thread may take the last job at any moment.
            while True:
                yield batch.pop()


def _keep(work: Callable[[Any], Any]) -> None:
    _work[:] = [work]


def _do(job: Any) -> Any:
    return _work[0](job)
