"""Time the way from ten million payments to an indication, against reading those payments.

    python benchmarks/rate_level.py --payments 10000000

The extracts are simulated, with two payments on most claims, and written as CSV. The time is that
of `prepare` with estimated development and then `indicate`, on the frames that pandas read.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import glmcred


def timed(work):
    started, used = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - started, time.process_time() - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--payments", type=int, default=10_000_000)
    payments = parser.parse_args().payments
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)
    # Five claims a year keep the policies few, so that the time is that of the payments.
    raw = glmcred.simulate(round(payments / 7.2), years=6, frequency=5).extracts(
        faults=0, inflation=0.04, reporting=0.1, settlement=0.5
    )
    with tempfile.TemporaryDirectory() as folder:
        raw.claims.to_csv(path := Path(folder, "payments.csv"), index=False)
        _, *parsing = timed(lambda: pd.read_csv(path, parse_dates=["date", "booked"]))
        claims, *reading = timed(lambda: pd.read_csv(path))
    options = raw.options | {"development": "estimate", "columns": []}
    _, *joining = timed(
        lambda: glmcred.prepare(raw.policies, claims, **options | {"development": None})
    )
    book, *preparing = timed(lambda: glmcred.prepare(raw.policies, claims, **options))
    need, *indicating = timed(
        lambda: glmcred.ratemaking.indicate(
            book, effective="2025-07-01", rate_changes={"2023-01-01": 0.05}
        )
    )
    print(f"{len(claims):,} payments; the trend is found at {need.assumptions['Loss trend']}\n")
    print("| step | seconds | processor seconds |\n|---|--:|--:|")
    for step, times in (
        ("pandas.read_csv, with the dates left as text", reading),
        ("pandas.read_csv, with the dates parsed", parsing),
        ("prepare, with no development", joining),
        ("prepare, with its estimate", preparing),
        ("indicate", indicating),
    ):
        print(f"| {step} | {times[0]:.1f} | {times[1]:.1f} |")


if __name__ == "__main__":
    main()
