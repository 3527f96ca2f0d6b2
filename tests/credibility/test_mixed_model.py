"""The classical models are the mixed models of `glmcred.fit`."""

import runpy

import pytest
from numpy.testing import assert_allclose

import glmcred
from glmcred.credibility import buhlmann_straub, crossed, hierarchical
from tests.credibility.books import COLUMNS, DATASETS, STATES, panel, published

BOOKS = {
    "hachemeister": lambda: published("hachemeister").rename(
        columns={STATES[key]: COLUMNS[key] for key in COLUMNS}
    ),
    "ragged": lambda: panel(1),
}


def mixed(table, terms="(1 | g)", **options):
    return glmcred.fit(f"x ~ 1 + {terms}", table, family="gaussian", weights="w", **options)


@pytest.mark.parametrize("book", BOOKS)
def test_with_moment_variances_the_blups_are_the_credibility_premiums(book):
    table = BOOKS[book]()
    fit, classical = mixed(table, variance="moments"), buhlmann_straub(table, **COLUMNS)
    assert_allclose(fit.variances, [classical.between, classical.within], rtol=1e-10)
    assert_allclose(fit.predict(table), classical.predict(table), rtol=1e-10)


@pytest.mark.parametrize("book", BOOKS)
def test_at_the_reml_variances_the_blups_are_the_credibility_premiums(book):
    table = BOOKS[book]()
    fit = mixed(table)
    between, within = fit.variances["g"], fit.variances["residual"]
    classical = buhlmann_straub(table, **COLUMNS, between=between, within=within)
    assert_allclose(fit.predict(table), classical.predict(table), rtol=1e-10)


def test_on_balanced_data_reml_equals_the_moment_estimates():
    table = BOOKS["hachemeister"]().assign(w=1)
    classical = buhlmann_straub(table, **COLUMNS)
    assert_allclose(mixed(table).variances, [classical.between, classical.within], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "group", "terms"),
    [(hierarchical, ["a", "b"], "(1 | a/b)"), (crossed, ["g", "t"], "(1 | g) + (1 | t)")],
)
def test_nested_and_crossed_reml_fits_agree(model, group, terms):
    table = panel(2, 24).eval("a = g % 4").eval("b = g % 3").eval("x = x + 3 * a + t")
    classical = model(table, **COLUMNS | {"group": group}, estimator="reml")
    assert_allclose(mixed(table, terms).predict(table), classical.predict(table), rtol=1e-7)


def test_the_script_sets_the_two_side_by_side(capsys):
    script = runpy.run_path(str(DATASETS.parent / "formulas" / "buhlmann_straub.py"))
    assert script["gap"] < 1e-7
    # State 1's premium in R's actuar, once for each model.
    assert capsys.readouterr().out.count("2055.1654") == 2
