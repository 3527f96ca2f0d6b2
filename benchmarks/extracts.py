"""Prepare large extracts of policies and claims, and report the time and the peak memory.

    python benchmarks/extracts.py --rows 10000000

The extracts are simulated with their usual faults and written as Parquet folders, with text for
the policy numbers. A fresh process then prepares them, splitting the cover by calendar year. Its
totals are checked against the simulator's truth. Peak memory is read the Unix way.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import glmcred

CHUNK = 500_000


def write_extracts(folder: Path, rows: int) -> dict:
    """Write one simulated book again and again under new policy numbers, and return the truth."""
    raw = glmcred.simulate(min(rows, CHUNK), frequency=0.11).extracts()
    truth: Counter[str] = Counter()
    for copy in range(max(round(rows / len(raw.policies) + 0.499), 1)):
        for name, frame in (("policies", raw.policies), ("claims", raw.claims)):
            (folder / name).mkdir(exist_ok=True)
            numbered = frame.assign(policy=f"P{copy:02}-" + frame["policy"].astype(str))
            numbered.to_parquet(folder / name / f"{copy:03}.parquet", index=False)
        truth.update(raw.truth)
    return {"options": raw.options | {"valuation": str(raw.valuation)}, "truth": truth}


def measure(folder: Path) -> None:
    known = json.loads((folder / "truth.json").read_text())
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)
    started, used = time.perf_counter(), time.process_time()
    book = glmcred.prepare(
        folder / "policies", folder / "claims", **known["options"], period="year"
    )
    seconds, processor = time.perf_counter() - started, time.process_time() - used
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for name, true in known["truth"].items():
        if abs(book.policies[name].sum() - true) >= 0.005:
            sys.exit(f"The {name} is {book.policies[name].sum():,.2f}, but truly {true:,.2f}.")
    given = book.reconciliation.iloc[0]
    print("| policy rows | claim rows | prepared rows | seconds | processor seconds | peak GB |")
    print("|---|---|---|---|---|---|")
    print(
        f"| {given['rows']:,.0f} | {given['claims']:,.0f} | {len(book.policies):,} | {seconds:.1f} "
        f"| {processor:.1f} | {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the policy extract")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure)
        return
    with tempfile.TemporaryDirectory() as folder:
        known = write_extracts(Path(folder), arguments.rows)
        Path(folder, "truth.json").write_text(json.dumps(known))
        subprocess.run([sys.executable, __file__, "--measure", folder], check=True)


if __name__ == "__main__":
    main()
