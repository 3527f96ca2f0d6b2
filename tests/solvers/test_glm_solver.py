"""The GLM solver's start and its use of a prior, against figures worked by hand."""

import numpy as np
import pytest

import glmcred


def test_a_prior_adds_its_precision_to_the_information():
    # The prior's centre is the observed ratio, so the estimate stays there.
    data = {"area": ["A", "B"], "claims": [100, 200]}
    priors = {"area[B]": (2.0, 0.1)}
    fit = glmcred.fit("claims ~ area", data, family="poisson", priors=priors, base="first")
    assert fit.bse.iloc[1] ** -2 == pytest.approx(1 / (1 / 100 + 1 / 200) + 1 / 0.1**2)


def test_the_fit_to_the_cells_is_the_answer_when_a_number_is_constant_within_them():
    rng = np.random.default_rng(0)
    a, b, c = rng.integers(0, 13, (3, 30_000))
    x = rng.normal(size=(13, 13, 13))[a, b, c]
    data = {"a": a, "b": b, "c": c, "x": x, "y": rng.poisson(np.exp(0.3 * x))}
    fit = glmcred.fit("y ~ C(a) + C(b) + C(c) + x", data, family="poisson")
    assert len(fit.history) == 1
