"""Formulas pasted from R, against the meanings in R's ?formula and ?bs, and orders of levels."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import FormulaError, ModelWarning
from glmcred.formula.parse import parse_formula, term_name
from glmcred.table.order import rising_order


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a %in% b", ["a:b"]),
        ("b + a %in% b:c", ["b", "a:b:c"]),
        ("(a + b) %in% c", ["a:c", "b:c"]),
        ("a * b %in% c", ["a", "b:c", "a:b:c"]),
    ],
)
def test_in_is_an_interaction(text, terms):
    assert [term_name(term) for term in parse_formula(f"y ~ {text}").terms] == terms


def test_in_takes_no_sum_on_its_right():
    with pytest.raises(FormulaError, match="%in% takes one term"):
        parse_formula("y ~ a %in% (b + c)")


def test_bs_continues_its_end_pieces_as_far_as_the_data():
    age = np.arange(18.0, 81)
    data = pd.DataFrame({"age": age, "y": (age / 20) ** 3 + np.maximum(age / 9 - 5, 0) ** 3})
    noisy = pd.concat([data.assign(y=data["y"] + error) for error in (-1, 1)])
    fit = glmcred.fit("y ~ bs(age, knots=c(45), Boundary.knots=c(30, 65))", noisy)
    np.testing.assert_allclose(fit.predict(data), data["y"], rtol=1e-7)
    np.testing.assert_allclose(fit.predict({"age": [5, 99]}), data["y"].iloc[[0, -1]], rtol=1e-7)


@pytest.mark.parametrize(
    "levels",
    [
        ["250k", "500k", "1M", "2.5M"],
        ["£500", "£1,000", "£10,000"],
        ["under 25", "25-69", "70 and over"],
        ["2010 and older", "2011-2019", "2020 and newer"],
        ["BM-2", "BM-1", "BM0", "BM1"],
        ["B-1", "B-2", "B-10"],
        ["5%", "10%", "12.5%"],
        ["2023Q4", "2024Q1"],
        ["31/12/2023", "01/02/2024"],
        ["Zone A", "Zone B", "Zone C"],
    ],
)
def test_names_that_settle_their_order(levels):
    assert rising_order(sorted(levels)) == (levels, True)


@pytest.mark.parametrize(
    "levels",
    [
        ["M", "0", "1"],
        ["M01", "A00", "B01"],
        ["S", "M", "L"],
        ["6 months", "1 year"],
        ["500", "1000", "unlimited"],
    ],
)
def test_any_other_order_is_pointed_out(levels):
    data = {"step": levels, "claims": [9] * len(levels)}
    with pytest.warns(ModelWarning, match="no order of their own"):
        glmcred.fit("claims ~ C(step)", data, family="poisson", constraints=["decreasing(step)"])
