"""Work that runs beside the page, shows its progress, and can be cancelled."""

from __future__ import annotations

import ctypes
import itertools
import logging
import threading
from collections.abc import Callable
from typing import Any

from glmcred._messages import quietly
from glmcred.errors import GlmcredError

logger = logging.getLogger(__name__)
_KEPT = 50  # finished jobs, whose answers a page may yet ask for


class Cancelled(BaseException):
    """Raised inside a job, wherever it has got to, as Ctrl-C would be."""


def error_text(error: Exception) -> str:
    """The library's own words; or for a fault of the program, what to report."""
    if isinstance(error, GlmcredError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'A file'} cannot be used: {error.strerror or error}."
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer columns or levels."
    logger.error("The workbench failed", exc_info=error)
    return f"glmcred failed, and nothing was changed. Please report this: {error!r}"


class Job(threading.Thread):
    def __init__(self, number: int, title: str, work: Callable[[Job], Any]) -> None:
        super().__init__(daemon=True)
        self.number, self.title, self.progress = number, title, ""
        self.result: Any = None
        self.error: str | None = None
        self.cancelled, self.finished = False, threading.Event()
        self._work, self._lock, self._stoppable = work, threading.Lock(), False

    def run(self) -> None:
        try:
            try:
                self.stoppable(True)
                with quietly():
                    self.result = self._work(self)
            except Exception as error:
                self.error = error_text(error)
            finally:
                self.stoppable(False)
        except Cancelled:
            pass
        finally:
            self.finished.set()

    def stoppable(self, allowed: bool) -> None:
        """A job must not be stopped while it saves. One that was cancelled never gets that far."""
        with self._lock:
            self._stoppable = allowed
            if self.cancelled:
                raise Cancelled

    def cancel(self) -> None:
        """A thread cannot be killed, but it can be made to raise when NumPy next returns."""
        with self._lock:
            if self._stoppable and not self.cancelled:
                self.cancelled = True
                thread = ctypes.c_ulong(self.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Cancelled))
                self.finished.set()


class Jobs(logging.Handler):
    """The jobs of one workbench. What the library logs inside one is its progress."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._jobs: dict[int, Job] = {}
        self._numbers, self._library = itertools.count(1), logging.getLogger("glmcred")
        self._level = self._library.level
        self._library.addHandler(self)
        self._library.setLevel(min(self._library.getEffectiveLevel(), logging.INFO))

    def handle(self, record: logging.LogRecord) -> bool:
        # Unlike `emit`, this holds no lock that a cancelled job could leave taken.
        if isinstance(job := threading.current_thread(), Job) and record.levelno >= self.level:
            job.progress = record.getMessage()
        return True

    def start(self, title: str, work: Callable[[Job], Any]) -> Job:
        job = Job(next(self._numbers), title, work)
        self._jobs[job.number] = job
        if (old := self._jobs.get(job.number - _KEPT)) and old.finished.is_set():
            del self._jobs[old.number]
        job.start()
        return job

    def find(self, number: Any) -> Job:
        if (job := self._jobs.get(number)) is None:
            raise GlmcredError("That job is no longer known. Reload the page.")
        return job

    @property
    def running(self) -> list[Job]:
        return [job for job in list(self._jobs.values()) if not job.finished.is_set()]

    def stop(self) -> None:
        for job in self.running:
            job.cancel()
        self._library.removeHandler(self)
        self._library.setLevel(self._level)
