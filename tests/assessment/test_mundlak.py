import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import glmcred
from glmcred.assessment.mundlak import mundlak


def book(seed, correlation=0.0, levels=40, rows=600):
    rng = np.random.default_rng(seed)
    level = rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, 3)))
    level_x, own, size = rng.standard_normal((3, levels))
    effect = 0.4 * (correlation * level_x + np.sqrt(1 - correlation**2) * own)
    x, z = level_x[level] + rng.standard_normal(rows), rng.random(rows) < 0.4
    eta = 0.2 * x + 0.3 * z + effect[level]
    columns = {"y": eta + rng.standard_normal(rows), "claims": rng.poisson(np.exp(eta))}
    return pd.DataFrame(columns | {"x": x, "z": z * 1.0, "size": size[level], "level": level})


def test_matches_a_wald_test_of_level_means_in_statsmodels():
    data = book(0, correlation=0.5)
    data[["mean_x", "mean_z"]] = data.groupby("level")[["x", "z"]].transform("mean")
    model = smf.mixedlm("y ~ size + x + z + mean_x + mean_z", data, groups="level")
    oracle = model.fit(gtol=1e-9)
    # statsmodels' own covariance allows for the estimated variance; this is the one given it.
    same = (data["level"].to_numpy()[:, None] == data["level"].to_numpy()) * oracle.cov_re.iloc[
        0, 0
    ]
    inverse = np.linalg.inv(same + oracle.scale * np.eye(len(data)))
    covariance = np.linalg.inv(model.exog.T @ inverse @ model.exog)[-2:, -2:]
    means = oracle.fe_params.to_numpy()[-2:]
    wald = means @ np.linalg.solve(covariance, means)

    found = mundlak(glmcred.fit("y ~ size + x + z + (1 | level)", data)).loc["level"]
    assert found["df"].to_dict() == {"(all)": 2, "x": 1, "z": 1}  # size is constant in a level
    assert found.loc["(all)", "statistic"] == pytest.approx(wald / 2, rel=1e-4)
    assert found["p_value"].drop("(all)").idxmin() == "x"


def p_values(correlation, books):
    fits = (
        glmcred.fit("claims ~ x + z + (1 | level)", book(seed, correlation), family="poisson")
        for seed in range(books)
    )
    return np.array([mundlak(fit)["p_value"].iloc[0] for fit in fits])


def test_size():
    found = p_values(0.0, 150)
    assert stats.kstest(found, "uniform").pvalue > 0.01
    assert stats.binomtest(int(np.sum(found < 0.05)), len(found), 0.05).pvalue > 0.01


def test_power():
    assert np.mean(p_values(0.8, 20) < 0.05) >= 0.8


@pytest.mark.parametrize(("terms", "levels"), [("1", 40), ("size", 40), ("x + z", 5)])
def test_nothing_to_test(terms, levels):
    assert mundlak(glmcred.fit(f"y ~ {terms} + (1 | level)", book(0, levels=levels))).empty
