"""Bad rows meet the fate that they meet in memory, and too many cells are refused."""

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import glmcred
from glmcred.engines import rows, summing
from glmcred.engines.engine import Engine
from glmcred.errors import DataError, LimitError
from glmcred.fitting.result import fitted_of
from tests.engines.books import (
    FREQUENCY,
    PREMIUM,
    SEVERITY,
    book,
    check_same,
    check_same_error,
    spoilt,
)

TERMS = "area + band(value, 4) + log(power)"


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("claims", FREQUENCY),
        ("claims", FREQUENCY | {"family": "negative_binomial"}),
        ("amount", PREMIUM | {"power": 1.5}),
        ("amount", SEVERITY),
        ("amount", {"weights": "exposure"}),
        ("round(claims)", FREQUENCY),
    ],
    ids=str,
)
def test_rows_are_dropped_and_reported_alike(lazy, response, options):
    data = spoilt()
    fit = check_same(f"{response} ~ {TERMS}", data, lazy(data), invalid="drop", **options)
    assert sum("They are left out" in note for note in fit.notes) >= 6


@pytest.mark.parametrize(
    ("column", "value", "family"),
    [
        ("exposure", np.nan, "poisson"),
        ("exposure", np.inf, "poisson"),
        ("exposure", -1.0, "poisson"),
        ("exposure", 0.0, "poisson"),
        ("claims", np.nan, "poisson"),
        ("claims", -1.0, "poisson"),
        ("claims", 0.5, "zip"),
        ("claims", 1e16, "negative_binomial"),
        ("claims", 0.0, "gamma"),
        ("claims", 9.0, "binomial"),
        ("area", "", "poisson"),
        ("value", np.inf, "poisson"),
        ("power", -1.0, "poisson"),
    ],
)
@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_errors_are_those_in_memory(hand_to, engine, column, value, family):
    data = book().astype({"claims": float, "power": float})
    data.loc[100:1_299, column] = value
    options = {"family": family, "exposure": "exposure"}
    message = check_same_error(f"claims ~ {TERMS}", data, hand_to(engine, data), **options)
    assert column in message


def test_an_error_counts_rows_and_shows_values(hand_to):
    data = book()
    data.loc[:1_499, ["claims", "exposure"]] = [2, -0.25]
    with pytest.raises(DataError) as error:
        glmcred.fit("claims ~ area", hand_to("parquet", data), **FREQUENCY)
    assert "in 1,500 rows of book (one has claims = 2, exposure = -0.25)." in str(error.value)


def test_nan_and_null_are_both_missing(lazy):
    data = book()
    gaps = np.arange(len(data)) % 50
    table = pa.Table.from_pandas(data)
    for shift, name in enumerate(["claims", "bm", "value"]):
        values = np.where(gaps == shift, np.nan, data[name])
        column = pa.array(values, mask=gaps == 10 + shift)
        table = table.set_column(table.column_names.index(name), name, column)
    formula = "claims ~ C(bm > 2) + bm + band(value, 3)"
    fit = check_same(formula, table, lazy(table), invalid="drop", **FREQUENCY)
    assert fit.nobs == len(data) * 44 // 50


@pytest.mark.parametrize(
    ("formula", "change"),
    [
        ("claims ~ area", lambda d: d[:0]),
        ("sqrt(claims) ~ area", lambda d: d[:0]),
        ("claims ~ area", lambda d: d.assign(claims=0, exposure=0.0)),
        ("claims ~ area", lambda d: d.assign(claims=0)),
        ("claims ~ band(value, 3)", lambda d: d.assign(value=np.nan)),
        ("claims ~ band(value, [2, 1])", lambda d: d),
        ("claims ~ band(value)", lambda d: d),
        ("claims ~ band(value, 5000)", lambda d: d),
        ("claims ~ aera", lambda d: d),
        ("claims ~ area", lambda d: d.assign(area=[[1]] * len(d))),
    ],
)
@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_unfittable_data(hand_to, engine, formula, change):
    data = change(book())
    check_same_error(formula, data, hand_to(engine, data), invalid="drop", **FREQUENCY)


def test_a_response_of_words(lazy):
    with pytest.raises(DataError, match=r"must hold numbers.*a condition: I\(claimed == 'yes'\)"):
        glmcred.fit("claimed ~ area", lazy(book()), family="binomial")


def test_rows_that_change_between_passes_are_refused():
    relation = duckdb.connect().sql(
        "SELECT range % 3 AS claims FROM range(200000) WHERE random() < 0.5"
    )
    with pytest.raises(DataError, match="different rows on different passes"):
        glmcred.fit("claims ~ 1", relation, family="poisson")


def test_the_engines_own_failure_is_reported():
    relation = duckdb.connect().sql("SELECT CAST(range || 'x' AS INT) AS claims FROM range(9)")
    with pytest.raises(DataError, match=r"DuckDB cannot read the data.*Could not convert"):
        glmcred.fit("claims ~ 1", relation, family="poisson")


def test_too_many_cells_are_refused_before_any_is_collected(lazy, monkeypatch):
    monkeypatch.setattr(rows, "CELLS", 500)
    collect, sizes = Engine.collect, []

    def counting(engine, frame):
        found = collect(engine, frame)
        sizes.append(len(next(iter(found.values()))))
        return found

    monkeypatch.setattr(Engine, "collect", counting)
    data = lazy(book())
    with pytest.raises(LimitError, match=r"limit of 500.*apart: 'value' \(about [\d,]+ values\)\."):
        glmcred.fit(
            "claims ~ fuel + year + log(value) + (1 | client)", data, method="laplace", **FREQUENCY
        )
    assert max(sizes) < 5
    check_same("claims ~ fuel + year + band(value, 10)", book(), data, **FREQUENCY)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("claims ~ value", FREQUENCY, r"as in band\(value, 10\)"),
        ("claims ~ fuel", {"family": "zip", "exposure": "weight"}, "differ in 'weight'.*Round"),
        ("claims ~ area + (1 | client)", FREQUENCY, "combinations of 'client'"),
        ("sqrt(value) ~ fuel", {}, "differ in 'value'"),
        ("amount ~ fuel", SEVERITY | {"cap": 1e4}, "each distinct claim is a cell"),
    ],
)
@pytest.mark.parametrize("margin", [1.5, 100])
def test_the_advice_fits_the_cause(hand_to, monkeypatch, formula, options, advice, margin):
    monkeypatch.setattr(rows, "CELLS", 400)
    monkeypatch.setattr(rows, "_MARGIN", margin)
    monkeypatch.setattr(rows, "why_not_in_passes", lambda plan: "this model")
    with pytest.raises(LimitError, match=advice):
        glmcred.fit(formula, hand_to("polars", book()), **options)


def test_too_many_claims(hand_to, monkeypatch):
    monkeypatch.setattr(rows, "CLAIMS", 100)
    monkeypatch.setattr(rows, "why_not_in_passes", lambda plan: "this model")
    data = hand_to("polars", book())
    with pytest.raises(LimitError, match="tweedie likelihood needs each claim"):
        glmcred.fit("amount ~ fuel", data, **PREMIUM)
    check_same("amount ~ fuel", book(), data, **SEVERITY)


def test_with_very_many_claims_none_is_collected_and_the_fit_says_so(hand_to, monkeypatch):
    monkeypatch.setattr(summing, "_MOST_SINGLE_CLAIMS", 20)
    monkeypatch.setattr(rows, "why_not_in_passes", lambda plan: "this model")
    data = book()
    with pytest.warns(glmcred.errors.ModelWarning, match="could not limit the large ones"):
        fit = glmcred.fit("amount ~ fuel + (1 | make)", hand_to("polars", data), **PREMIUM)
    # Each combination of levels gives one record with claims and one without.
    cells = data.groupby(["fuel", "make", data["amount"] > 0], observed=True).ngroups
    assert len(fitted_of(fit).portfolio.observations) == cells
