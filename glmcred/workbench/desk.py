"""One workbench's state: the work, its results, and the jobs that change them."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

from glmcred.errors import GlmcredError
from glmcred.workbench.jobs import Job, Jobs, error_text
from glmcred.workbench.results import Results, Shared
from glmcred.workbench.scores import Score, held_out_score
from glmcred.workbench.work import Plain, StaleError, Version, Work, as_text

Move = Callable[[Plain, Results], None]
"""Changes a spec in place, given the results of the spec as it was."""


class Desk:
    """A move is worked out whole before it is saved, so one that fails changes nothing."""

    def __init__(self, work: Work, title: str) -> None:
        self.work, self.title, self.jobs = work, title, Jobs()
        spec = work.checked(work.text)
        self.shared = Shared(spec)
        self.results = Results(spec, self.shared)
        self.problem: str | None = None
        self.failures: dict[str, str] = {}
        """By a section's key, why it could not be worked out when the work was opened."""
        self.scores: dict[str, Score] = {}
        """By a model's key, in the order in which they were found."""
        self.stamp = 0
        """Rises whenever there is more to show of the same version."""
        self._scoring: Job | None = None
        self.opening = self.jobs.start("Opening the work", self.open)

    def open(self, job: Job) -> None:
        """Read the data, and fit what is not fitted. What fails is shown, and can be mended."""
        job.stoppable(False)
        try:
            if not self.shared.is_read:
                self.shared.read()
        except Exception as error:
            self.problem = error_text(error)
            return
        finally:
            self.stamp += 1
        job.stoppable(True)
        results = Results(self.results.spec, self.shared)
        for name in _needed(results):
            try:
                _work_out(results, name)
            except Exception as error:
                self.failures[results.key(name)] = error_text(error)
            self.stamp += 1
        job.stoppable(False)
        self._score_later()

    def check(self, revision: Any) -> None:
        if not self.shared.is_read:
            raise GlmcredError(self.problem or "The data is still being read.")
        if revision != self.work.revision:
            raise StaleError(
                "The work was changed in another tab, or by a job that has just finished, so this "
                "move was not made. The page now shows the latest."
            )

    def move(self, title: str, change: Move, tab: str) -> Job:
        def make(job: Job) -> None:
            # If another move lands while this one is fitted, this is made again on top of it.
            while True:
                with self.work.lock:
                    text, old, revision = self.work.text, self.results, self.work.revision
                plain = tomllib.loads(text)
                change(plain, old)
                if (new := as_text(plain)) == text:
                    return
                save = partial(self.work.add, Version(new, title))
                if self._saved(job, self._worked_out(new), revision, save, tab):
                    return

        return self.jobs.start(title, make)

    def travel(self, step: int, tab: str) -> Job:
        """Undo (−1) or redo (+1)."""
        with self.work.lock:
            if self.work.label(step) is None:
                raise GlmcredError(f"There is nothing to {'undo' if step < 0 else 'redo'}.")
            text, revision = self.work.versions[self.work.at + step].text, self.work.revision

        def go(job: Job) -> None:
            save = partial(self.work.travel, step)
            if not self._saved(job, self._worked_out(text), revision, save, tab):
                self.check(revision)

        return self.jobs.start("Undoing" if step < 0 else "Redoing", go)

    def _worked_out(self, text: str) -> Results:
        results = Results(self.work.checked(text), self.shared)
        for name in _needed(results):
            if results.key(name) not in self.failures:
                _work_out(results, name)
        return results

    def _saved(
        self, job: Job, results: Results, revision: int, save: Callable[[], None], tab: str
    ) -> bool:
        job.stoppable(False)
        with self.work.lock:
            if landed := self.work.revision == revision:
                save()
                self.results, self.work.tab = results, tab
                self._score_later()
        job.stoppable(not landed)
        return landed

    def _score_later(self) -> None:
        """Cross-validate the models that have no score, in place of any that are now outdated."""
        results = self.results
        waiting = [name for name in results.spec.models if results.key(name) not in self.scores]
        waiting = [name for name in waiting if results.known(name)]
        keys = " ".join(map(results.key, waiting))
        if not waiting or (self._scoring and keys in self._scoring.name):
            return

        def score(job: Job) -> None:
            for name in waiting:
                job.title = f"Scoring {name} on held-out rows"
                self.scores[results.key(name)] = held_out_score(name, results.result(name))
                self.stamp += 1

        if self._scoring:
            self._scoring.cancel()
        self._scoring = self.jobs.start("Scoring on held-out rows", score)
        self._scoring.name = keys


def _needed(results: Results) -> list[str]:
    return [*results.spec.tariffs, *results.spec.indication]


def _work_out(results: Results, name: str) -> None:
    results.result(name)
    if name in results.spec.products:
        results.as_fitted.result(name)
