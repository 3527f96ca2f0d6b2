"""Small simulated portfolios. R's figures in these tests come from the same rows, saved as CSV."""

from functools import cache

import numpy as np
import pandas as pd


def book(seed=0, *, rows=1500, makes=12, sd=(0.3, 0.25, 0.0), slope=0.0, frailty=None, zeros=0.0):
    """Models within makes, crossed with regions. `noise` and `colour` have no effect."""
    # The legacy generator's stream is frozen, so stored figures hold under any NumPy.
    rng = np.random.RandomState(seed)
    make, model, region = (
        rng.randint(makes, size=rows),
        rng.randint(4, size=rows),
        rng.randint(8, size=rows),
    )
    x, exposure = rng.normal(1, 1, rows), rng.uniform(0.3, 1, rows)
    area = rng.choice(list("ABC"), rows, p=[0.5, 0.3, 0.2])
    eta = -0.5 + 0.3 * x + 0.3 * (area == "B")
    for codes, size, spread in zip(
        (make, 4 * make + model, region), (makes, 4 * makes, 8), sd, strict=True
    ):
        eta += spread * rng.normal(size=size)[codes]
    eta += slope * rng.normal(size=makes)[make] * x
    risk = rng.gamma(1 / frailty, frailty, rows) if frailty else 1.0
    claims = rng.poisson(exposure * np.exp(eta) * risk * (rng.rand(rows) >= zeros))
    return pd.DataFrame(
        {
            "claims": claims,
            "amount": rng.gamma(2.0 * claims, 50),
            "size": 100 * np.exp(eta) * rng.gamma(3, 1 / 3, rows),
            "y": 10 + eta + rng.normal(size=rows) / np.sqrt(exposure),
            "exposure": exposure,
            "x": x,
            "area": area,
            "noise": rng.normal(size=rows),
            "colour": rng.choice(["blue", "green", "red"], rows),
            "make": [f"M{code}" for code in make],
            "model": [f"m{code}" for code in model],
            "region": [f"R{code}" for code in region],
        }
    )


@cache
def nested():
    return book(1)


@cache
def sloped():
    return book(2, makes=25, sd=(0.4, 0.0, 0.0), slope=0.25)


@cache
def overdispersed():
    return book(3, frailty=0.5)
