"""What glmcred.search keeps when a real book's rating columns are shuffled, so that none matters.

python benchmarks/idle_search.py [--searches N]

The spread is the 99th percentile of the prices over the 1st. The true one is 1.
"""

import argparse
import warnings

import numpy as np
from price_quality import BOOKS, RESPONSES, load

import glmcred

ROWS = {"frequency": 10_000, "severity": 2_000, "pure premium": 20_000}


def shuffled_search(book, response, size, rng):
    columns, rows = BOOKS["be_motor"][0].split(), book.sample(size, random_state=rng)
    order = rng.permutation(size)
    rows = rows.assign(**{name: rows[name].to_numpy()[order] for name in columns})
    options = {"power": response.power} if response.family == "tweedie" else {}
    formula = f"{response.column} ~ {' + '.join(columns)}"
    best = glmcred.search(
        formula, rows, family=response.family, exposure=response.volume, **options
    )
    low, high = np.percentile(best.predict(rows), [1, 99])
    return best.search.tried.kept.any(), "ti(" in best.formula, high / low


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--searches", type=int, default=50)
    count = parser.parse_args().searches
    warnings.simplefilter("ignore", glmcred.errors.GlmcredWarning)
    print("| Sample of `be_motor` | Searches that keep any term | An interaction | Widest spread |")
    print("|---|--:|--:|--:|")
    for kind, size in ROWS.items():
        book, rng = load("be_motor", kind)[0], np.random.default_rng(0)
        runs = np.array([shuffled_search(book, RESPONSES[kind], size, rng) for _ in range(count)])
        terms, pairs, spread = *runs[:, :2].sum(axis=0), runs[:, 2].max()
        print(f"| {kind}, {size:,} rows | {terms:.0f} of {count} | {pairs:.0f} | {spread:.2f} |")


if __name__ == "__main__":
    main()
