"""Time and memory as a simulated portfolio grows: 5,000 models crossed with 30,000 postcodes.

    python benchmarks/growth.py [POLICIES ...]

Each size is fitted in a process of its own, whose peak memory includes the data frame.
"""

import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import pandas as pd
from contenders import forget_peak, peak_megabytes

import glmcred

SIZES = [100_000, 1_000_000, 10_000_000]
BOOK = {"makes": 100, "models": 5_000, "districts": 300, "postcodes": 30_000}
UNUSED = ["amount", "client", "year", "premium"]


def measure(folder, formula):
    data, tariff_path = pd.read_pickle(Path(folder) / "book.pickle"), Path(folder) / "tariff.json"
    glmcred.fit("claims ~ bm", data.iloc[:1_000], family="poisson")  # imports the library
    forget_peak()
    start = time.perf_counter()
    fit = glmcred.fit(formula, data, family="poisson", exposure="exposure")
    tariff = fit.tariff
    fitted, peak = time.perf_counter() - start, peak_megabytes()
    tariff.save(tariff_path)
    saved = glmcred.load(tariff_path)
    seconds = timeit.repeat(lambda: saved.predict(data), number=1, repeat=3)
    speed = " | ".join(f"{len(data) / taken / 1e6:.1f}" for taken in (seconds[0], min(seconds)))
    iterations = f"{len(fit.history)}{'' if fit.converged else ', not converged'}"
    print(f"| {len(data):,} | {fitted:.2f} | {iterations} | {peak:,.0f} | {speed} |")


def main(sizes):
    priced = "million rows priced a second: first call | best of three"
    print(f"| policies | seconds to the tariff | iterations | peak MB | {priced} |")
    print("|--:" * 6 + "|", flush=True)
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            book = glmcred.simulate(size, **BOOK)
            book.data.drop(columns=UNUSED).to_pickle(Path(folder) / "book.pickle")
            command = [sys.executable, __file__, "--measure", folder, book.formula]
            del book
            subprocess.run(command, check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main([int(size) for size in sys.argv[1:]] or SIZES)
