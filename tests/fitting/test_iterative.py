"""The iteration against the same steps done with statsmodels and full covariance matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ConvergenceWarning, ModelError, ModelWarning
from tests.solvers.dense import slope_of

TERMS = "coverage + bm"
POISSON = {"family": "poisson", "exposure": "exposure"}


@pytest.fixture(scope="module")
def small(book):
    return book.iloc[:700].assign(claims=lambda d: d.claims + 2 * (d.make == d.make.iloc[0]))


def relativities(fit, data, terms):
    return fit.tariff.explain(data)[terms].prod(axis=1).to_numpy()


def dense_step(y, weight, groups, variances, residual, reml=True):
    """The likelihood of y = m + u + e, and U = (m + u) / m by row."""
    between = sum(v * (g[:, None] == g) for v, g in zip(variances, groups, strict=True))
    precision = np.linalg.inv(between + np.diag(residual / weight))
    m = precision.sum(axis=0) @ y / precision.sum()
    pull = precision @ (y - m)
    loglik = np.linalg.slogdet(precision)[1] - (y - m) @ pull - reml * np.log(precision.sum())
    return loglik / 2, (m + between @ pull) / m, m


def assert_fixed_point(fit, data, y, weight, terms, reml=True):
    """The fit's variances maximise the dense likelihood, and its relativities are the BLUPs."""
    from scipy.optimize import minimize_scalar

    groups = [data.groupby(term.split(":")).ngroup().to_numpy() for term in terms]
    variances, m = fit.variances[terms].to_numpy(), 1.0
    for _ in range(3):
        found = minimize_scalar(
            lambda s, m=m: -dense_step(y, weight, groups, variances * m**2, np.exp(s), reml)[0],
            bracket=np.log(np.average((y - 1) ** 2 * weight) * np.array([0.8, 1])),
            tol=1e-7,
        )
        _, expected, m = dense_step(y, weight, groups, variances * m**2, np.exp(found.x), reml)
    np.testing.assert_allclose(relativities(fit, data, terms), expected, rtol=2e-4)
    gradient = slope_of(
        lambda sd: dense_step(y, weight, groups, sd**2, np.exp(found.x), reml)[0],
        np.sqrt(variances) * m,
    )
    np.testing.assert_allclose(gradient, 0, atol=2e-2)
    assert variances.max() > 0.01


@pytest.mark.parametrize("variance", ["reml", "ml"])
def test_nested_tweedie_is_a_fixed_point_of_both_steps(variance, small):
    data = small.iloc[:400].assign(ratio=lambda d: d.claims**1.2 / d.exposure)
    fit = glmcred.fit(
        f"ratio ~ {TERMS} + (1 | make/model)",
        data,
        family="tweedie",
        power=1.3,
        weights="exposure",
        variance=variance,
        base="first",
    )
    terms = ["make", "make:model"]
    u = relativities(fit, data, terms)
    family = sm.families.Tweedie(var_power=1.3)
    step = smf.glm(
        f"ratio ~ {TERMS}", data, family=family, var_weights=data.exposure, offset=np.log(u)
    )
    step = step.fit(tol=1e-13)
    np.testing.assert_allclose(fit.params[step.params.index], step.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse[step.params.index], step.bse, rtol=1e-5)
    g = step.fittedvalues.to_numpy() / u
    weight = data.exposure.to_numpy() * g**0.7
    assert_fixed_point(fit, data, data.ratio.to_numpy() / g, weight, terms, variance == "reml")
    assert "take the level relativities as known" in fit.summary()


@pytest.mark.parametrize(
    ("random", "hierarchy", "own", "not_in_g"),
    [
        ("(1 | make) + (1 | district)", "joint", ["make"], ["make"]),
        ("(1 | make/model)", "stepwise", ["make"], ["make", "make:model"]),
        ("(1 | district/make)", "stepwise", ["district:make"], ["district:make"]),
    ],
)
def test_what_each_turn_has_inside_g(random, hierarchy, own, not_in_g, small):
    data = small.iloc[:400]
    fit = glmcred.fit(
        f"claims ~ {TERMS} + {random}", data, hierarchy=hierarchy, variance="reml", **POISSON
    )
    expected = fit.predict(data, total=True) / relativities(fit, data, not_in_g)
    assert_fixed_point(fit, data, data.claims.to_numpy() / expected, expected, own)


def test_moments_are_buhlmann_straub_on_the_standardised_rows(book):
    fit = glmcred.fit(
        f"claims ~ {TERMS} + (1 | make)", book, variance="moments", tol=1e-10, **POISSON
    )
    weight = fit.predict(book, total=True) / relativities(fit, book, ["make"])
    # The unbiased estimators, as in Bühlmann and Gisler (2005), section 4.8.
    rows = pd.DataFrame({"w": weight, "claims": book.claims}).groupby(book.make)
    w = rows.w.sum()
    mean = rows.claims.sum() / w
    within = weight @ (book.claims / weight - book.make.map(mean)) ** 2 / (len(book) - len(w))
    spread = w @ (mean - w @ mean / w.sum()) ** 2 - (len(w) - 1) * within
    between = spread / (w.sum() - w @ w / w.sum())
    z = w / (w + within / between)
    m = z @ mean / z.sum()
    table = fit.levels("make").loc[w.index]
    np.testing.assert_allclose(table.z, z, rtol=1e-8)
    np.testing.assert_allclose(table.relativity, (z * mean + (1 - z) * m) / m, rtol=1e-8)
    assert fit.variances["make"] == pytest.approx(between / m**2, rel=1e-8)


def test_acceleration_saves_iterations_and_changes_no_price(book):
    formula = "claims ~ log(power) + area + (1 | make/model) + (1 | district/postcode)"
    fast, slow = (
        glmcred.fit(formula, book, accelerate=a, tol=1e-9, **POISSON) for a in (True, False)
    )
    assert len(fast.history) < len(slow.history)
    assert fast.history.change.iloc[-1] < 1e-9
    np.testing.assert_allclose(fast.predict(book), slow.predict(book), rtol=1e-7)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
def test_the_known_truth_is_recovered(method):
    truth = glmcred.simulate(60_000, seed=3, frequency=0.5)
    fit = glmcred.fit(truth.formula, truth.data, method=method, **POISSON)
    assert np.corrcoef(np.log(fit.predict(truth.data)), np.log(truth.frequency))[0, 1] > 0.97
    assert abs(fit.params["bm"] - truth.slopes["bm"]) < 3 * fit.bse["bm"]
    for term in ("make:model", "district:postcode"):
        assert np.sqrt(fit.variances[term]) == pytest.approx(truth.sd[term], rel=0.25)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
def test_an_iteration_limit_is_reported(method, book):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        fit = glmcred.fit(
            "claims ~ log(power) + (1 | make/model)", book, method=method, max_iter=1, **POISSON
        )
    assert not fit.converged
    assert not fit.tariff.converged


def test_a_few_dominant_rows_are_named(book):
    data = book.copy()
    data.loc[1234, ["amount", "exposure"]] = [60_000, 0.002]
    with pytest.warns(
        ModelWarning, match=r"from rows 1234, .*variance='robust', limits large claims"
    ):
        glmcred.fit(
            "amount ~ bm + (1 | make)",
            data,
            family="tweedie",
            power=1.5,
            exposure="exposure",
            variance="reml",
        )


def test_one_row_a_level_is_refused_with_advice(book):
    with pytest.raises(ModelError, match=r"one row.*laplace"):
        glmcred.fit("claims ~ (1 | row)", book.assign(row=book.index), variance="reml", **POISSON)


def test_gaussian_slopes_match_statsmodels_mixedlm():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"g": np.repeat(range(30), 8), "x": np.tile(np.arange(8.0), 30)})
    effects = rng.multivariate_normal([0, 0], [[4, 0.5], [0.5, 0.3]], 30)[data.g]
    data["y"] = 3 + effects[:, 0] + (1 + effects[:, 1]) * data.x + rng.normal(size=240)
    expected = smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit(gtol=1e-9)
    fit = glmcred.fit("y ~ x + (1 + x | g)", data, family="gaussian")
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-6)
    assert list(fit.variances.index) == ["g", "g[x]", "residual"]
    covariance = expected.cov_re.to_numpy()
    np.testing.assert_allclose(fit.variances, [*np.diag(covariance), expected.scale], rtol=1e-4)
    correlation = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    assert fit.correlations["g", "g[x]"] == pytest.approx(correlation, abs=1e-4)
    np.testing.assert_allclose(fit.predict(data), expected.fittedvalues, atol=1e-4)
    assert "(restricted)" in fit.summary()


@pytest.mark.parametrize("family", ["poisson", "hurdle_poisson"])
def test_two_stage_keeps_the_glms_total(family, book):
    # Credibility premiums about the credibility-weighted mean balance: Bühlmann and Gisler, 4.5.
    options = {"family": family, "exposure": "exposure", "method": "two_stage"}
    fit = glmcred.fit(f"claims ~ {TERMS} + (1 | make/model)", book, **options)
    tolerance = 1e-9 if family == "poisson" else 0.05
    assert fit.predict(book, total=True).sum() == pytest.approx(book.claims.sum(), rel=tolerance)
