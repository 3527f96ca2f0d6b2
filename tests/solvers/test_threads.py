from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

import glmcred


def test_the_callers_thread_setting_comes_back_after_parallel_fits(book):
    def fit(_):
        return glmcred.fit("claims ~ bm + (1 | make)", book, family="poisson").loglik

    first = fit(None)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = [each["num_threads"] for each in threadpool_info()]
        assert set(pool.map(fit, range(8))) == {first}
        assert [each["num_threads"] for each in threadpool_info()] == before
