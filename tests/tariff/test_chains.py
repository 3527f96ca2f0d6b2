"""Random chains of operations, against plain arithmetic on a full grid of quotes.

The oracle is an array of prices for each peril, by area, age, fuel and make. Each operation does to
that array what its documentation says, and knows nothing of terms or tables.
"""

import itertools
import sqlite3
from functools import cache

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from tests.tariff.books import reloaded, same

AREAS, FUELS, MAKES = ["Town", "City", "Farm", "Port"], ["Petrol", "Diesel"], list("ABCDEF")
AGES = np.arange(18, 81)
GRID = pd.DataFrame(
    itertools.product(AREAS, AGES, FUELS, MAKES), columns=["area", "age", "fuel", "make"]
)
SHAPE = (len(AREAS), len(AGES), len(FUELS), len(MAKES))
TODAY = Tariff.from_tables(
    0.4,
    {
        "age": {"<25": 1.6, "25-69": 1, "70+": 1.2},
        "area": {"Town": 1, "City": 1.3, "*": 0.9},
    },
)
FORMULAS = [
    "area + s(age) + fuel + (1 | make)",
    "area + bs(age, df=4) + band(age, [22]) + (1 | make)",
    "area + log(age) + fuel",
    "area + band(age, [25, 40, 60]) + fuel",
    "fuel + (1 | area) + (1 | make)",
]


@cache
def book():
    rng, size = np.random.default_rng(3), 4_000
    rows = pd.DataFrame(
        {
            "area": rng.choice(AREAS, size, p=[0.4, 0.2, 0.2, 0.2]),
            "age": rng.choice(AGES, size),
            "fuel": rng.choice(FUELS, size, p=[0.7, 0.3]),
            "make": rng.choice(MAKES, size),
        }
    )
    eta = 0.2 * rows.area.map(AREAS.index) + 9 / rows.age + 0.1 * rows.make.map(MAKES.index)
    return rows.assign(claims=rng.poisson(np.exp(eta - 1)))


@cache
def fitted(terms):
    return glmcred.fit(f"claims ~ {terms}", book(), family="poisson").tariff


class Chain:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        # The first peril has a curve and an ordinary area, which say what is typical.
        terms = [FORMULAS[seed % 3], *rng.choice(FORMULAS, seed % 2 * 2)]
        self.names = ["one", "two", "three"][: len(terms)]
        parts = [fitted(each) for each in terms]
        self.prices = np.array([part.predict(GRID).reshape(SHAPE) for part in parts])
        self.typical = int(parts[0].typical_policy["age"]) - AGES[0]
        named = [part.as_peril(name) for part, name in zip(parts, self.names, strict=True)]
        self.tariff = self.start = sum(named) if len(parts) > 1 else parts[0]
        self.loaded = False

    def value(self):
        return round(float(self.rng.uniform(0.6, 1.9)), 2)

    def stretch(self):
        """Some ages, all on one side of the typical one."""
        side = range(self.typical) if self.rng.random() < 0.5 else range(self.typical + 1, 63)
        first, last = sorted(self.rng.choice(side, 2, replace=False))
        return slice(first, last + 1), f"age[{AGES[first]}-{AGES[last]}]"

    def at_typical(self):
        return self.prices[:, :, [self.typical]]

    def level(self):
        at, value = self.rng.integers(1, 4), self.value()
        self.prices[:, at] = value * self.prices[:, 0]
        return self.tariff.edited({f"area[{AREAS[at]}]": value})

    def flat(self):
        (ages, name), value = self.stretch(), self.value()
        self.prices[:, :, ages] = value * self.at_typical()
        return self.tariff.edited({name: value})

    def points(self):
        ages, _ = self.stretch()
        x = np.unique([ages.start, self.rng.integers(ages.start, ages.stop), ages.stop - 1])
        values = [self.value() for _ in x]
        line = np.exp(np.interp(np.arange(ages.start, ages.stop), x, np.log(values)))
        self.prices[:, :, ages] = line[:, None, None] * self.at_typical()
        return self.tariff.edited({"age": dict(zip(AGES[x], values, strict=True))})

    def stretch_scaled(self):
        (ages, name), value = self.stretch(), self.value()
        self.prices[:, :, ages] *= value
        return self.tariff.reshaped(name, "scale", factor=value)

    def level_scaled(self):
        value = self.value()
        self.prices[:, 2] *= value
        return self.tariff.reshaped("area[Farm]", "scale", factor=value)

    def straight(self):
        if len(self.names) > 1:
            return self.flat()
        ages, name = self.stretch()
        first, last = self.prices[:, :, [ages.start]], self.prices[:, :, [ages.stop - 1]]
        share = np.linspace(0, 1, ages.stop - ages.start)[:, None, None]
        self.prices[:, :, ages] = first ** (1 - share) * last**share
        return self.tariff.reshaped(name, "straight")

    def scaled(self):
        self.prices *= (value := self.value())
        return self.tariff.scaled(value)

    def loading(self):
        if self.loaded:
            return self.scaled()
        self.loaded, self.prices = True, 1.2 * self.prices
        return self.tariff.with_loadings(expense=0.2)

    def levelled(self):
        self.loaded, average = True, self.value()
        self.prices *= average / self.prices.sum(axis=0).mean()
        return self.tariff.with_level(GRID, average=average)

    def times(self):
        self.prices *= TODAY.predict(GRID).reshape(SHAPE)
        return self.tariff * TODAY

    def moved(self):
        if len(self.names) > 1:
            return self.times()
        self.prices = self.prices**0.7 * TODAY.predict(GRID).reshape(SHAPE) ** 0.3
        return self.tariff.moved_from(TODAY, 0.7)

    def tabulated(self):
        """Ages are whole and few, so no price moves. No later step can edit the curves."""
        return self.tariff.tabulated(GRID)

    def averaged(self):
        if "fuel" not in self.tariff.inputs.index:
            return self.scaled()
        mean = self.prices.mean(axis=3, keepdims=True) + 0 * self.prices
        self.prices = mean * self.prices.sum() / mean.sum()
        return self.tariff.averaged_over("fuel", GRID)

    def limited(self):
        return self.tariff.with_limits({"age": (17, 99), "area": "listed"})


STEPS = [Chain.level, Chain.flat, Chain.points, Chain.stretch_scaled, Chain.level_scaled] * 2
STEPS += [Chain.straight, Chain.scaled, Chain.loading, Chain.levelled, Chain.times, Chain.moved]
STEPS += [Chain.limited]


def in_sql(tariff):
    with sqlite3.connect(":memory:") as connection:
        GRID[::7].to_sql("quotes", connection, index_label="id")
        priced = pd.read_sql(tariff.to_sql(dialect="sqlite"), connection)
    connection.close()
    return priced.sort_values("id")["rate"]


@pytest.mark.parametrize("seed", [*range(12), 18, 20])
def test_a_random_chain_of_operations(seed, tmp_path):
    chain = Chain(seed)
    totals = [chain.prices.sum()]
    for at in range(11):
        last = {4 + seed % 6: Chain.averaged, 10: Chain.tabulated}.get(at)
        before, step = chain.tariff, last or STEPS[chain.rng.integers(len(STEPS))]
        old = chain.prices.sum(axis=0).ravel()
        chain.tariff = step(chain)
        wanted = chain.prices.sum(axis=0).ravel()
        np.testing.assert_allclose(chain.tariff.predict(GRID), wanted, 1e-9, err_msg=step.__name__)
        listed = before.differences(chain.tariff).query("term != 'limits'")
        assert step is Chain.tabulated or listed.empty == np.allclose(old, wanted, 1e-9), step
        totals.append(wanted.sum())
    tariff, saved = chain.tariff, reloaded(chain.tariff, tmp_path)
    assert (saved.predict(GRID) == tariff.predict(GRID)).all()
    same(saved.steps(GRID)["total"], totals, 1e-9)
    same(
        [tariff.predict(quote)[0] for quote in GRID[::301].to_dict("records")], wanted[::301], 1e-9
    )
    explained = tariff.explain(GRID)
    shared = explained.drop(columns="rate").filter(regex=r"^(?!one|two|three)").prod(axis=1)
    perils = explained[chain.names].sum(axis=1) if tariff.perils else 1
    same(shared * perils, wanted, 1e-9)
    same(in_sql(saved), wanted[::7], 1e-9)
    assert (chain.start.with_steps_of(saved, GRID).predict(GRID) == tariff.predict(GRID)).all()
