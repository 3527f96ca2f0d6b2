"""Sharing jobs among processes.

Threads would mostly wait for each other, since much of a fit holds the interpreter's lock.
`multiprocessing` either forks, which is unsafe beside other threads, or imports the caller's
script again, which runs it twice unless it is guarded. So a helper is a fresh interpreter that
imports this package alone. Whatever a helper fails to do, the caller's own process does.
"""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from threading import Thread
from typing import Any, TypeVar

from glmcred.linalg.threads import one_thread

logger = logging.getLogger(__name__)
Job = TypeVar("Job")
Result = TypeVar("Result")


def cores() -> int:
    """The number that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


class Helpers(ExitStack):
    """Processes that last as long as this context. Each takes about a second to be ready."""

    def __init__(self) -> None:
        super().__init__()
        self.processes: list[subprocess.Popen[bytes]] = []

    def hire(self, count: int) -> list[subprocess.Popen[bytes]]:
        """This many, or as many as will start. An earlier call gives them a head start."""
        try:
            while len(self.processes) < count:
                self.processes.append(_start())
                self.callback(_stop, self.processes[-1])
        except OSError as error:
            logger.debug("A helper could not start: %r", error)
        return self.processes[:count]


@contextmanager
def shared_out(
    work: Callable[[Job], Result],
    batches: Sequence[Sequence[Job]],
    helpers: Sequence[subprocess.Popen[bytes]],
    begun: Callable[[Job], None],
) -> Iterator[Callable[[], dict[Job, Result]]]:
    """Set helpers to the jobs, and yield a function that finishes them all.

    Meanwhile the caller may do work of its own. `work` must give the same result anywhere. The
    helpers start from the last batch and the caller from the first, so most batches stay in one
    process. Each batch is taken from its end, where its longest job should be.
    """
    waiting, done = [list(batch) for batch in batches], dict[Job, Result]()

    def feed(process: subprocess.Popen[bytes], message: bytes) -> None:
        assert process.stdin is not None and process.stdout is not None
        # While this is held, the caller's fits leave the other cores to the helpers.
        with one_thread():
            try:
                process.stdin.write(message)
                process.stdin.flush()
                pickle.load(process.stdout)  # It is ready.
                for job in _taken(waiting[::-1]):
                    busy.add(process)
                    begun(job)
                    pickle.dump(job, process.stdin)
                    process.stdin.flush()
                    done[job] = pickle.load(process.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
                logger.debug("A helper stopped: %r", error)

    def finish() -> dict[Job, Result]:
        for job in _taken(waiting):
            begun(job)
            done[job] = work(job)
        for process, thread in started:
            if process in busy:
                thread.join()
        return {job: done[job] if job in done else work(job) for job in chain(*batches)}

    busy: set[subprocess.Popen[bytes]] = set()
    started: list[tuple[subprocess.Popen[bytes], Thread]] = []
    with ExitStack() as stack:
        try:
            message = pickle.dumps(work, pickle.HIGHEST_PROTOCOL) if helpers else b""
            for process in helpers:
                thread = Thread(target=feed, args=(process, message), daemon=True)
                stack.callback(_stop, process, thread)
                thread.start()
                started.append((process, thread))
        except (OSError, TypeError, AttributeError, pickle.PicklingError) as error:
            logger.debug("The work could not be sent: %r", error)
        yield finish


def _taken(batches: list[list[Job]]) -> Iterator[Job]:
    for batch in batches:
        with suppress(IndexError):  # Another thread may take the last job at any moment.
            while True:
                yield batch.pop()


def _start() -> subprocess.Popen[bytes]:
    # In a frozen or embedding application, the executable is that application.
    if "python" not in os.path.basename(sys.executable or "").lower():
        raise OSError("there is no interpreter to start")
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | threads | {"PYTHONPATH": paths},
    )


def _stop(process: subprocess.Popen[bytes], thread: Thread | None = None) -> None:
    process.kill()
    process.wait()
    if thread and thread.ident:
        thread.join()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            assert pipe is not None
            pipe.close()


def serve() -> None:
    """A helper's life: read the work, and then answer each job until the pipe closes."""
    requests = sys.stdin.buffer
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)  # Nothing that is printed may get among the answers.
        work = pickle.load(requests)
        answer: Any = None
        while True:
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
            answer = work(pickle.load(requests))
