"""Time the zero-inflated negative binomial on the Belgian portfolio, against the plain Poisson.

python benchmarks/zero_inflation.py
"""

import statistics
import time
import warnings

import pandas as pd
from workloads import DATA

import glmcred

FORMULA = "claims ~ coverage + sex + fuel + use + bm + driver_age + power + (1 | district/postcode)"
FITS = {
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "zinb": {"family": "zinb"},
    'zinb, zero="~ bm"': {"family": "zinb", "zero": "~ bm"},
}


def seconds(policies, options):
    start = time.process_time()
    glmcred.fit(FORMULA, policies, exposure="exposure", **options)
    return time.process_time() - start


def main():
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)  # That zinb collapses.
    policies = pd.read_csv(DATA / "be_motor.csv.gz")
    times = {
        name: statistics.median(seconds(policies, options) for _ in range(3))
        for name, options in FITS.items()
    }
    print("| family | processor seconds | times the Poisson's |\n|---|--:|--:|")
    for name, taken in times.items():
        print(f"| {name} | {taken:.2f} | {taken / times['poisson']:.1f} |")


if __name__ == "__main__":
    main()
