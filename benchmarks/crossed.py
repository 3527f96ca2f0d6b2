"""Time a national book, car models crossed with postcodes, beside GPBoost's iterative mode.

    python benchmarks/crossed.py [--policies 5000000] [--patience 12] [--methods laplace fixed]

Five million policies have 20,000 models and 30,000 postcodes, and a smaller book has fewer in
proportion. Each fit runs in a process of its own, from a data frame to standard errors. GPBoost is
stopped once it has taken `patience` times as long as glmcred, and its ratio is then a lower bound.
"""

import argparse
import multiprocessing
import time
import warnings
from importlib.util import find_spec

import contenders
import numpy as np
import pandas as pd

FACTORS, NUMBERS, GROUPS = ["coverage", "fuel"], ["age", "bonus"], ["model", "postcode"]
FORMULA = f"claims ~ {' + '.join(FACTORS + NUMBERS + [f'(1 | {name})' for name in GROUPS])}"


def book(policies):
    """Levels of very unequal sizes, with true standard deviations of 0.25 and 0.2."""
    rng, columns, eta = np.random.default_rng(0), {}, np.log(0.1)
    sizes = {"coverage": 4, "fuel": 3, "model": policies // 250, "postcode": policies * 3 // 500}
    for (name, size), spread in zip(sizes.items(), (0.2, 0.1, 0.25, 0.2), strict=True):
        shares = rng.lognormal(0, 1.2, size)
        codes = rng.choice(size, policies, p=shares / shares.sum())
        columns[name] = pd.Categorical.from_codes(codes, map(str, range(size)))
        eta = eta + rng.normal(0, spread, size)[codes]
    columns |= {name: rng.normal(size=policies) for name in NUMBERS}
    claims = rng.poisson(np.exp(eta - 0.1 * columns["age"] + 0.2 * columns["bonus"]))
    return pd.DataFrame(columns | {"claims": claims})


def fit(library, frame):
    """The log-likelihood."""
    if library == "gpboost":
        terms = {"factors": FACTORS, "numbers": NUMBERS, "groups": GROUPS}
        work = argparse.Namespace(response="claims", family="poisson", **terms)
        return contenders.gpboost_iterative(work, frame)()
    import glmcred

    options = {"family": "poisson", "method": library} if library != "gaussian" else {}
    result = glmcred.fit(FORMULA, frame, **options)
    if not (result.converged and np.isfinite(result.bse.iloc[1:]).all()):
        raise RuntimeError("not converged")
    return result.loglik


def child(library, policies, pipe):
    warnings.simplefilter("ignore")
    fit(library, book(3_000))  # So that imports count against nobody.
    frame = book(policies)
    contenders.forget_peak()
    pipe.send("ready")
    start = time.perf_counter()
    loglik = fit(library, frame)
    pipe.send((time.perf_counter() - start, contenders.peak_megabytes(), loglik))


def measure(library, policies, limit=None):
    """Seconds, peak megabytes and log-likelihood; or None if the limit in seconds is reached."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=child, args=(library, policies, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else None
    finally:
        process.kill()
        process.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", type=int, default=500_000)
    parser.add_argument("--patience", type=float, default=12, help="0 leaves GPBoost out")
    parser.add_argument("--methods", nargs="+", default=["laplace", "fixed", "gaussian"])
    options = parser.parse_args()
    print("| fit | seconds | peak MB | log-likelihood | times the first |\n|---|--:|--:|--:|--:|")
    first = None
    peers = ["gpboost"] if options.patience and find_spec("gpboost") else []
    for library in [*options.methods, *peers]:
        limit = options.patience * first if library == "gpboost" else None
        if found := measure(library, options.policies, limit):
            seconds, megabytes, loglik = found
            first = first or seconds
            cells = f"{seconds:.3g} | {megabytes:,.0f} | {loglik:,.2f} | {seconds / first:.1f}"
        else:
            cells = f"stopped at {limit:.3g} | | | over {options.patience:g}"
        print(f"| {library} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
