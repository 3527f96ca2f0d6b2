"""An edit keeps its meaning when it is replayed on a fit that chose another base level."""

import numpy as np
import pytest

import glmcred


@pytest.mark.parametrize("perils", [1, 2])
def test_a_replayed_relativity_is_against_the_base_that_it_was_set_against(perils):
    def tariff(exposure):
        rows = {
            "cover": ["A", "B", "C"],
            "years": exposure,
            "claims": np.multiply(exposure, [1, 2, 4]),
        }
        fit = glmcred.fit("claims ~ cover", rows, family="poisson", exposure="years").tariff
        return fit if perils == 1 else fit.as_peril("glass") + fit.as_peril("theft")

    last_year = tariff([30, 20, 10]).edited({"cover[A]": 1.1}).edited({"cover[B]": 1.5})
    this_year = tariff([10, 20, 30]).with_steps_of(last_year)  # whose base is now C
    prices = this_year.predict({"cover": ["A", "B", "C"]})
    np.testing.assert_allclose(prices, perils * np.array([1.1, 1.5, 4]), rtol=1e-6)
