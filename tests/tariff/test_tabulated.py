"""`tabulated`, against the tariff that it came from."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import ModelError
from glmcred.tariff.core import model_of
from glmcred.tariff.flat import is_tabulated
from tests.tariff.books import reloaded, same
from tests.tariff.export.cases import predicted


def rows(size, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 700, size), "D")
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 81, size).astype(float),
            "value": np.exp(rng.uniform(7, 11, size)),
            "power": rng.integers(30, 400, size),
            "bonus": rng.uniform(0.5, 2, size),
            "area": rng.choice(["Town", "City", "Île"], size),
            "make": rng.choice(list("ABCDEF"), size),
            "start": start,
            "born": start - pd.to_timedelta(rng.integers(6600, 29000, size), "D"),
            "gappy": np.where(rng.random(size) < 0.1, np.nan, rng.uniform(0, 9, size)),
        }
    )
    eta = 15 / data.age + 0.2 * np.log(data.value) - 2.5 + 0.3 * np.sin(3 * data.bonus)
    eta += 0.2 * data.make.map(ord) % 3 * data.bonus / 4 + data.power * data.bonus / 900
    data["region"] = data.area.map({"Town": "North", "City": "North", "Île": "South"})
    return data.assign(claims=rng.poisson(np.exp(eta)) * (rng.random(size) < 0.8))


BOOK = rows(3_000, 1)
FITS = {
    "curves": ("s(age) + log(value) + bs(power, df=4) + bs(bonus, df=5) + area + (1 | make)", {}),
    "by": ("area * bs(bonus, df=3) + band(age, [25]) + age + offset(0.1 * log(value))", {}),
    "surface": ("ti(power, bonus) + age:bonus", {}),
    "slopes": ("bonus + (1 + bonus | make)", {}),
    "conditions": ("I((area == 'City') & (age < 30)) + I(bonus > 1) + C(power // 100)", {}),
    "dates": ("bs(age(born, start), df=4) + trend(start) + C(month(start)) + I(value / power)", {}),
    "missing": ("bs(gappy, df=4) + area", {"missing": "level"}),
    "aliased": ("area + region + age", {}),
    "zero part": ("log(value) + (1 | make)", {"family": "zip", "zero": "~ area + bonus"}),
    "hurdle": ("area + age", {"family": "hurdle_poisson", "zero": "~ area"}),
}


@cache
def fitted(name):
    terms, options = FITS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return glmcred.fit(f"claims ~ {terms}", BOOK, **{"family": "poisson"} | options).tariff


def within_ranges(size):
    """Fresh quotes, whose columns are independent, within the ranges of the book."""
    quotes = rows(size, 2)
    for name in ("value", "power", "bonus", "gappy", "start"):
        quotes[name] = quotes[name].clip(BOOK[name].min(), BOOK[name].max())
    ratio, known = quotes.value / quotes.power, BOOK.value / BOOK.power
    quotes.loc[::9, "make"], quotes.loc[::50, "area"], quotes.loc[::70, "age"] = "New", "Moon", None
    quotes.loc[::30, "region"] = "South"
    return quotes[ratio.between(known.min(), known.max())]


@pytest.mark.parametrize("name", FITS)
def test_the_tolerance_holds_for_any_quote_in_range(name, tmp_path):
    tariff, quotes = fitted(name), within_ranges(30_000)
    flat = reloaded(tariff.tabulated(BOOK, tolerance=0.01), tmp_path)
    assert is_tabulated(model_of(flat)) and not is_tabulated(model_of(tariff))
    old, new = predicted(tariff, quotes), predicted(flat, quotes)
    same(new, old, 1e-12 if name in ("conditions", "aliased", "hurdle") else 0.01)
    if name in ("curves", "missing"):  # No finer than it need be.
        assert np.nanmax(np.abs(new / old - 1)) > 0.007
    assert flat.basis == tariff.basis and len(flat.steps(BOOK)) == 2 and flat.to_html()


def test_whole_values_are_exact_out_to_the_limits():
    tariff = fitted("aliased").edited({"age[30-40]": 1.2}).with_limits({"age": (16, 99)})
    quotes = pd.DataFrame({"age": range(15, 101), "area": "Town", "region": "North"})
    same(predicted(tariff.tabulated(BOOK), quotes), predicted(tariff, quotes))
    sparse = Tariff.from_tables(1, {"sum": 1.0001})
    seen = {"sum": [1_000, 2_500, 20_000]}
    same(sparse.tabulated(seen).predict(seen), sparse.predict(seen))
    between = {"sum": np.arange(1_000, 20_001)}
    same(sparse.tabulated(seen).predict(between), sparse.predict(between), 0.005)


def test_perils_and_shared_factors_share_the_tolerance():
    total = fitted("curves").as_peril("a") + fitted("by").as_peril("b", cover="power > 90")
    total = (total * Tariff.from_tables(100, {"bonus": 1.5})).averaged_over("area", BOOK)
    flat, quotes = total.with_premium(fixed=1).tabulated(BOOK), within_ranges(20_000)
    same(predicted(flat, quotes) - 1, predicted(total, quotes), 0.005)
    assert np.isnan(predicted(flat, quotes.head(2).assign(value=[0, -5]))).all()


def test_what_cannot_be_tabulated():
    with pytest.raises(ModelError, match="tolerance is 5"):
        fitted("curves").tabulated(BOOK, tolerance=5)
    additive = glmcred.fit("claims ~ (1 | make)", BOOK, family="gaussian").tariff
    with pytest.raises(ModelError, match="no plain multiplier"):
        additive.tabulated(BOOK)


def test_a_table_made_from_a_curve_shows_its_exposure_and_no_claims_of_zero(tmp_path):
    book = {"age": [20, 30, 40], "claims": [9, 6, 4], "years": [10, 20, 30]}
    flat = glmcred.fit("claims ~ age", book, family="poisson", exposure="years").tariff.tabulated(
        book
    )
    table = flat.table("age")
    assert table.volume.sum() == 60 and table.observed.isna().all()
    flat.to_csv(tmp_path / "flat.csv")
    assert pd.read_csv(tmp_path / "flat.csv").observed.isna().all()
