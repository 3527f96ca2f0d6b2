"""Curves that can be signed: against dense formulas, and against the rates that were simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

import glmcred
from glmcred.errors import ConstraintError, DataWarning, FormulaError
from glmcred.solvers.penalised.curve_shapes import CurvePrior, average_shapes
from tests.smooths.books import POISSON, error, level_effects, policies, with_claims, young

BOOK = policies(20_000)
AGES = pd.DataFrame({"age": np.arange(18, 81)})


def test_the_average_over_shapes_is_that_of_dense_normal_densities():
    """The priors are those that docs/methods.md states."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(30, 4))
    response = columns @ [0.35, 0.15, -0.2, 0.1] + rng.normal(size=30)
    none = np.zeros(0, int)
    prior = CurvePrior(np.arange(4), np.array([0]), [np.arange(1, 4)], np.ones(1), none, none, [])
    sizes = np.array([0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2])
    logs, means = [], []
    for shape in ([0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 1, 1]):
        for size in sizes:
            spread = np.diag(shape) * size**2
            covariance = columns @ spread @ columns.T + np.eye(30)
            density = multivariate_normal(np.zeros(30), covariance).logpdf(response)
            logs.append(density + np.log(size) - size / 0.2)
            means.append(spread @ columns.T @ np.linalg.solve(covariance, response))
    chances = softmax(logs)
    assert chances.reshape(3, -1).sum(axis=1).min() > 0.02  # So no shape is left out.
    found = average_shapes(columns.T @ columns, response @ columns, prior, 1.0)
    assert found.mean == pytest.approx(chances @ means, abs=1e-10)


@pytest.mark.parametrize(
    ("effect", "name", "jumps"),
    [(0.4 * (BOOK.age < 30), "steps", [11]), (0.5 * (BOOK.age == 40), "spikes", [21, 22])],
)
def test_a_jump_stays_where_it_is_and_the_rest_stays_smooth(effect, name, jumps):
    book = with_claims(BOOK, effect - 0.005 * BOOK.age, 0.9)
    fit = glmcred.fit("claims ~ s(age)", book, **POISSON)
    moves = np.abs(np.diff(np.log(fit.predict(AGES))))
    assert np.flatnonzero(moves > 0.02).tolist() == jumps
    assert moves[jumps] == pytest.approx(effect.max(), abs=0.1)
    assert name in fit.smooths["shape"].item()

    smooth = glmcred.fit('claims ~ s(age, shape="smooth")', book, **POISSON)
    assert np.abs(np.diff(np.log(smooth.predict(AGES)))).max() < 0.1
    assert name not in smooth.smooths["shape"].item()


def test_a_step_in_one_level_of_by_is_found_there_alone():
    book = with_claims(BOOK, 0.5 * (BOOK.age < 30) * (BOOK.sex == "M"), 0.9)
    fit = glmcred.fit("claims ~ s(age, by=sex)", book, **POISSON)
    rates = fit.predict({"age": [27, 32] * 2, "sex": ["F", "F", "M", "M"]})
    assert np.log(rates[::2] / rates[1::2]) == pytest.approx([0, 0.5], abs=0.08)


def test_an_unknown_shape_is_refused():
    with pytest.raises(FormulaError, match='shape is "smooth"'):
        glmcred.fit('claims ~ s(age, shape="flat")', with_claims(BOOK, 0), **POISSON)


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_a_flat_curve_changes_nothing_about_the_levels(family):
    book = with_claims(BOOK[:5_000], level_effects(BOOK.make[:5_000], 0.3))
    book["y"] = book.claims
    if family == "tweedie":
        book["y"] = book.claims * np.random.default_rng(0).lognormal(6, 1, len(book))
    # Each row is there once at each value of x, so x says exactly nothing.
    book = pd.concat([book.assign(x=x) for x in range(3)], ignore_index=True)
    options = POISSON | {"family": family, "power": 1.6 if family == "tweedie" else None}
    plain, curved = (
        glmcred.fit(f"y ~ sex + (1 | zone/make){more}", book, **options) for more in ("", " + s(x)")
    )
    assert curved.smooths["shape"].item() == "flat"
    for quotes in (book, book.assign(make="new"), book.assign(zone="new")):
        assert curved.predict(quotes) == pytest.approx(plain.predict(quotes), rel=2e-3)
    for table in ("zone", "zone:make"):
        assert curved.levels(table).z.values == pytest.approx(plain.levels(table).z, rel=5e-3)
    assert curved.bse.values == pytest.approx(plain.bse.values, rel=5e-3)
    tests = [glmcred.inference.drop_one(fit).statistic for fit in (plain, curved)]
    assert tests[1][tests[0].index].values == pytest.approx(tests[0].values, rel=0.02, abs=0.02)


@pytest.mark.parametrize("variance", ["robust", "reml"])
def test_the_book_priced_as_new_costs_what_it_did(variance):
    book = BOOK.assign(holder=np.arange(len(BOOK)) % 200)
    book = with_claims(book, young(book.age) + level_effects(book.holder, 0.6))
    fit = glmcred.fit("claims ~ s(age) + (1 | holder)", book, variance=variance, **POISSON)
    as_new = fit.predict(book.assign(holder=-1), total=True).sum()
    assert as_new == pytest.approx(book.claims.sum(), rel=0.03)


def test_a_parents_z_beside_a_curve_is_jewells():
    book = with_claims(
        BOOK, level_effects(BOOK.zone, 0.2) + level_effects(BOOK.zone + BOOK.make, 0.3)
    )
    fit = glmcred.fit("claims ~ s(age) + (1 | zone/make)", book, variance="reml", **POISSON)
    between, within = fit.variances
    weight = fit.fittedvalues.groupby([book.zone, book.make]).sum()
    # Jewell: a parent's volume is the sum of its children's Z, against the ratio of the variances.
    volume = (weight / (weight + 1 / within)).groupby("zone").sum()
    z = volume / (volume + within / between)
    assert fit.levels("zone").z.sort_index().values == pytest.approx(z.values, rel=0.01)


def test_a_summed_table_gets_the_steps_of_its_policies():
    table = pd.DataFrame({"ncd": range(8), "exposure": 20_000.0})
    table["claims"] = [5_400, *range(2_000, 2_700, 100)]
    fit = glmcred.fit("claims ~ s(ncd)", table, **POISSON)
    assert fit.predict(table) == pytest.approx(table.claims / table.exposure, rel=0.03)


def test_crossed_factors_of_a_summed_table_are_not_taken_for_noise():
    table = pd.DataFrame({"car": list("aabbcc"), "driver": list("xyxyxy"), "exposure": 10_000.0})
    table["claims"] = [850, 2_550, 320, 1_450, 170, 480]
    fit = glmcred.fit("claims ~ (1 | car) + (1 | driver) + ti(car, driver)", table, **POISSON)
    assert fit.predict(table) == pytest.approx(table.claims / table.exposure, rel=0.05)


@pytest.mark.parametrize("placeholder", [99_999_999, -9_999])
@pytest.mark.parametrize(
    "term", ["s(age)", 's(age, bs="cr")', "te(age, bm)", "ns(age, df=5)", "poly(age, 4)"]
)
def test_a_placeholder_flattens_no_curve(term, placeholder):
    book = with_claims(BOOK[:8_000], young(BOOK.age[:8_000]), 0.6)
    book.loc[0, "age"] = placeholder
    with pytest.warns(DataWarning, match=f"age runs from 18 to 80, but for {placeholder}"):
        fit = glmcred.fit(f"claims ~ {term}", book, **POISSON)
    assert error(fit.predict(book[1:]), book[1:]) < 0.08
    assert fit.predict(book, total=True) == pytest.approx(fit.fittedvalues)


@pytest.mark.parametrize("term", ["s(age)", "bs(age, df=6)", "band(age, [25, 30, 36, 50, 65])"])
def test_a_monotone_constraint_covers_its_stretch_and_no_more(term):
    bump = 0.5 * np.exp(-(((BOOK.age - 28) / 4) ** 2)) + 0.02 * (BOOK.age - 50).clip(0)
    book, formula = with_claims(BOOK, bump), f"claims ~ {term}"
    free, held = (
        np.diff(np.log(glmcred.fit(formula, book, constraints=rule, **POISSON).predict(AGES)))
        for rule in ([], ["decreasing(age[18-35])"])
    )
    assert free[:17].max() > 0.02
    assert held[:17].max() < 1e-7
    assert held[35:].sum() > 0.2


def test_a_stretch_of_a_factor_runs_from_one_level_to_another():
    book = with_claims(BOOK, BOOK.zone.map({"A": 0.3, "B": 0.2, "C": 0, "D": 0.3, "E": 0}))
    fit = glmcred.fit("claims ~ zone", book, constraints=["increasing(zone[B to D])"], **POISSON)
    a, b, c, d, e = fit.predict({"zone": list("ABCDE")})
    sums = book[book.zone.isin(["B", "C"])][["claims", "exposure"]].sum()
    assert [b, c] == pytest.approx([sums.claims / sums.exposure] * 2)
    assert a > b < d > e


@pytest.mark.parametrize(("stretch", "message"), [("young", "no stretch"), ("1-5", "18 to 80")])
def test_a_stretch_that_covers_nothing_is_refused(stretch, message):
    book, rule = with_claims(BOOK[:500], 0), f"increasing(age[{stretch}])"
    with pytest.raises(ConstraintError, match=message):
        glmcred.fit("claims ~ s(age)", book, constraints=[rule], **POISSON)


def test_a_small_level_with_no_claims_is_no_evidence_beside_a_curve():
    book = with_claims(BOOK, young(BOOK.age), 0.08)
    book.loc[:14, ["zone", "claims"]] = ["Z", 0]
    with pytest.warns(glmcred.errors.ConvergenceWarning, match="no claims"):
        fit = glmcred.fit("claims ~ zone + s(age)", book, **POISSON)
    assert not fit.pvalues["zone[T.Z]"] < 0.2  # It expects about 1.3 claims, and exp(-1.3) = 0.27.


def large_claims(book, chance, seed):
    """Claims of mean 1,000, of which some are instead Pareto from 15,000, with a mean of 30,000."""
    rng = np.random.default_rng(seed)
    large = rng.random(len(book)) < chance
    size = np.where(large, 15_000 * (1 + rng.pareto(2, len(book))), rng.gamma(2, 500, len(book)))
    return book.assign(size=size)


@pytest.mark.parametrize("more", ["", " + s(age)"])
def test_a_class_with_more_large_claims_pays_and_an_unlucky_one_does_not(more):
    book = large_claims(BOOK, np.where(BOOK.zone == "A", 0.03, 0.01), 0)
    book.loc[book.index[book.zone == "B"][:2], "size"] = 1.5e6  # Half as much again as it costs.
    fit = glmcred.fit(f"size ~ (1 | zone){more}", book, family="gamma")
    a, b, *rest = fit.predict({"zone": list("ABCDE"), "age": [40] * 5})
    assert a / np.mean(rest) == pytest.approx(1_870 / 1_290, rel=0.1)
    assert b / np.mean(rest) == pytest.approx(1, abs=0.07)


def test_ages_with_more_large_claims_pay_for_them_within_a_constraint():
    chance = 0.01 + 0.04 * np.exp((18 - BOOK.age) / 10)
    book = large_claims(BOOK, chance, 1)
    free, held = (
        glmcred.fit("size ~ s(age)", book, family="gamma", constraints=rule).predict(
            {"age": [20, 60]}
        )
        for rule in ([], ["age[20] <= 1.3 * age[60]"])
    )
    assert free[0] / free[1] == pytest.approx(2_240 / 1_307, rel=0.15)
    assert held[0] / held[1] == pytest.approx(1.3, rel=1e-6)


def test_a_curve_of_two_dates_can_have_one_controlled_and_the_other_missing():
    book = with_claims(BOOK[:3_000], young(BOOK.age[:3_000]))
    book["start"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(book.postcode, "D")
    book["born"] = (book.start - pd.to_timedelta(366 * book.age, "D")).mask(book.index % 20 == 0)
    formula, quotes = "claims ~ s(age(born, start))", {"born": ["1970-03-01", "2004-06-01", None]}
    free, held = (
        glmcred.fit(formula, book, missing="level", control=control, **POISSON)
        for control in ({}, {"start": "2025-01-01"})
    )
    assert held.predict(quotes) == pytest.approx(free.predict(quotes | {"start": "2025-01-01"}))
