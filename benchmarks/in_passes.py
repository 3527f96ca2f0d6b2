"""Prepare, fit and assess a book in which nearly every row is a cell of its own.

    python benchmarks/in_passes.py --rows 100000000

The rows have eight factors of five levels, two numbers, 2,000 car models within 50 makes, and
10,000 postcodes within 100 districts. Each job reads Parquet files in a process of its own, whose
peak memory is read from Linux. A pass's bytes are those of its pickled sums.
"""

from __future__ import annotations

import argparse
import logging
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import glmcred

FACTORS = [f"factor{number}" for number in range(8)]
TERMS = "s(age) + s(power) + (1 | make/model) + (1 | district/postcode)"
FILE_ROWS = 500_000
JOBS = ("fit", "prepare", "assess")


def write_files(folder: Path, rows: int, jobs: list[str]) -> None:
    """The rows with their claims, to fit; and the same as two extracts, to prepare."""
    rng = np.random.default_rng(1)
    by_model, by_postcode = rng.lognormal(0, 0.2, 2_000), rng.lognormal(0, 0.1, 10_000)
    for first in range(0, rows, FILE_ROWS):
        size = min(FILE_ROWS, rows - first)
        levels = rng.integers(5, size=(len(FACTORS), size), dtype=np.int8)
        age, power, model, postcode = (
            rng.integers(*ends, size) for ends in ((18, 90), (40, 250), (0, 2_000), (0, 10_000))
        )
        exposure = rng.uniform(0.1, 1, size)
        rate = 0.1 * 1.05 ** levels[0] * (1 + 2 * np.exp(-(age - 18) / 6))
        claims = rng.poisson(exposure * rate * by_model[model] * by_postcode[postcode])
        rating = {
            name: pa.DictionaryArray.from_arrays(codes, list("ABCDE"))
            for name, codes in zip(FACTORS, levels, strict=True)
        }
        rating |= {"age": age, "power": power, "model": model, "postcode": postcode}
        rating |= {"make": model // 40, "district": postcode // 100}
        tables = {"rows": rating | {"exposure": exposure, "claims": claims}}
        if "prepare" in jobs:
            key, owner = first + np.arange(size), np.repeat(np.arange(size), claims)
            start = np.datetime64("2022-01-01") + rng.integers(1_095, size=size)
            days = start[owner] + rng.integers(365, size=len(owner))
            tables["policies"] = rating | {"policy": key, "start": start, "end": start + 364}
            amount = rng.exponential(2_000, len(owner))
            tables["claims"] = {"policy": key[owner], "date": days, "amount": amount}
        for name, columns in tables.items():
            (folder / name).mkdir(exist_ok=True)
            parquet.write_table(pa.table(columns), folder / name / f"{first:012}.parquet")


class Sizes(logging.Handler):
    """The bytes that each pass sends back."""

    def __init__(self) -> None:
        super().__init__()
        self.sent: list[int] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.sent += map(int, re.findall(r"sent back (\d+) bytes", record.getMessage()))


def work(job: str, folder: Path) -> None:
    logger, sizes = logging.getLogger("glmcred.engines"), Sizes()
    logger.addHandler(sizes)
    logger.setLevel(logging.DEBUG)
    started = time.perf_counter()
    if job == "prepare":
        columns = {name: name for name in ("start", "end", "date", "amount")}
        extracts, book = (folder / "policies", folder / "claims"), folder / "book"
        glmcred.prepare(*extracts, key="policy", **columns, period="year", into=book)
    elif job == "fit":
        formula = f"claims ~ {' + '.join(FACTORS)} + {TERMS}"
        fit = glmcred.fit(formula, folder / "rows", family="poisson", exposure="exposure")
        assert fit.converged
        fit.tariff.save(folder / "tariff.json")
    else:
        glmcred.assessment.lift(glmcred.load(folder / "tariff.json"), folder / "rows")
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024
    sent = np.array(sizes.sent or [0]) / 1e6
    seconds = f"{time.perf_counter() - started:.0f} | {time.process_time():.0f}"
    passes = f"{len(sizes.sent)} | {np.median(sent):.4f} | {sent.max():.1f} | {sent.sum():.0f}"
    print(f"| {job} | {seconds} | {peak / 1e9:.2f} | {passes} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, help="assess needs fit")
    parser.add_argument("--scratch", help="where to write the files, which are removed afterwards")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        work(given.jobs[0], given.child)
        return
    with tempfile.TemporaryDirectory(prefix="glmcred-benchmark-", dir=given.scratch) as folder:
        write_files(Path(folder), given.rows, given.jobs)
        print("| job | seconds | processor s | peak GB | passes | median MB | most MB | all MB |")
        print("|---|--:|--:|--:|--:|--:|--:|--:|", flush=True)
        for job in given.jobs:
            subprocess.run([sys.executable, __file__, "--child", folder, "--jobs", job], check=True)


if __name__ == "__main__":
    main()
