"""Whether fading experience prices the last year better than Bühlmann-Straub does.

    python benchmarks/fading.py

It reads workers_comp.csv and au_panel.csv.gz from GLMCRED_DATA, by default ../shared/data. Every
model sees only the earlier years. A gain is the fall in held-out deviance against Bühlmann-Straub,
and its standard error is over the risks.
"""

import sys

import numpy as np
import pandas as pd
from workloads import DATA

import glmcred
from glmcred import credibility

PROCESSES = ("ar1", "random_walk")


def deviances(actual, expected, weight, power):
    """The Tweedie deviance of each row, which at power 1 is the Poisson's."""
    if power == 1:
        own = actual * np.log(np.where(actual > 0, actual, 1) / expected) - actual + expected
    else:
        own = actual ** (2 - power) / ((1 - power) * (2 - power))
        own += expected ** (2 - power) / (2 - power) - actual * expected ** (1 - power) / (
            1 - power
        )
    return 2 * weight * own


def show(title, models, test, actual, weight, power):
    scores = {name: deviances(actual, m.predict(test), weight, power) for name, m in models.items()}
    plain = scores["Bühlmann-Straub"]
    print(f"\n{title}")
    for name, score in scores.items():
        gain, error = (plain - score).sum(), (plain - score).std() * np.sqrt(len(score))
        line = f"  {name:16} gain {gain / plain.sum():+7.2%} ± {error / plain.sum():.2%}"
        if name in PROCESSES:
            fit = models[name]
            line += (
                f"   persistence {fit.persistence:.3f}, drift {fit.drift:.3g}, p {fit.pvalue:.2g}"
            )
        print(line)


def workers_comp():
    book = pd.read_csv(DATA / "workers_comp.csv").query("payroll > 0")
    book["rate"] = book["loss"] / book["payroll"]
    past, last = book[book["year"] < 7], book[book["year"] == 7]
    columns = {"ratio": "rate", "weight": "payroll", "group": "class"}
    models = {"Bühlmann-Straub": credibility.buhlmann_straub(past, **columns)}
    for process in PROCESSES:
        models[process] = credibility.evolutionary(past, **columns, time="year", process=process)
    title = "workers_comp, year 7, Tweedie deviance at power 1.5"
    show(title, models, last, last["rate"].to_numpy(), last["payroll"].to_numpy(), 1.5)


def au_panel():
    book = pd.read_csv(DATA / "au_panel.csv.gz")
    past, last = book[book["period"] < 3], book[book["period"] == 3]
    tariff = glmcred.fit("claims ~ C(age_class) + C(value_class)", past, family="poisson").tariff
    models = {"Bühlmann-Straub": credibility.experience_rating(tariff, past, group="policy")}
    for process in PROCESSES:
        models[process] = credibility.evolutionary(
            past, tariff=tariff, group="policy", time="period", process=process
        )
    models["the tariff alone"] = tariff
    show("au_panel, period 3, Poisson deviance", models, last, last["claims"].to_numpy(), 1, 1)


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"There is no folder {DATA}. Point GLMCRED_DATA at the real portfolios.")
    workers_comp()
    au_panel()
