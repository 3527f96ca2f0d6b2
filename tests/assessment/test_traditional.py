import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import least_squares

import glmcred
from glmcred.assessment.traditional import minimum_bias, one_way
from glmcred.errors import ConvergenceWarning, DataError, FormulaError, ModelError, ModelWarning
from tests.conftest import ROOT

METHODS = ["marginal_totals", "least_squares", "chi_squared", "direct"]
MENG = "loss_per_car_year ~ C(area, base='A') + C(use, base='private')"
FORMULA = "amount ~ a + b + c"


def meng(scenario):
    return pd.read_csv(ROOT / "datasets" / "meng_one_way.csv").query(
        "scenario == @scenario and car_years > 0"
    )


def meng_relativities(fit):
    area, use = fit.tables.values()
    return area.relativity["B"], use.relativity["commercial"]


@pytest.fixture(scope="module")
def book():
    rng, rows = np.random.default_rng(3), 600
    a = rng.integers(0, 4, rows)
    b, c = (a + rng.integers(0, 2, rows)) % 3, rng.integers(0, 2, rows)
    exposure = rng.uniform(0.2, 2, rows)
    amount = exposure * rng.gamma(2, 50 * np.exp(0.3 * a - 0.4 * b + 0.2 * c * a))
    return pd.DataFrame({"a": a, "b": b, "c": c, "exposure": exposure, "amount": amount})


@pytest.mark.parametrize(
    ("scenario", "area", "use"),
    [
        (1, 0.6000, 2.1053),
        (2, 0.7714, 2.0451),
        (3, 0.8667, 2.0117),
        (4, 0.9273, 1.9904),
        (5, 0.9692, 1.9757),
        (6, 1.0000, 1.9649),
    ],
)
def test_the_table_of_meng_2014(scenario, area, use):
    data = meng(scenario)
    fit = one_way(MENG, data, weights="car_years")
    assert meng_relativities(fit) == pytest.approx((area, use), abs=5e-5)
    assert fit.predict(data) @ data.car_years == pytest.approx(
        data.loss_per_car_year @ data.car_years
    )
    for method in METHODS:  # The table is exactly multiplicative, so all four agree.
        fit = minimum_bias(MENG, data, weights="car_years", method=method)
        assert fit.converged
        assert (fit.base_rate, *meng_relativities(fit)) == pytest.approx((1000, 0.9, 2), rel=1e-8)


@pytest.mark.parametrize(
    ("method", "family"),
    [("marginal_totals", "Poisson"), ("direct", "Gamma"), ("least_squares", "Gaussian")],
)
def test_methods_that_are_glms_match_statsmodels(book, method, family):
    family = getattr(sm.families, family)(sm.families.links.Log())
    glm = smf.glm(
        "I(amount / exposure) ~ C(a) + C(b) + C(c)", book, family=family, var_weights=book.exposure
    )
    fit = minimum_bias(FORMULA, book, exposure="exposure", method=method)
    np.testing.assert_allclose(
        fit.predict(book), glm.fit(tol=1e-12, tol_criterion="params").mu, rtol=1e-8
    )


def test_marginal_totals_are_our_poisson_glm_with_bands_and_two_way_tables(book):
    formula = "amount ~ band(b, [1]) + C(a):C(c)"
    fit = minimum_bias(formula, book, exposure="exposure")
    glm = glmcred.fit(formula, book, family="poisson", exposure="exposure")
    np.testing.assert_allclose(fit.predict(book), glm.predict(book), rtol=1e-7)
    for table in fit.tables.values():
        np.testing.assert_allclose(table.expected, table.observed, rtol=1e-9)


@pytest.mark.parametrize(("method", "power"), [("least_squares", 0), ("chi_squared", 1)])
def test_minima_match_scipy(book, method, power):
    cells = book.groupby(["a", "b", "c"], as_index=False).sum()
    dummies = pd.get_dummies(cells[["a", "b", "c"]].astype(str), drop_first=True, dtype=float)
    design = sm.add_constant(dummies).to_numpy()

    def residuals(beta):
        rate = np.exp(design @ beta)
        return (cells.amount / cells.exposure - rate) * np.sqrt(cells.exposure / rate**power)

    start = np.r_[5.0, np.zeros(6)]
    best = least_squares(residuals, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    fit = minimum_bias(FORMULA, book, exposure="exposure", method=method, base="first")
    found = [
        fit.base_rate,
        *(r for table in fit.tables.values() for r in table.relativity.iloc[1:]),
    ]
    np.testing.assert_allclose(found, np.exp(best), rtol=1e-6)


def test_the_tariff_saves_and_loads(book, tmp_path):
    book.to_csv(tmp_path / "book.csv", index=False)
    fit = minimum_bias(FORMULA, tmp_path / "book.csv", exposure="exposure")
    fit.tariff.save(tmp_path / "tariff.json")
    totals = glmcred.load(tmp_path / "tariff.json").predict(book, total=True)
    assert totals.sum() == pytest.approx(book.amount.sum())
    assert "Converged after" in fit.summary()


def test_stopping_early_is_reported(book):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        fit = minimum_bias(FORMULA, book, exposure="exposure", max_iter=2)
    assert not fit.converged and not fit.tariff.converged
    assert "NOT converged" in fit.summary()


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_at_infinity_is_not_called_converged(method):
    data = {"a": ["x", "x", "y"], "b": ["p", "q", "q"], "amount": [1.0, 0.0, 1.0]}
    with pytest.warns(ConvergenceWarning):
        assert not minimum_bias("amount ~ a + b", data, method=method, max_iter=300).converged


@pytest.mark.parametrize("method", METHODS)
def test_a_level_with_no_claims_has_relativity_zero_and_leaves_the_rest_alone(book, method):
    data = book.assign(amount=book.amount * (book.a != 0))
    with pytest.warns(ModelWarning, match=r"relativity is 0 for a\[0\]"):
        fit = minimum_bias(FORMULA, data, exposure="exposure", method=method, base="first")
    rest = book[book.a != 0]
    alone = minimum_bias(FORMULA, rest, exposure="exposure", method=method)
    np.testing.assert_allclose(fit.predict(rest), alone.predict(rest), rtol=1e-8)
    assert fit.tables["a"].relativity.tolist() == pytest.approx([0, *alone.tables["a"].relativity])


def test_factors_that_repeat_each_other_are_reported(book):
    with pytest.warns(ModelWarning, match="many sets of relativities"):
        minimum_bias("amount ~ a + I(a > 1)", book, exposure="exposure")


def test_bad_input(book):
    for formula in ("amount ~ a + (1 | b)", "amount ~ bs(a, df=3)", "amount ~ 1", "amount ~ a * b"):
        with pytest.raises(FormulaError):
            one_way(formula, book)
    with pytest.raises(ModelError, match="Did you mean 'chi_squared'"):
        minimum_bias(FORMULA, book, method="chi_square")
    with pytest.raises(DataError, match="negative"):
        one_way(FORMULA, book.assign(amount=-book.amount))
    with pytest.raises(DataError, match="nothing to fit"):
        one_way(FORMULA, book.assign(amount=0))
    gaps = book.assign(a=book.a.where(book.index > 2))
    with pytest.raises(DataError, match="'a' is missing in 3 rows"):
        one_way(FORMULA, gaps)
    with pytest.warns(glmcred.errors.DataWarning, match="left out"):
        assert "left out" in one_way(FORMULA, gaps, invalid="drop").summary()
