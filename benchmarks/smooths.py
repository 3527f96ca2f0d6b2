"""Time five curves with brand and region on fr_mtpl, beside mgcv's bam and superglm.

python benchmarks/smooths.py [--skip mgcv superglm] [--runs 1] [--rows N] [--growth MOST_ROWS]

Each library runs in a process of its own on one thread, and processor time is compared. With
--growth, the book is repeated with fresh claims up to that many rows, and only glmcred is timed.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import peak_megabytes
from scipy.special import xlogy
from workloads import DATA

CURVES = ["power", "vehicle_age", "driver_age", "bonus", "log_density"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
BAM = """
suppressMessages(library(mgcv))
book <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
train <- book[book$test == 0, ]; test <- book[book$test == 1, ]
curves <- paste0("s(", strsplit(commandArgs(TRUE)[2], ",")[[1]], ", bs='cr', k=10)", collapse = "+")
formula <- as.formula(paste("claims ~", curves, "+ s(brand, bs='re') + s(region, bs='re')"))
time <- system.time(
  fit <- bam(formula, data = train, family = poisson, offset = log(exposure), discrete = TRUE))
rates <- predict(fit, test, type = "response", discrete = FALSE)
cat(sprintf('{"seconds": %f, "rates": [%s]}\\n', sum(time[1:2]), paste(rates, collapse = ",")))
"""


def load(rows):
    book = pd.read_csv(DATA / "fr_mtpl.csv.gz", dtype={"brand": "category", "region": "category"})
    book["log_density"] = np.log(book.density)
    book = book[["claims", "exposure", "test", "brand", "region", *CURVES]]
    return book if rows is None else book.sample(rows, replace=rows > len(book), random_state=0)


def glmcred(train):
    import glmcred

    formula = f"claims ~ s({') + s('.join(CURVES)}) + (1 | brand) + (1 | region)"
    return glmcred.fit(formula, train, family="poisson", exposure="exposure").tariff.predict


def superglm(train):
    import superglm as sg

    features = {name: sg.Spline(kind="cr", k=10) for name in CURVES}
    features |= {"brand": sg.RandomEffect(), "region": sg.RandomEffect()}
    model = sg.SuperGLM(family="poisson", features=features, selection_penalty=0, discrete=True)
    model.fit_reml(train[list(features)], train.claims, offset=np.log(train.exposure.to_numpy()))
    return lambda test: model.predict(test[list(features)], offset=np.zeros(len(test)))


def run_here(library, rows, fresh):
    """Fit once on a sample, so that imports and compilation are not timed, and then on all."""
    book, fit = load(rows), globals()[library]
    if fresh:
        # Repeated claims would look like structure, which would make a larger book another model.
        rate = 0.05 * (book.bonus / 50) ** 1.5 * (1 + np.exp((18 - book.driver_age) / 5))
        book["claims"] = np.random.default_rng(0).poisson(rate * book.exposure)
    train, test = book[book.test == 0], book[book.test == 1]
    del book
    fit(train.sample(min(20_000, len(train)), random_state=0))
    start = time.process_time()
    predict = fit(train)
    figures = {"seconds": time.process_time() - start, "megabytes": peak_megabytes()}
    print(json.dumps(figures | {"rates": [] if fresh else predict(test).tolist()}))


def measure(library, rows, *flags):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--run", library, *flags]
        command += ["--rows", str(rows)] if rows else []
        if library == "mgcv":
            load(rows).to_csv(path := Path(folder) / "book.csv", index=False)
            (script := Path(folder) / "bam.R").write_text(BAM)
            command = ["Rscript", script, path, ",".join(CURVES)]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        sys.exit(f"{library} failed: {done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def explained(book, rates):
    train, test = book[book.test == 0], book[book.test == 1]

    def deviance(rate):
        expected = rate * test.exposure
        return 2 * np.sum(xlogy(test.claims, test.claims / expected) - test.claims + expected)

    return 1 - deviance(np.array(rates)) / deviance(train.claims.sum() / train.exposure.sum())


def side_by_side(options):
    book, ours = load(options.rows), None
    print(
        "| library | processor seconds | times glmcred's | peak MB | held-out deviance explained |"
    )
    print("|---|---|---|---|---|")
    for library in ("glmcred", "mgcv", "superglm"):
        installed = shutil.which("Rscript") if library == "mgcv" else find_spec(library)
        if library in options.skip or not installed:
            print(f"| {library} | skipped | | | |")
            continue
        runs = [measure(library, options.rows) for _ in range(options.runs)]
        found = min(runs, key=lambda run: run["seconds"])
        ours = ours or found["seconds"]
        memory = f"{found['megabytes']:,.0f}" if "megabytes" in found else ""
        print(
            f"| {library} | {found['seconds']:.2f} | {found['seconds'] / ours:.1f} | {memory} "
            f"| {explained(book, found['rates']):.2%} |",
            flush=True,
        )


def growth(most):
    print("| rows | processor seconds | seconds a million rows | peak MB |\n|---|---|---|---|")
    for rows in (most // 100, most // 10, most):
        found = measure("glmcred", rows, "--fresh")
        seconds, memory = found["seconds"], found["megabytes"]
        print(
            f"| {rows:,} | {seconds:.2f} | {seconds * 1e6 / rows:.2f} | {memory:,.0f} |", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip", nargs="*", default=[], help="peers to leave out")
    parser.add_argument("--rows", type=int, help="a sample of the book")
    parser.add_argument("--runs", type=int, default=1, help="each library's best time counts")
    parser.add_argument("--growth", type=int, metavar="MOST_ROWS", help="such as 10000000")
    parser.add_argument("--run", help=argparse.SUPPRESS)
    parser.add_argument("--fresh", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        run_here(options.run, options.rows, options.fresh)
    elif options.growth:
        growth(options.growth)
    else:
        side_by_side(options)


if __name__ == "__main__":
    main()
