"""The level and the power of Mundlak's test beside curves, maps and clusters.

    python benchmarks/mundlak.py [--books 120]

Each book has 10,000 rows in 100 levels. The driver's age and a number x both differ from level to
level. Under the null the levels' effects are unrelated to them. Under the alternative they have a
correlation of 0.6 with the levels' mean age, which is inside s(), and a quarter as many books are
drawn. The test is at the 5% level.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import glmcred
from glmcred.assessment.mundlak import ALL, mundlak

ROWS, LEVELS, PLACES, CLIENTS = 10_000, 100, 60, 2_500
FAMILIES = {"poisson": {}, "gamma": {}, "tweedie": {"power": 1.5}}
SCENARIOS = ("curve", "curve and map", "curve and clusters")


def fitted(seed, family, scenario, correlation):
    rng = np.random.default_rng(seed)
    mean_age, noise = rng.normal(size=(2, LEVELS))
    effect = 0.25 * (correlation * mean_age + np.sqrt(1 - correlation**2) * noise)
    clustered = scenario == "curve and clusters"
    # A client keeps its level and its age from row to row.
    client = rng.integers(CLIENTS, size=ROWS) if clustered else np.arange(ROWS)
    level = rng.integers(LEVELS, size=ROWS)[client]
    age = np.round(45 + 7 * mean_age[level] + rng.normal(0, 10, ROWS)[client]).clip(18, 90)
    x = 0.7 * mean_age[level] + rng.normal(size=ROWS)
    eta = -1 + 0.1 * x + 0.9 * np.exp((18 - age) / 15) + effect[level]
    formula, options = "y ~ x + s(age) + (1 | level)", dict(FAMILIES[family])
    east, north = rng.random((2, PLACES))
    # Each level is commonest in a few places.
    place = (level * PLACES // LEVELS + rng.integers(12, size=ROWS)) % PLACES
    if scenario == "curve and map":
        eta += 0.3 * np.sin(4 * east[place]) + 0.3 * north[place]
        formula += " + geo(place)"
        names = np.arange(PLACES).astype(str)
        options["places"] = pd.DataFrame({"place": names, "x": east, "y": north})
    if clustered:
        eta += np.log(rng.gamma(2, 1 / 2, CLIENTS))[client]
        options["cluster"] = "client"
    y = counts = rng.poisson(np.exp(eta))
    if family == "gamma":
        y = rng.gamma(1, np.exp(eta))
    elif family == "tweedie":
        y = rng.gamma(counts, 1.0)
    book = {"y": y, "x": x, "age": age, "client": client}
    book |= {"level": level.astype(str), "place": place.astype(str)}
    return glmcred.fit(formula, book, family=family, **options)


def rejected(books, *case):
    tests = (mundlak(fitted(seed, *case)).loc[("level", ALL), "p_value"] for seed in range(books))
    return np.mean([p_value < 0.05 for p_value in tests])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--books", type=int, default=120)
    books = parser.parse_args().books
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)
    print(f"| false alarms, and power | {' | '.join(FAMILIES)} |\n|---|--:|--:|--:|")
    for scenario in SCENARIOS:
        cells = (
            f"{rejected(books, family, scenario, 0.0):.1%}, "
            f"{rejected(max(books // 4, 1), family, scenario, 0.6):.0%}"
            for family in FAMILIES
        )
        print(f"| {scenario} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
