"""Fit a Parquet folder in a process whose memory is capped, and report time and peak memory.

    python benchmarks/beyond_memory.py --rows 100000000

The cap is the kernel's limit on the process's data (RLIMIT_DATA), so it needs Linux. An allocation
past it fails.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TERMS = (
    "coverage + band(driver_age, [25, 35, 50, 70]) + fuel + area + bm + band(power, 10)"
    " + (1 | make/model)"
)
MODELS = {
    "poisson": ("claims", {"exposure": "exposure"}),
    "gamma": ("amount", {"exposure": "claims"}),
    "tweedie": ("amount", {"exposure": "exposure", "power": 1.6}),
}
CHUNK = 1_000_000


def write_folder(folder: Path, rows: int) -> None:
    """Draw policies from one simulated book, with new claims, exposure and power for each."""
    import numpy as np

    import glmcred

    book = glmcred.simulate(min(rows, CHUNK), makes=50, models=1_000)
    rng = np.random.default_rng(0)
    for start in range(0, rows, CHUNK):
        size = min(CHUNK, rows - start)
        at = rng.integers(len(book.data), size=size)
        chunk = book.data[["coverage", "driver_age", "fuel", "area", "bm", "make", "model"]].iloc[
            at
        ]
        exposure = rng.uniform(0.05, 1, size)
        claims = rng.poisson(book.frequency[at] * exposure)
        chunk.assign(
            power=book.data["power"].to_numpy()[at] + rng.uniform(-0.5, 0.5, size),
            exposure=exposure,
            claims=claims,
            amount=rng.gamma(claims, book.severity[at]),
        ).to_parquet(folder / f"part-{start // CHUNK:05d}.parquet", index=False)


def fit_capped(folder: str, family: str, cap: float) -> dict[str, float]:
    """What the child process does. The cap comes before any library is loaded."""
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (int(cap * 1e9), int(cap * 1e9)))
    # Arrow's own allocator reserves a gigabyte that it may never touch, and the cap counts it.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    import glmcred
    from glmcred.fitting.result import fitted_of

    response, options = MODELS[family]
    start = time.perf_counter()
    fit = glmcred.fit(f"{response} ~ {TERMS}", folder, family=family, **options)
    slope, error = fit.params["bm"], fit.bse["bm"]
    seconds = time.perf_counter() - start
    # Unlike getrusage's figure, this one does not inherit the parent's peak.
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return {
        "rows": fit.nobs,
        "records": len(fitted_of(fit).portfolio.table),
        "seconds": seconds,
        "peak": int(peak) * 1024 / 1e9,
        "converged": fit.converged,
        "slope": slope,
        "error": error,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--cap", type=float, default=4.0, help="in GB of 10^9 bytes (4)")
    parser.add_argument("--family", nargs="+", choices=MODELS, default=["poisson"])
    parser.add_argument("--scratch", help="where to write the folder, which is removed afterwards")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if sys.platform != "linux":
        parser.error("the memory cap needs Linux")
    if given.rows < 1 or given.cap <= 0:
        parser.error("--rows and --cap must be above 0")
    if given.child:
        print(json.dumps(fit_capped(given.child, given.family[0], given.cap)))
        return 0

    with tempfile.TemporaryDirectory(prefix="glmcred-benchmark-", dir=given.scratch) as folder:
        write_folder(Path(folder), given.rows)
        size = sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e9
        print(
            f"{given.rows:,} rows, {size:.2f} GB of Parquet, a cap of {given.cap:g} GB, "
            f"{os.cpu_count()} cores ({platform.machine()})\n"
        )
        print("| family | rows fitted | records | seconds | peak RSS, GB | converged | bm (se) |")
        print("|---|---|---|---|---|---|---|")
        failed = False
        for family in given.family:
            options = ["--child", folder, "--family", family, "--cap", str(given.cap)]
            done = subprocess.run([sys.executable, __file__, *options], stdout=subprocess.PIPE)
            if done.returncode:
                print(f"| {family} | failed, with exit status {done.returncode} |", flush=True)
                failed = True
                continue
            row = "{rows:,} | {records:,} | {seconds:.1f} | {peak:.2f} | {converged} | "
            row += "{slope:.5f} ({error:.5f})"
            print(f"| {family} | {row.format(**json.loads(done.stdout))} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
