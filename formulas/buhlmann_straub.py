"""Bühlmann-Straub credibility is a mixed model with one random intercept.

Prices Hachemeister's five states both ways, with moment and with REML variances.
"""

from pathlib import Path

import pandas as pd

import glmcred
from glmcred.credibility import buhlmann_straub

experience = pd.read_csv(Path(__file__).resolve().parents[1] / "datasets" / "hachemeister.csv")

for estimator, variance in [("unbiased", "moments"), ("reml", "reml")]:
    classical = buhlmann_straub(
        experience, ratio="severity", weight="claims", group="state", estimator=estimator
    )
    mixed = glmcred.fit(
        "severity ~ 1 + (1 | state)",
        experience,
        family="gaussian",
        weights="claims",
        variance=variance,
    )

    variances = pd.DataFrame(
        {
            "credibility": [classical.between, classical.within],
            "mixed model": [mixed.variances["state"], mixed.variances["residual"]],
        },
        index=["between", "within"],
    )
    premiums = classical.table[["weight", "mean", "z", "premium"]].copy()
    premiums["mixed model"] = list(mixed.predict({"state": premiums.index.to_numpy()}))
    gap = (premiums["mixed model"] / premiums["premium"] - 1).abs().max()

    print(f"Variances by {variance}", variances.round(1), premiums.round(4), sep="\n\n")
    print(f"\nLargest relative difference in premium: {gap:.1e}\n")
