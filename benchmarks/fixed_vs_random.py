"""Where random effects beat fixed ones, and where they do not, on books with a known truth.

    python benchmarks/fixed_vs_random.py [--quick]

Claims are Poisson with log rate log(0.1) + 0.3 x + the level's effect. Each book goes through
`glmcred.compare`. A method's price error is the Poisson deviance of its rates from the true ones,
per 1,000 expected claims, so 10 is an error of about 10% in the typical price.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import glmcred

METHODS = ["pooled", "fixed", "iterative", "laplace"]
RATE, SLOPE, ROWS = 0.1, 0.3, 4_000


@dataclass(frozen=True)
class Scenario:
    levels: int
    claims: float
    """Expected in the average level."""
    sd: float = 0.3
    correlation: float = 0.0
    """Between a level's effect and its mean of x."""
    outliers: float = 0.0
    """The share of levels whose effects are ten times as wide as the others'."""


SCENARIOS = {
    "no level effects": Scenario(200, 10, sd=0.0),
    "thin levels": Scenario(400, 4),
    "thick levels": Scenario(20, 2_000),
    "correlated with x": Scenario(200, 10, correlation=0.8),
    "heavy-tailed effects": Scenario(100, 200, sd=0.1, outliers=0.05),
}


def book(scenario, rng):
    """Rows with their true rate."""
    level = np.arange(ROWS) % scenario.levels
    level_x, own = rng.standard_normal((2, scenario.levels))
    score = scenario.correlation * level_x + np.sqrt(1 - scenario.correlation**2) * own
    score[: round(scenario.outliers * scenario.levels)] *= 10
    x = 0.8 * level_x[level] + 0.6 * rng.standard_normal(ROWS)
    truth = RATE * np.exp(SLOPE * x + scenario.sd * score[level])
    exposure = (rng.lognormal(0, 0.7, scenario.levels))[level]
    exposure *= scenario.claims * scenario.levels / (exposure @ truth)
    claims = rng.poisson(truth * exposure)
    return pd.DataFrame(
        {"claims": claims, "exposure": exposure, "x": x, "level": level, "truth": truth}
    )


def measure(data, folds):
    comparison = glmcred.compare(
        "claims ~ x + (1 | level)",
        data,
        family="poisson",
        exposure="exposure",
        methods=METHODS,
        folds=folds,
    )
    expected = (data["truth"] * data["exposure"]).to_numpy()
    found = {}
    for method, fit in comparison.fits.items():
        ratio = fit.predict(data) / data["truth"].to_numpy()
        found[method] = 2_000 * np.average(ratio - 1 - np.log(ratio), weights=expected)
    found["fixed − iterative"] = found["fixed"] - found["iterative"]
    for method in ("fixed", "iterative"):
        found[f"bias, {method}"] = comparison.fits[method].params["x"] - SLOPE
    found["Mundlak rejects"] = comparison.mundlak.loc[("level", "(all)"), "p_value"] < 0.05
    verdicts = ("left out", "random", "fixed")
    return found | {f"says {verdict}": comparison.verdict == verdict for verdict in verdicts}


def run(books, folds=5):
    """By scenario, the mean of each figure over the books, and its standard error."""
    frames = {}
    for number, (name, scenario) in enumerate(SCENARIOS.items()):
        streams = np.random.default_rng(number).spawn(books)
        frames[name] = pd.DataFrame([measure(book(scenario, rng), folds) for rng in streams])
    grouped = pd.concat(frames).astype(float).groupby(level=0, sort=False)
    return grouped.mean(), grouped.sem()


def markdown(mean, error):
    shown = mean[METHODS].map("{:.2f}".format)
    gap = "fixed − iterative"
    shown[gap] = [f"{m:+.2f} ± {e:.2f}" for m, e in zip(mean[gap], error[gap], strict=True)]
    shown = shown.join(mean.filter(like="bias").map("{:+.3f}".format))
    shown = shown.join(mean.filter(regex="Mundlak|says").map("{:.0%}".format))
    lines = [["scenario", *shown.columns], ["---"] * (shown.shape[1] + 1), *shown.to_records()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="2 books a scenario, and 2 folds")
    print(markdown(*(run(2, folds=2) if parser.parse_args().quick else run(60))))


if __name__ == "__main__":
    main()
