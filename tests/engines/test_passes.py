"""The fit pass by pass, against the fit of the same rows in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.engines import batched, rows, skeleton, summing
from glmcred.errors import DataWarning, LimitError
from glmcred.fitting.result import fitted_of
from glmcred.io import batches
from glmcred.linalg import joint_design
from glmcred.selection import api as selection
from glmcred.solvers.penalised import joint
from tests.engines.books import (
    FREQUENCY,
    PREMIUM,
    SEVERITY,
    book,
    check_same,
    check_same_error,
    fit_both,
    spoilt,
)

LEVELS = "(1 | make/model) + (1 | area)"
COUNTS = {"family": "negative_binomial", "exposure": "exposure"}


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    monkeypatch.setattr(rows, "CELLS", 3)
    monkeypatch.setattr(batches, "BATCH_ROWS", 1_100)
    monkeypatch.setattr(skeleton, "_PLAIN_ROWS", 30)


@pytest.fixture
def same(hand_to):
    def check(formula, data, engine="parquet", **options):
        fit = check_same(formula, data, hand_to(engine, data), rtol=1e-6, **options)
        assert fitted_of(fit).portfolio.batches is not None
        return fit

    return check


@pytest.mark.parametrize("engine", ["duckdb", "polars", "parquet"])
def test_every_engine(same, engine):
    same(f"claims ~ fuel + s(driver_age) + {LEVELS}", book(), engine, **FREQUENCY)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("claims ~ coverage * fuel + band(value, 4) + log(power):fuel + bs(bm, df=4)", FREQUENCY),
        ("claims ~ 0 + coverage + year + I(year**2) + offset(log(weight))", FREQUENCY),
        (f"claims ~ fuel + power + {LEVELS}", FREQUENCY | {"repeats": "trials", "balance": True}),
        (f"claims ~ fuel + power + {LEVELS}", COUNTS),
        ("claims ~ fuel + s(power) + (1 | model)", COUNTS),
        ("claims ~ s(driver_age) + s(value) + ti(driver_age, fuel) + ti(power, bm)", FREQUENCY),
        ("claims ~ s(driver_age, bs='cr', k=6, by=fuel) + (1 | make)", FREQUENCY),
        (f"amount ~ fuel + {LEVELS}", SEVERITY),
        (f"amount ~ fuel + s(power) + {LEVELS}", SEVERITY),
        ("amount ~ fuel + power", {"family": "inverse_gaussian", "exposure": "claims"}),
        (f"amount ~ fuel + s(power) + {LEVELS}", PREMIUM | {"power": 1.5, "cap": "99%"}),
        ("amount ~ fuel + (1 | make)", PREMIUM),
        (f"I(log(value) + claims) ~ fuel + {LEVELS}", {"weights": "weight"}),
        (f"claims ~ fuel + {LEVELS}", {"family": "binomial", "exposure": "trials"}),
        ("claims ~ fuel + (1 | area) + (1 | thin)", FREQUENCY),
        ("weight ~ fuel + s(power) + (1 | make)", {}),
        ("claims ~ fuel + s(power) + (1 | make)", {"family": "binomial", "exposure": "trials"}),
        (
            f"claims ~ coverage + s(driver_age) + band(power, 4) + {LEVELS}",
            FREQUENCY | {"constraints": ["increasing(driver_age)", "decreasing(power)"]},
        ),
    ],
)
def test_the_fit_is_that_of_memory(same, formula, options):
    same(formula, book().rename(columns={"client": "thin"}), **options)


def test_a_map_a_wide_factor_and_a_start_from_a_sample(same, monkeypatch):
    monkeypatch.setattr(joint, "_MANY_RECORDS", 1_000)
    monkeypatch.setattr(joint_design, "WIDE_LEVELS", 10)
    rng, data = np.random.default_rng(0), book()
    places = pd.DataFrame({"zone": range(60), "x": rng.random(60), "y": rng.random(60)})
    data["zone"] = rng.integers(60, size=len(data))
    formula = "claims ~ fuel + geo(zone) + s(power) + (1 | zone) + (1 | make/model)"
    same(formula, data, places=places, **FREQUENCY)


@pytest.mark.parametrize(
    ("formula", "options", "fleets"),
    [
        ("claims ~ fuel + s(driver_age) + (1 | make/model)", FREQUENCY, False),
        ("claims ~ fuel + s(driver_age)", FREQUENCY, True),
        ("amount ~ fuel + (1 | area)", PREMIUM | {"power": 1.5}, False),
    ],
)
def test_clusters_whose_rows_are_scattered(same, monkeypatch, formula, options, fleets):
    monkeypatch.setattr(rows, "CELLS", 10**7)
    monkeypatch.setattr(joint, "_MANY_RECORDS", 1_000)
    rng, data = np.random.default_rng(1), book()
    client = rng.integers(40 if fleets else 800, size=len(data))
    data["claims"] = rng.poisson(data["exposure"] * rng.gamma(1, 0.7, 800)[client])
    data["amount"] = data["claims"] * rng.gamma(3, 300, len(data))
    data["client"] = np.where(rng.random(len(data)) < 0.01, None, client.astype(str))
    fit = same(formula, data, cluster="client", **options)
    assert any("share a lasting risk" in note for note in fit.notes)


def test_a_dear_level_that_rests_on_one_claim(same):
    data = book()
    data.loc[
        data.index[(data["claims"] == 1) & (data["model"] == data["model"][0])][:2], "amount"
    ] = 3e6
    same("amount ~ fuel + (1 | model)", data, **SEVERITY)


def test_past_the_limit_on_single_claims_the_large_ones_are_still_limited(same, monkeypatch):
    monkeypatch.setattr(rows, "CELLS", 10**7)
    monkeypatch.setattr(summing, "_MOST_SINGLE_CLAIMS", 20)
    fit = same("amount ~ fuel + (1 | make/model)", book(), **SEVERITY)
    assert any("are limited" in note for note in fit.notes)


def test_terms_that_differ_in_one_row_are_not_aliased(same):
    data = book()
    data["twin"] = data["copy"] = data["fuel"]
    row = data.index[(data["claims"] > 0) & (data["fuel"] != data["fuel"][0])][200]
    data.loc[row, "twin"] = data["fuel"][0]
    fit = same("claims ~ fuel + twin + copy + area", data, **FREQUENCY)
    assert any(name.startswith("twin") for name in fit.params.index)
    assert not any(name.startswith("copy") for name in fit.params.index)


@pytest.mark.parametrize("missing", ["error", "level"])
def test_unusable_rows_are_counted_and_named_as_in_memory(same, hand_to, missing):
    formula, data = "claims ~ area + band(value, 4) + s(value) + power + (1 | make)", spoilt()
    data.loc[1_100:2_199, "exposure"] = np.nan  # a whole batch
    data = data[data["value"] != -np.inf].reset_index(drop=True)
    same(formula, data, "duckdb", invalid="drop", missing=missing, **FREQUENCY)
    data = book()
    data.loc[[5, 1_500, 2_500, 2_600], "area"] = None
    said = check_same_error(formula, data, hand_to("duckdb", data), **FREQUENCY)
    assert "4 rows: rows 5, 1500, 2500 and 1 more" in said


def test_a_level_with_no_claims(hand_to):
    data = book()
    data.loc[data["area"] == data["area"][0], "claims"] = 0
    whole, passes = fit_both("claims ~ area + fuel", data, hand_to("duckdb", data), **FREQUENCY)
    assert not passes.converged
    assert passes.notes == whole.notes


def test_a_number_with_a_value_for_each_row(hand_to, monkeypatch):
    monkeypatch.setattr(batched, "MANY_VALUES", 500)
    data = book()
    lazy = hand_to("duckdb", data)
    whole, passes = fit_both("claims ~ fuel + log(value)", data, lazy, **FREQUENCY)
    np.testing.assert_allclose(passes.predict(data), whole.predict(data), rtol=1e-8)
    with pytest.warns(DataWarning, match="4 significant digits"):
        passes = glmcred.fit("claims ~ fuel + s(value)", lazy, **FREQUENCY)
    rounded = data.assign(value=[float(f"{value:.4g}") for value in data["value"]])
    whole = glmcred.fit("claims ~ fuel + s(value)", rounded, **FREQUENCY)
    np.testing.assert_allclose(passes.predict(data), whole.predict(data), rtol=1e-6)


def test_what_a_fit_can_do_afterwards(hand_to):
    formula, data = "claims ~ fuel + s(driver_age) + power + (1 | make)", book()
    whole, passes = fit_both(formula, data, hand_to("parquet", data), **FREQUENCY)
    copy = pickle.loads(pickle.dumps(passes))
    assert str(passes.summary()) == str(whole.summary())
    assert "Gini" in passes.to_html()
    for column in ("power", "driver_age"):
        tables = [fit.tariff.relativities(column) for fit in (passes, whole)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    np.testing.assert_array_equal(copy.predict(data), passes.predict(data))
    with pytest.raises(glmcred.errors.GlmcredError, match="sample"):
        passes.residuals()
    with pytest.raises(LimitError, match="all the rows at once"):
        fitted_of(passes).rates() @ fitted_of(copy).rates()


def test_what_cannot_be_fitted_in_passes_is_named(hand_to):
    with pytest.raises(LimitError, match="excludes method='laplace'"):
        glmcred.fit("claims ~ (1 | make)", hand_to("duckdb", book()), method="laplace", **FREQUENCY)


def test_a_search_says_that_it_saw_a_sample(hand_to, monkeypatch):
    monkeypatch.setattr(selection, "SEARCHED_ROWS", 2_000)
    data = book().drop(columns="client")
    with pytest.warns(glmcred.errors.ModelWarning, match=r"sample of [\d,]+ of the 3,000 rows"):
        best = glmcred.search("claims ~ fuel + driver_age", hand_to("duckdb", data), **FREQUENCY)
    whole = glmcred.fit(best.formula, data, missing="level", **FREQUENCY)
    np.testing.assert_allclose(best.predict(data), whole.predict(data), rtol=1e-6)
    assert "sample of" in best.to_html()


def test_terms_are_suggested_as_in_memory_or_from_a_sample(hand_to, monkeypatch):
    data, formula = book().drop(columns="client"), "claims ~ fuel + driver_age"
    whole, passes = (glmcred.fit(formula, d, **FREQUENCY) for d in (data, hand_to("duckdb", data)))
    assert fitted_of(passes).portfolio.batches is not None
    expected = glmcred.suggest_terms(whole, candidates=[])
    assert len(expected)
    pd.testing.assert_frame_equal(glmcred.suggest_terms(passes, candidates=[]), expected, rtol=1e-6)
    monkeypatch.setattr(selection, "SEARCHED_ROWS", 2_000)
    with pytest.warns(glmcred.errors.ModelWarning, match=r"sample of [\d,]+ of the 3,000 rows"):
        glmcred.suggest_terms(passes)
