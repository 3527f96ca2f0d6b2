"""Curves are checked against ratios of prices, and their errors against statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import dmatrix

import glmcred
from glmcred.errors import ModelError
from tests.tariff.books import BOOK, frequency, reloaded, risk, same, severity


@pytest.mark.parametrize(
    "terms",
    [
        "driver_age",
        "log(driver_age)",
        "bs(driver_age, df=5)",
        "cr(driver_age, df=4, constraints='center')",
        "poly(driver_age, 3)",
        "driver_age + I(driver_age ** 2) + band(driver_age, [25]) + I(driver_age > 70)",
    ],
)
def test_the_typical_rate_times_the_curve_is_the_price(terms, tmp_path):
    tariff = reloaded(frequency(f"area + power + {terms}").tariff, tmp_path)
    curve, typical = tariff.curve("driver_age"), tariff.typical_policy
    prices = tariff.predict(typical | {"driver_age": curve.index.to_numpy()})
    same(tariff.typical_rate * curve.relativity, prices)
    assert curve.relativity[typical["driver_age"]] == 1
    assert list(tariff.curves) == ["power", "driver_age"]


def test_a_curve_shows_the_experience_at_each_value():
    fit = frequency("area + power + bs(driver_age, df=5)")
    sums = BOOK.assign(fitted=fit.predict(BOOK, total=True)).groupby("driver_age").sum(True)
    curve = fit.tariff.curve("driver_age")
    same(curve.index, sums.index)
    same(curve.volume, sums.exposure)
    same(curve.observed, sums.claims / sums.exposure)
    same(curve.expected, sums.fitted / sums.exposure)
    median = sums.index[sums.exposure.cumsum() >= sums.exposure.sum() / 2][0]
    assert fit.tariff.typical_policy["driver_age"] == median


@pytest.mark.parametrize(
    "terms", ["bs(bm, df=4)", "bm + I(bm ** 2)", "np.log(bm + 1) * fuel", "fuel + bm:fuel"]
)
def test_errors_are_those_of_statsmodels_contrasts(terms):
    peer = smf.glm(
        f"claims ~ {terms}", BOOK, family=sm.families.Poisson(), exposure=BOOK.exposure
    ).fit(tol=1e-12)
    tariff = frequency(terms).tariff
    curve = tariff.curve("bm").reset_index()
    rows, bases = (
        np.asarray(dmatrix(dmatrix(terms, BOOK).design_info, rows))
        for rows in (curve, curve.assign(**tariff.typical_policy))
    )
    steps = (rows - bases) * ["bm" in name for name in peer.params.index]
    errors = np.sqrt(np.einsum("ri,ij,rj->r", steps, peer.cov_params(), steps))
    np.testing.assert_allclose(curve.relativity, np.exp(steps @ peer.params), rtol=1e-5)
    np.testing.assert_allclose(curve.se, errors, rtol=1e-4, atol=1e-9)
    same(curve.upper / curve.relativity, np.exp(1.959964 * curve.se), 1e-6)


def test_a_number_with_many_values_is_shown_at_round_ones():
    value = np.random.default_rng(0).lognormal(9.5, 0.7, 30_000)
    book = BOOK.sample(len(value), replace=True, random_state=0).drop(columns="client")
    book["value"] = value
    fit = glmcred.fit("claims ~ log(value)", book, family="poisson", exposure="exposure")
    curve = fit.tariff.curve("value")
    assert 50 < len(curve) <= 102
    assert (curve.index[0], curve.index[-1]) == (value.min(), value.max())
    assert (curve.index[1:-1] % 100 == 0).all()
    same(curve.volume.sum(), book.exposure.sum())
    same((curve.volume * curve.observed).sum(), book.claims.sum())


def test_other_values_and_another_base():
    tariff = risk()
    curve = tariff.curve("power", at=[50, 100, 200], base=100)
    prices = tariff.predict(BOOK.iloc[0].to_dict() | {"power": [50, 100, 200]})
    same(curve.relativity, prices / prices[1])
    with pytest.raises(ModelError, match=r"no curve in 'area'.*driver_age, power"):
        tariff.curve("area")
    with pytest.raises(ModelError, match="finite numbers"):
        tariff.curve("power", at=[np.nan])


def test_a_year_as_a_number_leaves_the_typical_rate_readable():
    tariff = frequency("year + area").tariff
    assert 0.2 < tariff.typical_rate < 1.2
    same(tariff.predict(tariff.typical_policy), [tariff.typical_rate])


def test_missing_values_are_no_part_of_a_curve():
    book = BOOK.assign(power=BOOK.power.mask(BOOK.index % 4 == 0))
    tariff = glmcred.fit(
        "claims ~ log(power)", book, family="poisson", exposure="exposure", missing="level"
    ).tariff
    curve = tariff.curve("power")
    same(tariff.typical_rate * curve.relativity, tariff.predict({"power": curve.index.to_numpy()}))
    same(curve.volume.sum(), book.exposure[book.power.notna()].sum())
    assert tariff.table("power").index.tolist() == ["log(power)"]


@pytest.mark.parametrize("name", ["frequency", "gross", "hurdle", "slopes"])
def test_a_file_of_format_1_has_curves_too(name):
    tariff = glmcred.load(Path(__file__).parent / "format_1" / f"{name}.json")
    quote = BOOK.iloc[0].to_dict() | {"make": "new", "model": "new"}
    for column, curve in tariff.curves.items():
        values = curve.index.get_level_values(-1)
        assert BOOK[column].min() / 2 <= values.min() < values.max() < 3000
        if curve.index.nlevels == 1 and name != "hurdle":
            prices = tariff.predict(quote | {column: curve.index.to_numpy()})
            shown = curve.iloc[:, 0].to_numpy()
            assert np.ptp(prices - shown if "effect" in curve else prices / shown) < 1e-9
    assert "<table" in tariff._repr_html_()


@pytest.mark.parametrize("term", ["trend(start)", "bs(start, df=4)"])
def test_a_curve_in_a_date_is_shown_by_date(term):
    book = BOOK.assign(start=pd.Timestamp("2021-01-01") + pd.to_timedelta(BOOK.index % 900, "D"))
    tariff = glmcred.fit(f"claims ~ {term}", book, family="poisson", exposure="exposure").tariff
    curve = tariff.curves["start"]
    same(tariff.typical_rate * curve.relativity, tariff.predict({"start": curve.index}))
    same(tariff.predict(tariff.typical_policy), [tariff.typical_rate])
    dates = ["2021-07-01", "2022-07-01"]
    prices = tariff.predict({"start": dates})
    same(tariff.curve("start", at=dates, base=dates[0]).relativity, prices / prices[0])


def test_the_typical_policy_has_no_multi_level_factor():
    tariff = frequency("area + bs(driver_age, df=4) + (1 | make/model)").tariff
    quote = tariff.typical_policy | {"make": "new", "model": "new"}
    same(tariff.predict(quote), [tariff.typical_rate])


def test_a_products_curve_shows_the_cost_observed():
    curve = (frequency("bm").tariff * severity("bm").tariff).curve("bm")
    sums = BOOK.groupby("bm")[["amount", "exposure"]].sum()
    same(curve.observed, sums.amount / sums.exposure)
