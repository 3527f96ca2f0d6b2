"""A fit on an engine is the fit of the same rows in memory."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import glmcred
from glmcred.engines import quantiles
from glmcred.families.registry import family_names
from glmcred.fitting.result import fitted_of
from glmcred.tariff.core import model_of
from tests.engines.books import FREQUENCY, PREMIUM, SEVERITY, book, check_same, fit_both, records

TERMS = "coverage + band(driver_age, [25, 50]) + band(value, 4)"
MIXED = "coverage + (1 | make/model)"
SEARCH = 2e-4
"""Two searches that stop at the same tolerance, from starts that rounding has moved."""

MODELS = {
    "frequency": (f"claims ~ {TERMS} + (1 | make/model)", FREQUENCY),
    "severity": (f"amount ~ {TERMS}", SEVERITY),
    "premium": (f"amount ~ {TERMS}", PREMIUM),
    "gaussian": (f"amount ~ {MIXED}", {"weights": "weight"}),
    "counts": (f"claims ~ {TERMS}", {"family": "zip", "exposure": "days / 365", "zero": "~ fuel"}),
    "curves": ("claims ~ bs(driver_age, df=5) + standardize(bm) + poly(year, 2)", FREQUENCY),
    "in memory": ("I(claimed == 'yes') ~ band(value, 3) + band(bm, [3])", {"family": "binomial"}),
}


@pytest.mark.parametrize("model", MODELS)
def test_each_engine(lazy, model):
    formula, options = MODELS[model]
    check_same(formula, book(), lazy(book()), rtol=1e-6, **options)


@pytest.mark.parametrize("name", family_names())
def test_each_family(hand_to, name):
    family = glmcred.families.registry.resolve_family(name)
    zeros = not family.unsupported(np.zeros(1), np.ones(1))[0].any()
    response = "claims" if family.measure == "count" else "amount"
    response = "I(claims > 0)" if family.link.hazard else response
    exposure = "trials" if name == "binomial" else "exposure" if zeros else "claims"
    data = book()
    lazy = hand_to("polars", data)
    check_same(f"{response} ~ fuel", data, lazy, rtol=SEARCH, family=name, exposure=exposure)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("claims", FREQUENCY | {"method": "laplace"}),
        ("claims", FREQUENCY | {"method": "fixed"}),
        ("claims", FREQUENCY | {"method": "pooled"}),
        ("claims", FREQUENCY | {"method": "two_stage"}),
        ("claims", FREQUENCY | {"variance": "moments", "hierarchy": "stepwise"}),
        ("claims", FREQUENCY | {"weights": "weight", "offset": "bm / 20", "balance": True}),
        ("claims", FREQUENCY | {"family": "negative_binomial"}),
        ("claims", FREQUENCY | {"family": "hurdle_poisson"}),
        ("claims", {"family": "binomial", "exposure": "trials"}),
        ("amount", SEVERITY),
        ("amount", SEVERITY | {"method": "laplace"}),
        ("amount", SEVERITY | {"method": "fixed"}),
        ("amount", SEVERITY | {"family": "inverse_gaussian"}),
        ("amount", SEVERITY | {"cap": 5_000}),
        ("amount", PREMIUM | {"power": 1.6}),
        ("amount", PREMIUM | {"method": "laplace"}),
        ("amount", PREMIUM | {"power": 1.6, "cap": "98%"}),
        ("amount", {"exposure": "exposure", "cap": 5_000}),
        ("amount", {"exposure": "exposure", "variance": "moments"}),
        ("amount", {"variance": "ml"}),
    ],
    ids=str,
)
def test_each_method(hand_to, response, options):
    check_same(f"{response} ~ {MIXED}", book(), hand_to("polars", book()), rtol=SEARCH, **options)


@pytest.fixture(scope="module")
def slopes():
    formula, data = "claims ~ center(bm) + (1 + center(bm) | make)", book()
    return fit_both(formula, data, duckdb.connect().from_df(data), **FREQUENCY)


def test_random_slopes(slopes):
    whole, summed = slopes
    assert summed.loglik == pytest.approx(whole.loglik, abs=1e-6)
    for name in ("params", "bse", "variances"):
        np.testing.assert_allclose(getattr(summed, name), getattr(whole, name), SEARCH, 1e-7)
    tables = [fit.levels("make").drop(columns="z") for fit in slopes]
    pd.testing.assert_frame_equal(*tables, rtol=SEARCH, atol=1e-6)


def test_credibility_beside_a_slope(slopes):
    np.testing.assert_allclose(*(fit.levels("make")["z"] for fit in slopes), rtol=SEARCH)


@pytest.mark.parametrize(
    "response",
    [
        "I(claims > 0)",
        "I((claims > 0) & ~(bm >= 4) | (amount == 0))",
        "log(amount)",
        "minimum(amount, 3000) / 1000 - maximum(bm, 2) * -weight",
        "where(claims, abs(amount), gaps)",
        "I((gaps > 1) & (bm > 3))",
        "amount / claims",
        "minimum(amount / (claims - 1), 500)",
        "amount / mean(amount)",
    ],
)
@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_responses_that_are_expressions(hand_to, engine, response):
    data = book().assign(gaps=lambda d: d["weight"].where(d.index % 7 > 0))
    check_same(f"I({response}) ~ fuel", data, hand_to(engine, data), invalid="drop")


def test_cells_are_few(lazy):
    formula = "claims ~ band(value, 4) + I(weight > 1) + I(weight <= 1.5)"
    fit = check_same(formula, book(), lazy(book()), **FREQUENCY)
    assert records(fit) <= 4 * 3 * 2
    assert len(fitted_of(fit).portfolio.observations.singles) == book()["claims"].nunique()


def test_no_terms(lazy):
    assert records(check_same("amount ~ 1", book(), lazy(book()), **SEVERITY)) == 1


def test_values_on_the_cuts(lazy):
    formula = (
        "claims ~ band(bm, [2, 5]) + band(bm, 3):fuel + I(driver_age > 40) + I(driver_age == 30)"
        " + I(power >= 85) + band(year, 9)"
    )
    check_same(formula, book(), lazy(book()), **FREQUENCY)


def test_a_banded_column_used_another_way_keeps_its_values(lazy):
    formula = "claims ~ band(power, 3) + log(power) + band(log(value), 3)"
    check_same(formula, book(), lazy(book()), **FREQUENCY)


def test_equal_volume_bands_over_many_passes(lazy, monkeypatch):
    monkeypatch.setattr(quantiles, "BINS", 64)
    data = book()
    data.loc[:400, "value"] = 8_000.0
    data.loc[401:402, "value"] = [1e200, -1e200]
    fit = check_same(
        "claims ~ band(value, 12) + band(value, 5):fuel", data, lazy(data), **FREQUENCY
    )
    assert len(model_of(fit.tariff).factors[0].edges) >= 10


def test_squares_lose_no_digits(lazy):
    """Means of 1e9 and 3e9 with a spread of 1: sums of raw squares would leave nothing."""
    data = book()
    noise = np.random.default_rng(0).standard_normal(len(data))
    data["y"] = np.where(data["fuel"] == "Diesel", 1e9, 3e9) + noise
    residuals = data["y"] - data.groupby("fuel")["y"].transform("mean")
    fit = glmcred.fit("y ~ fuel", lazy(data))
    assert fit.dispersion == pytest.approx((residuals**2).sum() / (len(data) - 3), rel=1e-6)


def test_spellings_of_one_level_are_joined(lazy):
    data = book()
    spellings = ["206", "206.0", " 206 ", "Clio", "Clio\t", "NA", "0206", "TRUE", "true"]
    data["name"] = np.resize(spellings, len(data))
    fit = check_same("amount ~ name + (1 | make/name)", data, lazy(data), rtol=1e-6, **SEVERITY)
    assert list(fit.levels("name").index) == ["0206", "206", "Clio", "NA", "True"]


def test_types_of_column(lazy):
    data = book()
    table = pa.table(
        {
            "claims": pa.array(data["claims"], pa.int8()),
            "exposure": pa.array([Decimal(int(d)) / 100 for d in data["days"]]),
            "short": pa.array(data["weight"].round(1), pa.float32()),
            "single": pa.array(data["value"].astype("float32")),
            "flag": pa.array(data["bm"] > 3),
            "start": pa.array(pd.to_datetime(data["year"].astype(str), format="%Y")).cast(
                pa.date32()
            ),
            "long": pa.array(2**60 + data["client"] % 2),
            "written": pa.array(data["driver_age"].astype(str)),
        }
    )
    formula = "claims ~ C(short) + band(single, 3) + flag + start + C(long) + band(written, 3)"
    check_same(formula, table, lazy(table), **FREQUENCY)


def test_awkward_names(lazy):
    names = {
        "claims": "索赔 次数",
        "exposure": 'a"b; DROP TABLE x --',
        "fuel": " it's.fuel ",
        "power": "^.*$",
        "area": "rate",
        "bm": "c0",
        "coverage": "N",
    }
    data = book().rename(columns=names)
    formula = "`索赔 次数` ~ `IT'S.fuel` + band(`^.*$`, 3) + rate + c0 + n"
    check_same(formula, data, lazy(data), family="poisson", exposure=names["exposure"])


@pytest.mark.parametrize("engine", ["polars", "parquet"])
def test_names_that_differ_only_in_case(hand_to, engine):
    data = book().rename(columns={"driver_age": "Age", "bm": "age"})
    check_same("claims ~ age + band(Age, 3)", data, hand_to(engine, data), **FREQUENCY)
