"""The time to fit an ordinary factor of many levels, against the same rows with few.

python benchmarks/large_factor.py [--rows 100000] [--levels 3000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import glmcred


def book(rows: int, levels: int) -> pd.DataFrame:
    """Levels of very unequal size, so that many have no claims."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(10, levels + 10)
    code = np.append(np.arange(levels), rng.choice(levels, rows - levels, p=shares / shares.sum()))
    exposure = rng.uniform(0.2, 1, rows)
    return pd.DataFrame(
        {
            "code": code,
            "area": rng.choice([*"ABCD"], rows),
            "age": rng.integers(18, 90, rows),
            "exposure": exposure,
            "claims": rng.poisson(0.15 * exposure * np.exp(rng.normal(0, 0.3, levels))[code]),
        }
    )


def seconds(data: pd.DataFrame) -> tuple[float, int]:
    """The least processor time of three fits with their tables, and the levels flagged."""
    times = []
    for _ in range(3):
        start = time.process_time()
        fit = glmcred.fit(
            "claims ~ C(code) + area + age", data, family="poisson", exposure="exposure"
        )
        flagged = int(fit.levels("code").flagged.sum())
        times.append(time.process_time() - start)
    return min(times), flagged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--levels", type=int, default=3_000)
    size = parser.parse_args()
    warnings.simplefilter("ignore", glmcred.errors.ConvergenceWarning)
    few, _ = seconds(book(size.rows, 30))
    data = book(size.rows, size.levels)
    many, flagged = seconds(data)
    claim_free = int(data.groupby("code").claims.sum().eq(0).sum())
    print(f"30 levels: {few:.2f} s")
    print(f"{size.levels:,} levels: {many:.2f} s, which is {many / few:.1f} times as long")
    print(f"{flagged:,} levels are flagged, and {claim_free:,} have no claims")


if __name__ == "__main__":
    main()
