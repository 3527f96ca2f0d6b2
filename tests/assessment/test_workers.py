"""Jobs that are shared with other processes."""

import os
import threading
from functools import partial

import pandas as pd
import pytest

import glmcred
from glmcred.assessment import validation
from glmcred.assessment.workers import shared_out


def where(parent, job):
    if job == "fatal" and os.getpid() != parent:
        os._exit(1)
    return os.getpid()


def run(work, jobs):
    """Leaves the last job to the helper, by waiting until it has been taken."""
    taken = threading.Event()
    with (
        shared_out(work, [jobs], 1, lambda job: taken.set()) as finish,
    ):
        assert taken.wait(300)
        return finish()


def test_what_a_helper_dies_on_is_done_at_home():
    assert run(partial(where, os.getpid()), ["a", "fatal"]) == dict.fromkeys(
        ["a", "fatal"], os.getpid()
    )


def test_a_helper_works_in_its_own_process_and_is_gone_afterwards():
    helper = run(partial(where, os.getpid()), ["a", "b"])["b"]
    assert helper != os.getpid()
    if os.name == "posix":
        with pytest.raises(ProcessLookupError):
            os.kill(helper, 0)


def test_work_that_cannot_be_sent_is_done_at_home():
    with (
        shared_out(lambda job: 2 * job, [[1], [2]], 1, print) as finish,
    ):
        assert finish() == {1: 2, 2: 4}


def test_a_helper_gives_a_comparison_the_same_results(book, tmp_path, monkeypatch):
    book.to_csv(tmp_path / "book.csv", index=False)
    options = {"family": "poisson", "exposure": "exposure", "methods": ["pooled", "iterative"]}
    compare = partial(
        glmcred.compare, "claims ~ area + (1 | make)", tmp_path / "book.csv", **options
    )
    alone = compare(folds=2, workers=1)

    # Here this process waits for the helper to take every fold, and could fit none itself.
    taken, fit_whole = threading.Semaphore(0), validation._fit_whole

    def patient(*args):
        assert taken.acquire(timeout=300) and taken.acquire(timeout=300)
        return fit_whole(*args)

    monkeypatch.setattr(validation.logger, "info", lambda *args: taken.release())
    monkeypatch.setattr(validation, "_fit_whole", patient)
    monkeypatch.setattr(validation, "_hold_out", None)
    pd.testing.assert_frame_equal(
        compare(folds=2, workers=2).predictions, alone.predictions, rtol=1e-10
    )
