"""The likelihood of groups of records that move together, against SciPy's densities."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from glmcred import families
from glmcred.families.observations import Observations

CASES = {
    "poisson": (families.Poisson(), lambda y, mean: stats.poisson.logpmf(y, mean)),
    "gamma": (
        families.Gamma(dispersion=0.5),
        lambda y, mean: stats.gamma.logpdf(y, 2, scale=mean / 2),
    ),
    "inverse_gaussian": (
        families.InverseGaussian(dispersion=0.5),
        lambda y, mean: stats.invgauss.logpdf(y, mean / 2, scale=2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_shift_by_group_gives_the_rows_likelihood_and_slopes(name):
    family, density = CASES[name]
    rng = np.random.default_rng(0)
    y, eta, group = 1.0 + rng.poisson(2, 40), rng.normal(1, 0.3, 40), np.arange(40) % 3
    shift, sums = np.array([0.4, -0.7, 0.0]), partial(np.bincount, group)

    def by_scipy(step):
        return sums(density(y, np.exp(eta + shift[group] + step)))

    loglik, slopes = family.by_groups(Observations(y, np.ones(40)), eta, sums)(shift)
    assert loglik == pytest.approx(by_scipy(0).sum(), rel=1e-12)
    steps = np.linspace(-0.1, 0.1, 9)
    taylor = np.polynomial.polynomial.polyfit(steps, [by_scipy(step) for step in steps], 8)
    np.testing.assert_allclose(slopes, taylor[1:4] * [[1], [2], [6]], rtol=1e-6)
