"""Labelled options are matched by name. Each must give what the same list, in order, gives."""

import numpy as np
import pandas as pd
import pytest

from glmcred import credibility
from glmcred.errors import ModelError

RULES = {1: [1, 3, 4], 2: [1, 4, 4], 3: [2, 4, 4], 4: [3, 4, 4]}
GRID = pd.DataFrame.from_dict(RULES, "index", columns=["0", "1", "2+"])
BOOK = {"risk": list("aabbcc"), "year": [1, 2] * 3, "loss": [3, 4, 6, 9, 5, 4]}


def relativities(rules):
    return credibility.bonus_malus(rules, frequency=0.1, shape=1.5).table["relativity"].to_dict()


@pytest.mark.parametrize(
    "rules",
    [
        GRID.iloc[:, ::-1],
        GRID.reset_index(names="Class"),
        GRID.reset_index(names="step"),
        GRID.reset_index(names="class").to_dict("list"),
        GRID.rename_axis("class").T,
        GRID.set_axis(["no claim", "1 claim", "more than 1"], axis=1),
        GRID.iloc[:, ::-1].to_dict("index"),
    ],
)
def test_the_rules_of_a_scale_are_read_by_their_labels(rules):
    assert relativities(rules) == pytest.approx(relativities(RULES))


def test_moves_that_skip_a_number_of_claims_are_refused():
    with pytest.raises(ModelError, match="labelled 0, 2"):
        relativities(GRID[["0", "2+"]])


@pytest.mark.parametrize("worst", ["5+", "M"])
def test_the_factor_of_a_scale_prices_its_own_classes(worst):
    for middle in (4, 1):
        rules = {worst: [middle, worst], middle: ["0-3", worst], "0-3": ["0-3", worst]}
        scale, quotes = credibility.bonus_malus(rules, frequency=1, shape=2), {"bm": list(rules)}
        np.testing.assert_allclose(scale.factor("bm").predict(quotes), scale.table["relativity"])


def test_coefficients_and_their_covariance_are_matched_by_name():
    def premiums(**options):
        roles = {"ratio": "loss", "group": "risk", "time": "year", "covariates": "year"}
        return credibility.linear_predictor(BOOK, within=1, **roles, **options).table["premium"]

    wanted, names = (
        premiums(collective=[4, 1], between=[[2, 0.1], [0.1, 0.5]]),
        ["year", "Intercept"],
    )
    between = pd.DataFrame([[0.5, 0.1], [0.1, 2]], names, names)
    np.testing.assert_allclose(
        premiums(collective=pd.Series([1, 4], names), between=between), wanted
    )
    with pytest.raises(ModelError, match="labelled year, age"):
        premiums(collective={"year": 1, "age": 4}, between=between)


def test_series_of_risks_are_matched_by_their_index():
    standard, risks = credibility.full_credibility(), ["a", "b"]
    claims = pd.Series([0, 1e6], risks[::-1])
    blended = standard.predict(pd.Series([1, 2], risks), {"b": 20, "a": 10}, claims=claims)
    assert blended.tolist() == [1, 20]
    losses = pd.Series([100, 0], risks[::-1])
    assert credibility.expected_annual_loss(pd.Series([2, 10], risks), losses) == pytest.approx(30)
