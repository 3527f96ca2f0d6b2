"""A product's oracle is the product of its two tariffs' own predictions."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred._messages import quietly
from glmcred.errors import DataError, ModelError, ModelWarning
from glmcred.tariff import alignment
from glmcred.tariff.core import model_of

BOOK = glmcred.simulate(6_000, seed=3, makes=8, models=60, frequency=0.4).data
BOOK = BOOK.astype(dict.fromkeys(["make", "model", "area", "coverage"], str))
QUOTES = pd.concat(
    [
        BOOK,
        BOOK.head(50).assign(model="new"),
        BOOK.head(50).assign(make="new"),
        BOOK.head(9).assign(driver_age=[17, 24.999, 25, 30, 35, 49.5, 50, 60, 120]),
    ]
)


def frequency(terms, family="poisson", data=BOOK, **options):
    fit = glmcred.fit(f"claims ~ {terms}", data, family=family, exposure="exposure", **options)
    return fit.tariff


def severity(terms, family="gamma", data=BOOK, **options):
    fit = glmcred.fit(f"amount ~ {terms}", data, family=family, exposure="claims", **options)
    return fit.tariff


def product_of(first, second, tmp_path, quotes=QUOTES):
    """The product, once saved, loaded and checked."""
    (first * second).save(tmp_path / "tariff.json")
    product = glmcred.load(tmp_path / "tariff.json")
    expected = first.predict(quotes) * second.predict(quotes)
    np.testing.assert_allclose(product.predict(quotes), expected, rtol=1e-10)
    return product


@pytest.mark.parametrize(
    ("counts", "costs", "tables"),
    [
        ("1", "1", []),
        ("coverage + bm", "C(coverage) + fuel + bm", ["coverage", "bm", "fuel"]),
        ("area", "C(area, base='Rural')", ["area"]),
        ("C(area, Sum)", "0 + area", ["C(area, Sum)"]),
        (
            "band(driver_age, [25, 50])",
            "band(driver_age, [30, 50, 60])",
            ["band(driver_age, [25, 30, 50, 60])"],
        ),
        ("band(driver_age, [35])", "driver_age", ["band(driver_age, [35])", "driver_age"]),
        ("area * coverage", "coverage * area", ["area", "coverage", "area:coverage"]),
        (
            "band(bm, [3]) * coverage",
            "band(bm, [6])",
            ["band(bm, [3, 6])", "coverage", "band(bm, [3, 6]):coverage"],
        ),
        ("bs(power, df=4)", "bs(power, df=4)", ["bs(power, df=4)", "bs(power, df=4) (severity)"]),
        ("center(bm)", "center(bm)", ["center(bm)", "center(bm) (severity)"]),
        ("offset(0.1 * bm) + fuel:bm", "offset(log(power)) + fuel:bm", ["fuel:bm"]),
        ("(1 | make/model)", "(1 | make/model)", ["make", "make:model"]),
        ("(1 | make)", "(1 | make/model)", ["make", "make:model"]),
        ("(1 | make/model)", "(1 | make:model)", ["make", "make:model", "make:model (severity)"]),
        ("area", "(1 | area/make)", ["area", "area (severity)", "area:make"]),
        ("bm + (1 + bm | make)", "(1 | make)", ["bm", "make"]),
    ],
)
def test_equals_the_product_of_predictions(counts, costs, tables, tmp_path):
    product = product_of(frequency(counts), severity(costs), tmp_path)
    assert list(product.tables) == tables


def test_equal_volume_bands_that_share_a_name(tmp_path):
    first, second = frequency("band(driver_age, 4)"), severity("band(driver_age, 4)")
    edges = [set(model_of(tariff).factors[0].edges) for tariff in (first, second)]
    assert edges[0] != edges[1]
    (table,) = product_of(first, second, tmp_path).tables.values()
    assert len(table) == len(edges[0] | edges[1]) + 1
    assert table["volume"].sum() == pytest.approx(BOOK["exposure"].sum())


def test_one_way_table_is_the_burning_cost_on_the_frequency_base(tmp_path):
    product = product_of(frequency("area"), severity("C(area, base='Rural')"), tmp_path)
    totals = BOOK.groupby("area")[["amount", "exposure"]].sum()
    cost, base = totals["amount"] / totals["exposure"], totals["exposure"].idxmax()
    table = product.table("area").loc[cost.index]
    assert base != "Rural"
    assert product.base_rate == pytest.approx(cost[base])
    np.testing.assert_allclose(table["relativity"], cost / cost[base], rtol=1e-6)
    np.testing.assert_allclose(table["observed"], cost)
    np.testing.assert_allclose(table["volume"], totals["exposure"])
    # Errors against the new base need covariances, which a tariff does not hold.
    assert set(table["se"].dropna().index) == {base, "Rural"}


def test_errors_add_in_squares():
    first, second = frequency("coverage"), severity("C(coverage, base='Liability')")
    errors = [tariff.tables.popitem()[1]["se"] for tariff in (first, second, first * second)]
    np.testing.assert_allclose(errors[2], np.hypot(errors[0], errors[1]))


def test_differing_merges_and_pools(tmp_path):
    terms = "area + band(bm, [2, 5]) + (1 | make/model)"
    first = frequency(
        terms, merge={"area": {"City": "Town"}, "bm": {"<2": "[2, 5)"}}, pool={"model": 150}
    )
    second = severity(
        terms, merge={"area": {"City": "Urban", "Suburb": "Urban"}}, pool={"model": 30}
    )
    product = product_of(first, second, tmp_path)
    assert list(product.tables) == list(first.tables)
    assert set(product.table("area").index) == set(BOOK["area"])

    same = {"area": {"City": "Urban", "Suburb": "Urban"}}
    product = product_of(frequency("area", merge=same), severity("area", merge=same), tmp_path)
    assert set(product.table("area").index) == {"Urban", "Rural", "Town"}


def test_factors_stay_apart_where_one_table_would_be_huge(tmp_path, monkeypatch):
    monkeypatch.setattr(alignment, "_MOST_ENTRIES", 0)
    product = product_of(
        frequency("area", merge={"area": {"City": "Town"}}), severity("area"), tmp_path
    )
    assert list(product.tables) == ["area", "area (severity)"]


def test_levels_that_only_one_side_has(tmp_path):
    first = frequency("(1 | make/model)", data=BOOK[BOOK["make"] != "Aldora"])
    second = severity("(1 | make/model)", data=BOOK[BOOK["make"] != "Brenta"])
    assert {"Aldora", "Brenta"} <= set(product_of(first, second, tmp_path).table("make").index)

    first, second = frequency("area"), severity("area", data=BOOK[BOOK["area"] != "Town"])
    with pytest.warns(ModelWarning, match="no price for 'Town' of area"):
        product = product_of(first, second, tmp_path, BOOK[BOOK["area"] != "Town"])
    assert any("'Town'" in note for note in product.notes)
    with pytest.raises(DataError, match="'Town'"):
        product.predict(BOOK)
    with pytest.warns(ModelWarning, match="area is constant"):
        town = frequency("area", data=BOOK[BOOK["area"] == "Town"])
    with pytest.raises(ModelError, match="no level of area in common"):
        town * second


@pytest.mark.filterwarnings("ignore:The .* family collapses")
@pytest.mark.parametrize(
    ("family", "method"),
    [("zip", "iterative"), ("hurdle_poisson", "iterative"), ("hurdle_poisson", "laplace")],
)
def test_a_frequency_with_a_zero_part(family, method, tmp_path):
    thinned = BOOK.assign(claims=BOOK["claims"] * (BOOK["client"] % 3 > 0))
    zero = "~ coverage + band(bm, [4])"
    with quietly():  # Laplace warns that this zero part prices the makes alike.
        first = frequency("coverage + (1 | make)", family, thinned, zero=zero, method=method)
    assert model_of(first).zero is not None
    second = severity("C(coverage, base='Partial') + band(bm, [6]) + (1 | make/model)")
    product = product_of(first, second, tmp_path)
    gross = product.with_loadings(expense=0.25)
    np.testing.assert_allclose(gross.predict(QUOTES), 1.25 * product.predict(QUOTES), rtol=1e-12)
    with pytest.raises(ModelError, match="one zero part"):
        first * first


@pytest.mark.parametrize("family", ["lognormal", "inverse_gaussian"])
def test_other_severities(family, tmp_path):
    product_of(frequency("coverage", "negative_binomial"), severity("coverage", family), tmp_path)


def test_response_and_exposure_whatever_the_order_or_form():
    averages = BOOK.assign(
        rate=BOOK["claims"] / BOOK["exposure"], cost=BOOK["amount"] / BOOK["claims"]
    )
    first = glmcred.fit("rate ~ area", averages, family="poisson", weights="exposure").tariff
    second = glmcred.fit("cost ~ area", averages, family="gamma", weights="claims").tariff
    totals = frequency("area"), severity("area")
    for product in (first * second, second * first, totals[0] * totals[1], totals[1] * totals[0]):
        assert product.predict(averages, total=True).sum() == pytest.approx(BOOK["amount"].sum())
        table = glmcred.assessment.actual_vs_expected(product, averages, "area")
        np.testing.assert_allclose(table["actual_over_expected"], 1, rtol=1e-6)
        assert table["volume"].sum() == pytest.approx(BOOK["exposure"].sum())


def test_other_links_are_refused():
    additive = severity("area", "gaussian")
    with pytest.raises(ModelError, match="identity link"):
        frequency("area") * additive
    with pytest.raises(ModelError, match="identity link"):
        additive.with_loadings(safety=0.1)


def test_loadings_add_and_are_recorded(tmp_path):
    risk = frequency("area") * severity("area")
    risk.with_loadings(safety=0.05, expense=0.2).save(tmp_path / "gross.json")
    gross = glmcred.load(tmp_path / "gross.json")
    np.testing.assert_allclose(gross.predict(BOOK), 1.25 * risk.predict(BOOK), rtol=1e-12)
    pd.testing.assert_frame_equal(gross.table("area"), risk.table("area"))
    assert "5% for safety and 20% for expenses" in gross.notes[-1]
    with pytest.raises(ModelError, match="already loaded"):
        gross.with_loadings(safety=0.05)
    with pytest.raises(ModelError, match="loadings twice"):
        frequency("1").with_loadings(safety=0.1) * severity("1").with_loadings(safety=0.1)


@pytest.mark.parametrize("share", [-0.1, 15, np.nan, "5%", True, None])
def test_bad_loadings(share):
    with pytest.raises(ModelError, match="expense is"):
        frequency("1").with_loadings(expense=share)
