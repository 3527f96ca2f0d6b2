"""How often 95% intervals hold the truth, over repeated simulations.

    python benchmarks/interval_coverage.py [--repeats 200] [--quick]

Each portfolio has models within makes, with normal log relativities drawn afresh. `age` varies
from policy to policy, and `power` from model to model. Each method is judged against its own
target: under `laplace` the log relativities have mean 0, and under `iterative` the relativities
have mean 1, which moves the intercept and changes what a variance is of.
"""

import argparse
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

import glmcred

AGE, POWER = 0.3, 0.2
METHODS = ("iterative", "laplace")
FORMULA = "response ~ age + power + (1 | make/model)"


class Scenario(NamedTuple):
    family: str
    rows: int
    makes: int
    models: int
    """In each make."""
    sd: tuple[float, float]
    """Of the log relativities of makes and of models."""
    frequency: float


SCENARIOS = {
    "Poisson": Scenario("poisson", 10_000, 30, 6, (0.2, 0.25), 0.2),
    "Poisson, thin and far apart": Scenario("poisson", 3_000, 30, 10, (0.4, 0.7), 0.15),
    "Tweedie": Scenario("tweedie", 10_000, 30, 6, (0.2, 0.25), 0.2),
}


def simulate(scenario, rng):
    """A portfolio, and the log relativities of its makes and models."""
    rows, models = scenario.rows, scenario.makes * scenario.models
    effects = {
        "make": rng.normal(0, scenario.sd[0], scenario.makes),
        "make:model": rng.normal(0, scenario.sd[1], models),
    }
    popularity = rng.gamma(2, size=models)
    model = rng.choice(models, rows, p=popularity / popularity.sum())
    make, age, power = (
        model // scenario.models,
        rng.normal(size=rows),
        rng.normal(size=models)[model],
    )
    exposure = rng.uniform(0.2, 1, rows)
    risk = np.exp(AGE * age + POWER * power + effects["make"][make] + effects["make:model"][model])
    if scenario.family == "poisson":
        response = rng.poisson(exposure * scenario.frequency * risk)
    else:
        # At power 1.5, claims are exponential, and frequency and size each take the risk's root.
        claims = rng.poisson(exposure * scenario.frequency * np.sqrt(risk))
        response = rng.gamma(claims, np.sqrt(risk))
    columns = {"age": age, "power": power, "make": make, "model": model}
    return pd.DataFrame({"response": response, "exposure": exposure} | columns), effects


def held(lower, upper, truth):
    return np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def judge(scenario, data, effects, method):
    """For each row and column of the table, the share of this fit's intervals that hold."""
    power = 1.5 if scenario.family == "tweedie" else None
    fit = glmcred.fit(
        FORMULA, data, family=scenario.family, power=power, exposure="exposure", method=method
    )
    variances = np.square(scenario.sd)
    shifts = np.zeros(2)
    if method == "iterative":
        shifts = variances / 2
        variances = np.expm1(variances) * [1, np.exp(variances[0])]
    truths = {"Intercept": np.log(scenario.frequency) + shifts.sum(), "age": AGE, "power": POWER}

    found = {}
    for adjusted in (None, False) if method == "iterative" else (None,):
        column = method + ", unadjusted" * (adjusted is False)
        limits = fit.conf_int(adjusted=adjusted)
        for name, truth in truths.items():
            found[f"coefficient: {name}", column] = held(*limits.loc[name], truth)
    intervals = fit.variance_intervals()
    for (term, drawn), variance, shift in zip(effects.items(), variances, shifts, strict=True):
        levels = fit.levels(term)
        truth = np.exp(drawn[levels.index.get_level_values(-1).astype(int)] - shift)
        found[f"relativities: {term}", method] = held(levels["lower"], levels["upper"], truth)
        found[f"variance: {term}", method] = held(
            *intervals.loc[term, ["lower", "upper"]], variance
        )
    return found, fit.converged


def measure(scenario, repeats, seed):
    """The coverage of each interval with its Monte Carlo standard error, and the failed fits."""
    shares, failed = defaultdict(list), 0
    for repeat in range(repeats):
        data, effects = simulate(scenario, np.random.default_rng([seed, repeat]))
        for method in METHODS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", glmcred.GlmcredWarning)
                found, converged = judge(scenario, data, effects, method)
            failed += not converged
            for key, share in found.items():
                shares[key].append(share)
    frame = pd.DataFrame(shares)
    return frame.mean(), frame.sem(), failed


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=200, help="simulations of each scenario")
    parser.add_argument("--quick", action="store_true", help="three repeats, to see that it runs")
    options = parser.parse_args(arguments)
    repeats = 3 if options.quick else options.repeats
    if repeats < 2:
        parser.error("--repeats must be at least 2")
    print(f"Coverage of 95% intervals in per cent, ± one standard error, over {repeats} repeats")
    for seed, (name, scenario) in enumerate(SCENARIOS.items()):
        coverage, error, failed = measure(scenario, repeats, seed)
        cells = coverage.combine(error, lambda c, e: f"{100 * c:.1f} ± {100 * e:.1f}")
        print(f"\n{name}: {failed} fits did not converge")
        print(cells.unstack().loc[cells.index.unique(0)].to_string(na_rep=""))
    print(f"\n{time.process_time():.0f} s of CPU time")


if __name__ == "__main__":
    main()
