"""One workload in one Python library, from data frame to standard errors. Prints its figures.

    python benchmarks/contenders.py LIBRARY WORKLOAD REPEATS [--quick]

Each function returns a way to get the log-likelihood, which is not part of the time.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from workloads import WORKLOADS, load


def poisson_loglik(frame, expected):
    return float(stats.poisson.logpmf(frame.claims, np.asarray(expected)).sum())


def glmcred(work, frame):
    import glmcred

    options = {"family": work.family, "method": work.method, "exposure": "exposure"}
    fit = glmcred.fit(work.formula, frame, **options)
    if not (fit.converged and np.isfinite(fit.bse).all()):
        raise RuntimeError("not converged")
    return lambda: fit.loglik


def glum(work, frame):
    from glum import GeneralizedLinearRegressor

    x, offset = frame[work.factors + work.numbers], np.log(frame.exposure.to_numpy())
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, robust=False)
    model.fit(x, frame.claims, offset=offset, store_covariance_matrix=True)
    model.std_errors()
    return lambda: poisson_loglik(frame, model.predict(x, offset=offset))


def superglm(work, frame):
    import superglm as sg

    features = {name: sg.Categorical() for name in work.factors}
    features |= {name: sg.Numeric() for name in work.numbers}
    features |= {name: sg.RandomEffect() for name in work.groups}
    x, y, offset = frame[list(features)], frame.claims.to_numpy(), np.log(frame.exposure.to_numpy())
    model = sg.SuperGLM(family="poisson", features=features, selection_penalty=0)
    (model.fit_reml if work.random else model.fit)(x, y, offset=offset)
    model.term_inference(work.numbers[0])
    # Its mixed models maximise a REML criterion, which is no marginal likelihood to compare.
    return lambda: None if work.random else poisson_loglik(frame, model.predict(x, offset=offset))


def rustystats(work, frame):
    import polars as pl
    import rustystats as rs

    terms = {name: {"type": "categorical"} for name in work.factors}
    terms |= {name: {"type": "linear"} for name in work.numbers}
    data = pl.from_pandas(frame)
    fit = rs.glm_dict("claims", terms, data, family="poisson", exposure="exposure").fit()
    fit.bse()
    return lambda: poisson_loglik(frame, fit.predict(data))


def gpboost(work, frame, inversion="cholesky"):
    import gpboost as gpb

    x = pd.get_dummies(frame[work.factors + work.numbers], drop_first=True, dtype=float)
    x.insert(0, "intercept", 1.0)
    groups = np.column_stack([frame[name].cat.codes for name in work.groups])
    model = gpb.GPModel(work.family, group_data=groups, matrix_inversion_method=inversion)
    model.fit(frame[work.response].to_numpy(float), x)
    model.get_coef(std_err=True)
    return lambda: -model.get_current_neg_log_likelihood()


def gpboost_iterative(work, frame):
    return gpboost(work, frame, "iterative")


def glmm(work, frame):
    import glmm

    fit = glmm.fit(frame, work.formula, work.family.replace("_", ""))
    return lambda: float(fit.loglik)


def main(library, workload, repeats, *flags):
    warnings.simplefilter("ignore")
    work, fit = WORKLOADS[workload], globals()[library]
    # A small fit first, so that imports and just-in-time compilation count against nobody.
    fit(work, load(work, quick=True))
    frame = load(work, quick="--quick" in flags)
    forget_peak()
    seconds = []
    while len(seconds) < int(repeats) and sum(seconds) < 20:
        loglik = None  # frees the last fit
        start = time.perf_counter()
        loglik = fit(work, frame)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": seconds, "megabytes": peak_megabytes(), "loglik": loglik()}))


def forget_peak():
    """Reading the file is no library's work. Only Linux can restart the count."""
    if sys.platform == "linux":
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")


def peak_megabytes():
    """The most memory that this process has held, its data included."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-6


if __name__ == "__main__":
    main(*sys.argv[1:])
