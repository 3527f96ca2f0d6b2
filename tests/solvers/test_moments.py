import numpy as np
import pytest
from numpy.testing import assert_allclose

from glmcred.errors import ModelError
from glmcred.solvers.credibility.moments import ESTIMATORS, moment_variances

PARENT = np.repeat(np.arange(6), [2, 5, 3, 4, 6, 2])


def book(seed, between=(2.0, 1.0)):
    rng = np.random.default_rng(seed)
    weight = rng.uniform(0.5, 8, len(PARENT))
    noise = rng.normal(0, np.sqrt(between[1] + 3 / weight))
    return weight, 10 + rng.normal(0, np.sqrt(between[0]), 6)[PARENT] + noise


@pytest.mark.parametrize("estimator", ["ohlsson", "iterative"])
def test_balanced_data_give_the_nested_analysis_of_variance(estimator):
    rng = np.random.default_rng(1)
    mean = rng.normal(0, 4, (5, 1)) + rng.normal(0, 2, (5, 4))
    inner, outer = mean.var(axis=1, ddof=1).mean(), mean.mean(axis=1).var(ddof=1)
    parents = [np.repeat(np.arange(5), 4)]
    found = moment_variances(np.full(20, 6.0), mean.ravel(), 3.0, parents, estimator=estimator)
    assert_allclose(found, [outer - inner / 4, inner - 3 / 6], rtol=1e-12)


def test_ohlsson_is_unbiased_at_the_leaves_and_nearly_so_above():
    found = np.array([moment_variances(*book(seed), 3.0, [PARENT]) for seed in range(1500)])
    error = found.std(axis=0) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - [2, 1]) < 3.5 * error).all()


def test_iterative_is_the_limit_of_plain_substitution():
    weight, mean = book(2)
    between = 1.0
    for _ in range(500):
        z = weight / (weight + 3 / between)
        between = z @ (mean - np.average(mean, weights=z)) ** 2 / (len(z) - 1)
    assert_allclose(moment_variances(weight, mean, 3.0, [], estimator="iterative"), between)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_negative_tier_is_returned_and_pools_into_its_parents(estimator):
    weight, mean = book(3, between=(400.0, 0.0))
    top, leaf = moment_variances(weight, mean, 90.0, [PARENT], estimator=estimator)
    total = np.bincount(PARENT, weight)
    pooled = np.bincount(PARENT, weight * mean) / total
    assert leaf < 0 < top
    assert_allclose(top, moment_variances(total, pooled, 90.0, [], estimator=estimator))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_leaves_and_parents_of_no_weight_change_nothing(estimator):
    weight, mean = book(4)
    padded = np.r_[weight, 0, 0], np.r_[mean, np.nan, 1e9], 3.0, [np.r_[PARENT, 0, 6]]
    assert_allclose(
        moment_variances(*padded, estimator=estimator),
        moment_variances(weight, mean, 3.0, [PARENT], estimator=estimator),
    )


def test_only_children_leave_all_the_variance_to_the_tier_above():
    weight, mean = book(5)
    found = moment_variances(weight, mean, 3.0, [np.arange(len(mean))])
    assert_allclose(found, [*moment_variances(weight, mean, 3.0, []), 0])


def test_without_noise_iterative_is_the_sample_variance():
    weight, mean = book(6)
    found = moment_variances(weight, mean, 0.0, [], estimator="iterative")
    assert_allclose(found, mean.var(ddof=1))


def test_an_unknown_estimator_is_refused():
    with pytest.raises(ModelError, match="Did you mean 'ohlsson'"):
        moment_variances(*book(0), 3.0, [], estimator="olsson")
