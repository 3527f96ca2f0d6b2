"""The choice among the peaks of a zero-inflated likelihood."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

import glmcred
from glmcred.solvers.glm import scouting


@pytest.mark.parametrize("sample", [600, 10**6], ids=["small book first", "whole book"])
@pytest.mark.parametrize("slope", [-1.5, 1.5])
def test_zero_inflation_at_one_end_of_a_scale_is_found(slope, sample, monkeypatch):
    monkeypatch.setattr(scouting, "SAMPLE", sample)
    rng = np.random.default_rng(1)
    x, other = rng.integers(-5, 6, 8000), rng.normal(size=8000)
    truth = [-0.5, 0.15, 0.2, -7, slope]

    def parts(at):
        return np.exp(at[0] + at[1] * x + at[2] * other), expit(at[3] + at[4] * x)

    mean, zero = parts(truth)
    y = rng.poisson(mean) * (rng.random(8000) > zero)

    def loss(at):
        mean, zero = parts(at)
        return -np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, mean)).sum()

    fit = glmcred.fit("y ~ x + other", {"y": y, "x": x, "other": other}, family="zip", zero="~ x")
    assert fit.loglik == pytest.approx(-optimize.minimize(loss, truth).fun, abs=1e-4)
