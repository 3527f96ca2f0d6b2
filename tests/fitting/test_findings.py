"""Slips and unbounded estimates that a fit must report, in cases worked by hand."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import ConvergenceWarning, DataError, ModelWarning

TWICE = [0] * 240 + [1] * 45 + [2] * 12 + [3] * 3


def areas(claims_in_b):
    return {"area": ["A"] * 300 + ["B"] * len(claims_in_b), "claims": TWICE + claims_in_b}


def test_a_hurdle_flags_a_level_where_nobody_claims_twice():
    # P(1 | a claim) = m / (exp(m) − 1) peaks as m goes to 0, and the rate is then P(a claim).
    with pytest.warns(ConvergenceWarning, match=r"two claims or more.*area\[B\]"):
        fit = glmcred.fit(
            "claims ~ area", areas([0] * 85 + [1] * 15), family="hurdle_poisson", zero="~ area"
        )
    assert not fit.converged
    assert fit.levels("area").flagged.tolist() == [False, True]
    assert not fit.levels("zero: area").flagged.any()


@pytest.mark.parametrize("formula", ["claims ~ 1", "claims ~ x"])
def test_a_hurdle_reports_a_coefficient_that_runs_off(formula):
    claims = [0] * 85 + [1] * 15 if formula == "claims ~ 1" else TWICE
    data = {"claims": claims, "x": np.arange(len(claims)) // 285 * 2.5}
    with pytest.warns(ModelWarning, match="no finite estimate for"):
        glmcred.fit(formula, data, family="hurdle_poisson")


@pytest.mark.parametrize(
    ("family", "claims"),
    [("hurdle_poisson", [1, 2] * 20), ("zip", [1, 2] * 20), ("zip", [0] * 20 + [1] * 20)],
)
def test_the_zero_part_flags_a_level_with_no_excess_of_zeros(family, claims):
    with pytest.warns(ModelWarning, match="In the zero part"):
        fit = glmcred.fit("claims ~ area", areas(claims), family=family, zero="~ area")
    assert fit.levels("zero: area").flagged.tolist() == [False, True]
    assert not fit.levels("area").flagged.any()


@pytest.mark.filterwarnings("ignore:.*(collapses|zero part|no finite)")
@pytest.mark.parametrize("family", ["negative_binomial", "hurdle_poisson"])
def test_the_check_on_the_total_counts_the_claims_in_grouped_rows(family):
    # 1,160 claims on 10,000 policies, but weights are volumes, so the likelihood sees five rows.
    data = {"claims": [0, 1, 2, 3, 4], "policies": [9000, 870, 105, 20, 5]}
    with pytest.warns(ModelWarning, match="times their observed total"):
        glmcred.fit("claims ~ 1", data, family=family, weights="policies")


@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial"])
@pytest.mark.parametrize("dearest", [250, 900])
def test_an_offset_without_its_log_is_named(family, dearest):
    data = pd.DataFrame({"y": [1, 4, 2, 9] * 10, "premium": np.linspace(100, dearest, 40)})
    with pytest.raises(DataError, match=r"Did you mean log\(premium\)"):
        glmcred.fit("y ~ 1", data, family=family, offset="premium")
    assert glmcred.fit("y ~ 1", data, family=family, offset="log(premium)").converged


@pytest.mark.parametrize("offset", ["log(exposure)", "logged", "log(exposure * power)"])
def test_an_offset_that_repeats_the_exposure_is_reported(offset, book):
    data, options = book.assign(logged=np.log(book.exposure)), {"family": "poisson"}
    with pytest.warns(ModelWarning, match="exposure counts twice"):
        glmcred.fit(f"claims ~ bm + offset({offset})", data, exposure="exposure", **options)
    assert not glmcred.fit("claims ~ bm", data, offset=offset, **options).notes
    assert not glmcred.fit(
        "claims ~ bm", data, exposure="exposure", offset="log(power)", **options
    ).notes
