"""The iterative path for many crossed levels, against full matrices and the exact path."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.linalg import conjugate
from glmcred.linalg.effects import Effects, RandomTerm
from tests.solvers.dense import structures


@pytest.mark.parametrize("zero", [False, True], ids=["mean", "two parts"])
@pytest.mark.parametrize("name", ["crossed", "sparse", "crossed slopes"])
def test_with_a_probe_for_each_level_the_algebra_is_exact(name, zero):
    rng = np.random.default_rng(0)
    terms = structures(rng, 300)[name]
    terms += [RandomTerm(terms[-1].codes, terms[-1].size, zero=True)] * zero
    effects = Effects(terms)
    pattern = conjugate.SplitPattern(effects)
    pattern.signs = [np.ones((len(tree.places),) * 2) for tree in pattern.trees]
    loadings = effects.loadings(rng.uniform(0.3, 1, len(effects.entries)))
    weights, identity = rng.uniform(0.5, 2, effects.units), np.eye(effects.size)
    z = np.column_stack([effects.expand(loadings, column) for column in identity])
    whole = identity + (z.T * weights) @ z
    inverse, factor = np.linalg.inv(whole), pattern.factor(loadings, weights)

    np.testing.assert_allclose(factor.solve(identity[:, :3]), inverse[:, :3], atol=1e-8)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-6)
    for tier, found in zip(effects.tiers, factor.influence, strict=True):
        expected = (z @ inverse)[np.arange(effects.units), tier.span.start + tier.codes]
        np.testing.assert_allclose(found, expected, atol=1e-6)
    for t, s in (members[:1] + members[-1:] for members in effects.members):
        block = inverse[effects.tiers[t].span, effects.tiers[s].span]
        np.testing.assert_allclose(factor.within(t, s), np.diag(block), atol=1e-6)


def crossed(rows, models, postcodes):
    rng = np.random.default_rng(0)
    model, postcode = rng.integers(0, models, rows), rng.integers(0, postcodes, rows)
    data = pd.DataFrame({"model": model, "make": model % 15, "postcode": postcode})
    data["x"] = rng.normal(size=rows)
    effects = [rng.normal(0, 0.3, data[name].max() + 1)[data[name]] for name in data.columns[:3]]
    data["truth"] = 0.5 * np.exp(sum(effects) + 0.2 * data.x)
    return data.assign(y=rng.poisson(data.truth))


FORMULA = "y ~ x + (1 | make/model) + (1 | postcode)"


@pytest.mark.filterwarnings("ignore:.*priced as its parent")
@pytest.mark.parametrize(
    ("family", "method"), [("poisson", "laplace"), ("poisson", "fixed"), ("gaussian", None)]
)
def test_prices_agree_with_the_exact_path(family, method, monkeypatch):
    data = crossed(8_000, 200, 300)
    exact = glmcred.fit(FORMULA, data, family=family, method=method)
    monkeypatch.setattr(conjugate, "DENSE_LEVELS", 100)
    fit = glmcred.fit(FORMULA, data, family=family, method=method)
    assert fit.converged
    np.testing.assert_allclose(fit.predict(data), exact.predict(data), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=1e-3)
    assert (fit.loglik, fit.edf) == pytest.approx((exact.loglik, exact.edf), abs=0.2)
    # Fixed effects need solves alone, so nothing of theirs is approximate.
    assert ("approximate" in fit.summary()) == (method != "fixed")
    assert "approximate" not in exact.summary()


def test_strongly_related_factors_stay_on_the_exact_path_while_it_can_run():
    rng = np.random.default_rng(0)
    model = np.arange(100_000) % 2_500
    for postcode, approximate in [
        (rng.permutation(model), True),
        ((model + rng.integers(0, 3, len(model))) % 2_500, False),
    ]:
        effects = Effects([RandomTerm(model, 2_500), RandomTerm(postcode, 2_500)])
        assert conjugate.pattern_of_any_size(effects).approximate == approximate


def test_more_levels_than_the_exact_path_can_take_give_the_true_variances(monkeypatch):
    monkeypatch.setattr(conjugate, "_PROBE_BUDGET", 0)
    fit = glmcred.fit(FORMULA, crossed(120_000, 9_000, 10_000), family="poisson", method="laplace")
    assert fit.converged
    np.testing.assert_allclose(fit.variances.iloc[1:], 0.3**2, rtol=0.1)
