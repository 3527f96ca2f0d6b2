"""A factor of hundreds of levels, whose block of X′WX is kept as a diagonal."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ConvergenceWarning
from glmcred.linalg.bordered import Bordered


def large_book(frequency):
    rng, rows = np.random.default_rng(0), 2_500
    data = {"code": np.arange(rows) % 250, "area": rng.choice([*"abc"], rows)}
    return pd.DataFrame(
        data | {"age": rng.uniform(18, 80, rows), "claims": rng.poisson(frequency, rows)}
    )


@pytest.mark.parametrize("terms", ["area * age + C(code)", "0 + C(code) + age"])
def test_it_is_statsmodels_fit(terms):
    data, formula = large_book(3), f"claims ~ {terms}"
    ours = glmcred.fit(formula, data, family="poisson", base="first")
    theirs = smf.glm(formula, data, family=sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-8)
    np.testing.assert_allclose(ours.bse[theirs.bse.index], theirs.bse, rtol=1e-6)


def test_levels_without_claims_are_flagged_and_the_others_fitted():
    data = large_book(0.15)
    with pytest.warns(ConvergenceWarning, match="no finite estimate"):
        table = glmcred.fit("claims ~ C(code)", data, family="poisson").levels("code")
    means = data.groupby("code").claims.mean().to_numpy()
    assert table.flagged.tolist() == (means == 0).tolist()
    np.testing.assert_allclose(table.expected, means, atol=1e-8)


def test_the_diagonal_block_is_found_in_a_dense_matrix():
    rng = np.random.default_rng(1)
    levels, rare = np.eye(600)[np.arange(900) % 600], np.arange(900)[:, None] < 20
    columns = np.hstack([rng.normal(size=(900, 3)), rare, levels])[:, rng.permutation(604)]
    matrix, right = columns.T @ columns, rng.normal(size=604)
    bordered = Bordered.within(matrix)
    assert len(bordered.wide) == 600
    np.testing.assert_array_equal(bordered.dense(), matrix)
    np.testing.assert_allclose(bordered.solve(right), np.linalg.solve(matrix, right))
    np.testing.assert_allclose(bordered.inverse(), np.linalg.inv(matrix), atol=1e-12)
    assert Bordered.within(matrix + 1) is None
