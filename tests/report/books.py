"""A small portfolio whose level names would break a careless page or plot."""

import numpy as np
import pandas as pd

AWKWARD = [
    "<script>window.broken = 1</script>",
    "</script>",
    "<!--<script>",
    '"><img src=x onerror="window.broken = 1">',
    "{{ 7 * 7 }}",
    "=1+1",
    "O'Brien",
    "Citroën",
    "比亚迪",
    "$x_1^$",
    "_under",
    "A&amp;B",
]
MAKES = [*AWKWARD, *(f"make {number}" for number in range(1, 69))]
COVERS = ["$5 to $10", "_basic", "全险 <b>"]


def book(rows=4_000, seed=11):
    """Every awkward make has more volume than any other, so each is on a table's first page."""
    random = np.random.default_rng(seed)
    share = np.where(np.arange(len(MAKES)) < len(AWKWARD), 4.0, 1.0)
    make = random.choice(len(MAKES), rows, p=share / share.sum())
    model, cover = random.integers(3, size=(2, rows))
    age, exposure = random.integers(18, 80, rows), random.uniform(0.3, 1, rows)
    effect = random.normal(0, 0.4, len(MAKES))[make]
    effect += random.normal(0, 0.3, (len(MAKES), 3))[make, model]
    claims = random.poisson(exposure * np.exp(effect + 0.3 * cover - 0.01 * age))
    return pd.DataFrame(
        {
            "claims": claims,
            "amount": random.gamma(2.0 * claims, 500 * np.exp(effect / 2)),
            "exposure": exposure,
            "make": np.array(MAKES)[make],
            "model": np.array(["a", "b", "c"])[model],
            "cover": np.array(COVERS)[cover],
            "fuel": random.choice(["diesel", "petrol"], rows),
            "age": age,
        }
    )
