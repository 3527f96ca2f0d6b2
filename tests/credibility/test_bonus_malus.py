import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmcred.credibility import bayes, bonus_malus, posterior_premiums
from glmcred.errors import DataError, ModelError

TO_THE_TOP = [[max(level - 1, 0), 5] for level in range(6)]
TWO_UP = [[max(level - 1, 0), *(min(level + 2 * n, 8) for n in range(1, 5))] for level in range(9)]


@pytest.mark.parametrize(("frequency", "shape"), [(0.15, 1.2), (0.02, 0.1), (3, 50)])
def test_a_scale_that_any_claim_resets_has_closed_forms(frequency, shape):
    # Class 5 - n means exactly n years since the last claim; class 0 means five or more.
    def mixed(power):
        free = (1 + frequency * np.arange(6) / shape) ** -power
        return np.r_[free[5], -np.diff(free)[::-1]]

    scale = bonus_malus(TO_THE_TOP, frequency=frequency, shape=shape)
    assert_allclose(scale.table["share"], mixed(shape), rtol=1e-8)
    assert_allclose(scale.table["relativity"], mixed(shape + 1) / mixed(shape), rtol=1e-8)


def test_transition_and_stationary_distribution():
    scale = bonus_malus(TWO_UP, frequency=0.1, shape=1.5)
    matrix = scale.transition(0.3).to_numpy()
    assert_allclose(
        matrix[5, [4, 7, 8]], [*stats.poisson.pmf([0, 1], 0.3), stats.poisson.sf(1, 0.3)]
    )
    assert_allclose(scale.stationary(0.3), np.linalg.matrix_power(matrix, 4096)[0])
    assert_allclose(scale.table["share"] @ scale.table["relativity"], 1)


def test_relativities_match_a_simulated_portfolio():
    rng = np.random.default_rng(1)
    theta, level = rng.gamma(1.5, 1 / 1.5, 60_000), np.full(60_000, 4)
    for _ in range(80):
        level = np.array(TWO_UP)[level, np.minimum(rng.poisson(0.15 * theta), 4)]
    table = bonus_malus(TWO_UP, frequency=0.15, shape=1.5).table
    assert_allclose(table["share"], np.bincount(level) / len(level), rtol=0.08)
    assert_allclose(table["relativity"], pd.Series(theta).groupby(level).mean(), rtol=0.05)


def test_efficiency_is_the_elasticity_of_the_long_run_premium():
    scale = bonus_malus(TWO_UP, frequency=0.1, shape=1.5)
    for given in (None, np.linspace(50, 200, 9)):
        relativities = scale.table["relativity"] if given is None else given
        up, down = (scale.stationary(0.2 * np.exp(step)) @ relativities for step in (1e-5, -1e-5))
        assert_allclose(scale.efficiency(0.2, relativities=given), np.log(up / down) / 2e-5)


def test_named_classes_and_an_entry_class_that_empties():
    rules = {"new": ["good", "bad"], "bad": ["good", "bad"], "good": ["good", "bad"]}
    scale = bonus_malus(rules, frequency=0.1, shape=2)
    assert_allclose(scale.table["share"], [0, 1 - 1.05**-2, 1.05**-2])
    assert_allclose(scale.predict({"class": ["good"]}), 0.1 / 1.05)
    assert "nobody is in class new" in scale.summary()
    frame = bonus_malus(pd.DataFrame(rules).T, frequency=0.1, shape=2)
    pd.testing.assert_frame_equal(frame.table, scale.table)
    with pytest.raises(DataError, match="not a class with a long-run premium in 2 rows"):
        scale.predict({"class": ["new", "good", "other"]})


@pytest.mark.parametrize(
    ("rules", "message"),
    [([[0, 2], [0, 1]], "lead to class 2"), ([[0], [1]], "starting class"), ([1, 2], "must list")],
)
def test_bad_rules(rules, message):
    with pytest.raises(ModelError, match=message):
        bonus_malus(rules, frequency=0.1, shape=1)


def test_posterior_premiums_are_the_bayes_premiums():
    table = posterior_premiums(frequency=0.1, shape=1.6)
    prior = stats.gamma(1.6, scale=0.1 / 1.6)
    history = {"g": 1, "claims": [0, 2, 0, 1]}
    fit = bayes(history, ratio="claims", group="g", likelihood=stats.poisson, prior=prior)
    assert_allclose(table.loc[4, 3], fit.predict() / 0.1)
    assert_allclose(table.loc[0, :1], [1, np.nan])
