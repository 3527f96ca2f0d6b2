"""Seeded properties: changes to the data that must change no relativity."""

import numpy as np
import pandas as pd
import pytest

import glmcred

pytestmark = pytest.mark.filterwarnings(
    "ignore:A few rows dominate", "ignore:The claims are heavier-tailed", "ignore:.*as its parent"
)
TERMS = "coverage * bm + band(power, 3) + (1 | make/model) + (1 | district)"
MODELS = [
    ("claims", {"family": "poisson", "exposure": "exposure"}),
    ("claims", {"family": "poisson", "exposure": "exposure", "variance": "moments"}),
    ("claims", {"family": "poisson", "exposure": "exposure", "method": "laplace"}),
    ("amount", {"family": "gamma", "exposure": "claims"}),
    ("amount", {"family": "gamma", "exposure": "claims", "method": "laplace"}),
    ("amount", {"family": "tweedie", "power": 1.4, "exposure": "exposure"}),
    ("amount", {"family": "gaussian", "exposure": "claims"}),
]


def portfolio(seed):
    data = glmcred.simulate(2_500, seed=seed, makes=8, models=30, districts=8, frequency=0.7).data
    return data.astype(dict.fromkeys(data.select_dtypes("category"), object))


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("response", "options"), MODELS)
def test_order_names_base_and_currency(response, options, seed):
    data, rng = portfolio(seed), np.random.default_rng(seed)

    def rates(changed, **more):
        return glmcred.fit(f"{response} ~ {TERMS}", changed, **options, **more).predict(changed)

    expected = rates(data)
    order = rng.permutation(len(data))
    np.testing.assert_allclose(rates(data.iloc[order]), expected[order], rtol=1e-6)
    renamed = data.copy()
    for column in ("coverage", "make", "model", "district"):
        old = data[column].unique()
        renamed[column] = data[column].map(
            dict(zip(old, rng.permutation(len(old)).astype(str), strict=True))
        )
    np.testing.assert_allclose(rates(renamed), expected, rtol=1e-6)
    np.testing.assert_allclose(rates(data, base="first"), expected, rtol=1e-6)
    if response == "amount":
        unit = 10 ** rng.uniform(-6, 6)
        np.testing.assert_allclose(
            rates(data.assign(amount=data.amount * unit)) / unit, expected, rtol=1e-5
        )


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("response", "options"), [MODELS[0], MODELS[5]])
def test_splitting_a_rows_exposure(response, options, seed):
    data = portfolio(seed)
    share = np.random.default_rng(seed).uniform(0.1, 0.9, len(data))
    first = data.assign(exposure=data.exposure * share)
    second = data.assign(exposure=data.exposure * (1 - share), claims=0, amount=0.0)
    formula = f"{response} ~ coverage + band(power, 3) + bm"
    whole, split = (glmcred.fit(formula, d, **options) for d in (data, pd.concat([first, second])))
    pd.testing.assert_series_equal(split.params, whole.params, rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_laplace_is_blind_to_a_covariates_scale_and_origin(scale, book):
    formula = "claims ~ bm + power + (1 + bm | make)"
    moved = book.assign(bm=(book.bm + 100) * scale, power=book.power * scale)
    plain, fit = (
        glmcred.fit(formula, d, family="poisson", exposure="exposure") for d in (book, moved)
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-5)
    np.testing.assert_allclose(fit.predict(moved), plain.predict(book), rtol=1e-4)
