import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import glmcred
from glmcred.linalg.threads import one_thread, threads_for


def settings():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_callers_thread_setting_comes_back_after_parallel_fits(book):
    def fit(_):
        return glmcred.fit("claims ~ bm + (1 | make)", book, family="poisson").loglik

    first = fit(None)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = [each["num_threads"] for each in threadpool_info()]
        assert set(pool.map(fit, range(8))) == {first}
        assert [each["num_threads"] for each in threadpool_info()] == before


def test_a_setting_made_during_a_fit_stands():
    with threadpool_limits(2, "blas"):
        with one_thread():
            assert settings() == {1}
            threadpool_limits(3, "blas")
        assert settings() == {3}


def test_a_large_matrix_gets_the_threads_only_in_the_one_thread_that_is_fitting():
    def inside(size):
        with threads_for(size):
            return settings()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        with one_thread():
            assert (inside(10), inside(1000), settings()) == ({1}, {2}, {1})
            assert other.submit(inside, 1000).result() == {1}
        assert settings() == {2}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_forked_during_another_threads_fit_has_the_usual_setting():
    fit = one_thread()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        other.submit(fit.__enter__).result()
        if not (child := os.fork()):
            os._exit(settings() != {2})
        other.submit(fit.__exit__, None, None, None).result()
        assert os.waitpid(child, 0)[1] == 0
