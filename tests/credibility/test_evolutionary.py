"""The oracle is the dense covariance matrix of all the ratios."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmcred
from glmcred.credibility import buhlmann_straub, evolutionary, experience_rating
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS, best_linear, panel, restricted_likelihood, same

TIMED = COLUMNS | {"time": "t"}


def moving(seed, groups, periods, persistence=1.0, drift=0.0):
    """Levels about 50 that start with variance 4, and a within variance of 9."""
    rng = np.random.default_rng(seed)
    levels = [rng.normal(0, 2, groups)]
    for _ in range(periods - 1):
        step = rng.normal(0, np.sqrt(4 * (1 - persistence**2) + drift), groups)
        levels.append(persistence * levels[-1] + step)
    t, g = np.divmod(np.arange(groups * periods), groups)
    w = rng.uniform(1, 8, len(g))
    x = rng.normal(50 + np.ravel(levels), np.sqrt(9 / w))
    return pd.DataFrame({"g": g, "t": t, "w": w, "x": x})


def covariance(table, g, t, between, persistence=1.0, drift=0.0):
    own, start = table.t.to_numpy()[:, None], table.groupby("g").t.transform("min").to_numpy()
    walked = drift * (np.minimum(own, t) - start[:, None])
    return same(table.g, g) * (between * persistence ** np.abs(own - t) + walked)


@pytest.mark.parametrize("fading", [{"persistence": 0.7}, {"drift": 0.6}])
def test_the_filter_is_the_best_linear_predictor(fading):
    table = panel(1).assign(t=lambda d: d.t**1.3)
    table = pd.concat([table, table.iloc[5:9].assign(x=52.0)], ignore_index=True)
    process = "ar1" if "persistence" in fading else "random_walk"
    fit = evolutionary(table, **TIMED, process=process, between=4, within=9, at=11, **fading)
    full = covariance(table, table.g, table.t.to_numpy(), 4, **fading) + np.diag(9 / table.w)
    cross = covariance(table, np.arange(12), 11, 4, **fading)
    prior = 4 + fading.get("drift", 0) * (11 - table.groupby("g").t.min().to_numpy())
    premium, mse = best_linear(table.x, full, cross, prior)
    assert_allclose(fit.table[["premium", "mse"]].T, [premium, mse])
    assert_allclose(fit.table["z"], np.linalg.solve(full, cross).sum(axis=0))
    assert_allclose(fit.predict({"g": [3, 99], "t": 11}), [premium[3], fit.collective])


@pytest.mark.parametrize(("process", "name"), [("ar1", "persistence"), ("random_walk", "drift")])
def test_the_estimates_maximise_the_dense_restricted_likelihood(process, name):
    table = moving(2, 25, 8, **{name: 0.7}).sample(frac=0.9, random_state=0)
    fit = evolutionary(table, **TIMED, process=process)

    def height(between, within, fading):
        matrix = covariance(table, table.g, table.t.to_numpy(), between, **{name: fading})
        ones = np.ones((len(table), 1))
        return restricted_likelihood(table.x.to_numpy(), matrix + np.diag(within / table.w), ones)

    best = np.array([fit.between, fit.within, getattr(fit, name)])
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert height(*best * (1 + 1e-3 * step)) < height(*best)


@pytest.mark.parametrize(("process", "name"), [("ar1", "persistence"), ("random_walk", "drift")])
def test_the_parameters_are_recovered(process, name):
    fit = evolutionary(moving(3, 3000, 8, **{name: 0.7}), **TIMED, process=process)
    found = [fit.collective, fit.between, fit.within, getattr(fit, name)]
    assert_allclose(found, [50, 4, 9, 0.7], rtol=0.08)
    assert fit.pvalue < 1e-6


@pytest.mark.parametrize("still", [{"persistence": 1}, {"process": "random_walk", "drift": 0}])
def test_with_no_fading_it_is_buhlmann_straub(still):
    table = panel(4).assign(t=lambda d: d.t // 2)
    fit = evolutionary(table, **TIMED, **still)
    plain = buhlmann_straub(table, **COLUMNS, estimator="reml")
    pd.testing.assert_frame_equal(fit.table, plain.table[fit.table.columns], rtol=1e-4)


def test_levels_that_never_move_are_seldom_said_to():
    pvalues = [evolutionary(moving(seed, 60, 5), **TIMED).pvalue for seed in range(20)]
    assert sum(p < 0.05 for p in pvalues) <= 3
    assert 5 <= sum(p == 1 for p in pvalues) <= 15


def test_an_update_equals_the_whole_history_at_the_same_parameters():
    table = moving(5, 30, 6, 0.6).query("g < 28 or t == 5")
    early = evolutionary(table[table.t < 5], **TIMED)
    known = {n: getattr(early, n) for n in ("collective", "within", "between", "persistence")}
    expected = evolutionary(table, **TIMED, **known).table
    pd.testing.assert_frame_equal(early.update(table[table.t == 5]).table, expected)
    with pytest.raises(DataError, match="28 rows is not after its group's last"):
        early.update(table[table.t >= 4])


@pytest.fixture(scope="module")
def fleets():
    """Claim counts whose true factor keeps its value each year with probability 0.7."""
    rng = np.random.default_rng(6)
    theta = [rng.gamma(4, 1 / 4, 1500)]
    for _ in range(5):
        theta.append(np.where(rng.random(1500) < 0.7, theta[-1], rng.gamma(4, 1 / 4, 1500)))
    year, fleet = np.divmod(np.arange(9000).repeat(2), 1500)
    book = pd.DataFrame({"year": year, "fleet": fleet, "van": np.arange(18_000) % 2 == 0})
    book["cars"] = 20.0
    book["claims"] = rng.poisson(20 * np.where(book.van, 0.2, 0.1) * np.ravel(theta).repeat(2))
    return book, glmcred.fit("claims ~ van", book, family="poisson", exposure="cars")


def test_on_a_tariff_it_recovers_the_fading_of_claim_counts(fleets):
    book, fit = fleets
    found = evolutionary(book, tariff=fit, group="fleet", time="year")
    # The variance of 1,500 gamma draws has a standard error of 5%.
    assert_allclose([found.between, found.persistence], [0.25, 0.7], rtol=0.12)
    quotes = pd.DataFrame({"van": [True, False], "fleet": [7, -1]})
    expected = fit.predict(quotes) * [found.table["premium"][7], 1]
    assert_allclose(found.predict(quotes), expected)
    assert_allclose((fit.tariff * found.factor()).predict(quotes), expected)


def test_on_a_tariff_with_no_fading_it_is_experience_rating(fleets):
    book, fit = fleets
    still = evolutionary(book, tariff=fit, group="fleet", time="year", persistence=1, between=0.2)
    assert_allclose(
        still.predict(), experience_rating(fit, book, group="fleet", between=0.2).predict()
    )


def test_what_cannot_be_estimated_or_makes_no_sense_is_refused():
    with pytest.raises(DataError, match="No group has 3 periods"):
        evolutionary(moving(7, 20, 2), **TIMED)
    for options, message in [
        ({"drift": 1}, "takes persistence="),
        ({"persistence": 1.2}, "between 0 and 1"),
        ({"ratio": None}, "either ratio="),
    ]:
        with pytest.raises(ModelError, match=message):
            evolutionary(panel(1), **TIMED | options)
