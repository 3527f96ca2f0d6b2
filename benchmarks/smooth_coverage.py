"""How often the 95% intervals of smooth terms hold the truth, over repeated simulations.

    python benchmarks/smooth_coverage.py [--repeats 60] [--rows 20000]

A smooth term's intervals are Bayesian, so they hold on average over the values of its inputs, and
not at each one. Each share is therefore over all the policies' values and all the simulations.
"""

import argparse
import json
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator

import glmcred

FORMULA = (
    "response ~ sex + s(age) + s(power) + s(bm) + s(noise) + ti(age, power) + geo(postcode)"
    " + (1 | make)"
)
SEX, MAKES = 0.15, 40
PLACES = pd.DataFrame(
    {"postcode": np.arange(225), "x": np.arange(225) % 15, "y": np.arange(225) // 15}
)


def simulate(rows, family, rng):
    """A book, each smooth term's true effect by row, and the makes' effects."""
    book = pd.DataFrame(
        {
            "sex": rng.choice(["F", "M"], rows, p=[0.6, 0.4]),
            "age": rng.integers(18, 81, rows),
            "power": np.exp(rng.normal(4.3, 0.3, rows)).round(),
            "bm": np.minimum(rng.geometric(0.2, rows) - 1, 20),
            "noise": rng.normal(size=rows).round(2),
            "postcode": rng.integers(0, len(PLACES), rows),
            "make": rng.integers(0, MAKES, rows),
        }
    )
    x, y = (PLACES[name].to_numpy()[book.postcode] for name in "xy")
    power, makes = np.log(book.power) - np.log(book.power).mean(), rng.normal(0, 0.2, MAKES)
    truth = {
        "s(age)": 0.9 * np.exp((18 - book.age) / 7) + 0.0002 * (book.age - 50) ** 2,
        "s(power)": 0.4 * power,
        "s(bm)": 0.4 * (book.bm >= 6),
        "s(noise)": 0 * power,
        "ti(age, power)": power * (book.age - book.age.mean()) / 50,
        "geo(postcode)": 0.5 * np.exp(-((x - 4) ** 2 + (y - 9) ** 2) / 20),
    }
    truth = {name: np.asarray(effect - effect.mean()) for name, effect in truth.items()}
    rate = np.exp(sum(truth.values()) + SEX * (book.sex == "M") + makes[book.make])
    claims = rng.poisson(0.2 * rate)
    book["response"] = claims if family == "poisson" else rng.gamma(claims, 1000)
    return book, truth, makes


def errors_by_row(term, book):
    """The stored standard errors of a smooth term, at each policy's values."""
    smoothing = term["smoothing"]
    if smoothing["kind"] == "map":
        errors = dict(zip(term["levels"][0], term["columns"][0]["errors"], strict=True))
        return book.postcode.astype(str).map(errors).to_numpy()
    grid = np.reshape(smoothing["errors"], [len(points) for points in smoothing["points"]])
    columns = term["name"].split("(")[1].rstrip(")").split(", ")
    return RegularGridInterpolator(smoothing["points"], grid)(book[columns].to_numpy())


def one_book(rows, family, rng):
    book, truth, makes = simulate(rows, family, rng)
    power = {"power": 1.5} if family == "tweedie" else {}
    fit = glmcred.fit(FORMULA, book, family=family, places=PLACES, **power)
    with tempfile.TemporaryDirectory() as folder:
        fit.tariff.save(path := Path(folder) / "tariff.json")
        saved = json.loads(path.read_text())
    terms = {term["name"]: term for term in saved.get("model", saved)["mean"]["terms"]}
    found, effects = {}, np.log(fit.tariff.explain(book)[list(truth)])
    for name, effect in truth.items():
        found[name] = np.mean(
            np.abs(effects[name] - effect) <= 1.96 * errors_by_row(terms[name], book)
        )
    levels = fit.levels("make")
    true = np.exp(makes[levels.index.astype(int)])
    found["levels of make"] = np.mean((levels.lower <= true) & (true <= levels.upper))
    low, high = fit.conf_int().loc["sex[T.M]"]
    found["sex"] = low <= SEX <= high
    low, high = fit.variance_intervals().loc["make", ["lower", "upper"]]
    found["variance of make"] = low <= 0.2**2 <= high
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=60)
    parser.add_argument("--rows", type=int, default=20_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    shares = defaultdict(list)
    for family in ("poisson", "tweedie"):
        rng = np.random.default_rng(0)
        books = pd.DataFrame(one_book(options.rows, family, rng) for _ in range(options.repeats))
        for name, share in books.astype(float).mean().items():
            shares[name].append(f"{share:.1%}")
    print("| interval | Poisson | Tweedie |\n|---|---|---|")
    for name, row in shares.items():
        print(f"| {name} | {' | '.join(row)} |")


if __name__ == "__main__":
    main()
