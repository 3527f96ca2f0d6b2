"""Every family through `glmcred.fit`, on portfolios drawn by the samplers in `cases`."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import families
from glmcred.errors import ModelWarning
from glmcred.families.registry import resolve_family
from tests.families.cases import VALUES, make, sample, volumes

INTERCEPT, SLOPE, ZERO = 1.0, 0.4, (-1.0, 0.8)


def portfolio(name, size, *, groups=1, sd=0.0, seed=0):
    """The rows, and each one's true rate."""
    rng, family = np.random.default_rng(seed), make(name)
    x, z, group = (
        rng.integers(-2, 3, size) / 2,
        rng.integers(0, 2, size),
        rng.integers(0, groups, size),
    )
    effects = rng.normal(size=groups)
    effects = sd * (effects - effects.mean()) / (effects.std() or 1)
    eta, zeta = INTERCEPT + SLOPE * x + effects[group], ZERO[0] + ZERO[1] * z
    volume = volumes(name, rng, size).round(1)
    y = sample(name, VALUES[name], rng, volume, eta, zeta)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "v": volume, "group": [f"g{g}" for g in group]})
    return data, family.mean(eta, zeta)


def fitted(family, formula, data, **options):
    if resolve_family(family).has_zero_part:
        options["zero"] = "~ z"
    if family == "cloglog":  # Its exposure is time at risk, so its trials are weights.
        shares = data.assign(y=data.y / data.v)
        return glmcred.fit(formula, shares, family=family, weights="v", **options)
    return glmcred.fit(formula, data, family=family, exposure="v", **options)


def assert_tariff_reproduces(fit, data, folder):
    fit.tariff.save(folder / "tariff.json")
    loaded = glmcred.load(folder / "tariff.json")
    np.testing.assert_allclose(loaded.predict(data), fit.predict(data), rtol=1e-12)


@pytest.mark.parametrize("name", VALUES)
def test_a_plain_regression_recovers_the_parameters(name, tmp_path):
    data, rates = portfolio(name, 20_000)
    fit = fitted(name, "y ~ x", data)
    assert fit.converged
    assert fit.family.name == name
    estimated = {parameter: fit.family.parameters[parameter] for parameter in fit.family.free}
    assert estimated == pytest.approx(VALUES[name], rel=0.2)
    assert abs(fit.params["x"] - SLOPE) < 3.5 * fit.bse["x"] < 0.06
    np.testing.assert_allclose(fit.predict(data), rates, rtol=0.05)
    assert_tariff_reproduces(fit, data.head(50), tmp_path)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name in VALUES
        for method in ("iterative", "laplace")
        if method == "laplace" or name not in ("binomial", "cloglog")
    ],
)
def test_a_mixed_model_recovers_the_variance(name, method, tmp_path):
    data, rates = portfolio(name, 6000, groups=30, sd=0.3)
    fit = fitted(name, "y ~ x + (1 | group)", data, method=method)
    assert fit.converged
    assert fit.family.name == name
    assert np.sqrt(fit.variances["group"]) == pytest.approx(0.3, rel=0.25)
    assert fit.params["x"] == pytest.approx(SLOPE, abs=0.1)
    assert np.corrcoef(fit.predict(data), rates)[0, 1] > 0.9
    assert np.mean(fit.predict(data)) == pytest.approx(rates.mean(), rel=0.05)
    assert_tariff_reproduces(fit, data.head(50), tmp_path)


def regular_counts():
    """Binomial counts, which have less variance and fewer zeros than Poisson ones."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400)
    y = rng.binomial(6, 0.2 * np.exp(SLOPE * x))
    return pd.DataFrame({"y": y, "x": x, "v": 1.0, "group": rng.integers(0, 20, 400).astype(str)})


@pytest.mark.parametrize(
    ("name", "simpler"),
    [
        ("negative_binomial", "poisson"),
        ("poisson_inverse_gaussian", "poisson"),
        ("poisson_lognormal", "poisson"),
        ("generalised_poisson", "poisson"),
        ("delaporte", "poisson"),
        ("sichel", "poisson"),
        ("negative_binomial_mixture", "poisson"),
        ("zip", "poisson"),
        ("zinb", "poisson"),
        ("zipig", "poisson"),
        ("hurdle_negative_binomial", "hurdle_poisson"),
        ("hurdle_poisson_inverse_gaussian", "hurdle_poisson"),
    ],
)
def test_regular_counts_collapse_to_the_simpler_fit(name, simpler):
    data = regular_counts()
    with pytest.warns(ModelWarning, match=simpler):
        fit = glmcred.fit("y ~ x", data, family=name)
    direct = glmcred.fit("y ~ x", data, family=simpler)
    assert fit.family.name == simpler
    assert fit.converged
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.predict(data), direct.predict(data), rtol=1e-6)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
def test_a_mixed_model_collapses_too(method):
    data = regular_counts()
    data["y"] += data["group"].astype(int) % 2
    with pytest.warns(ModelWarning, match="overdispersion"):
        fit = glmcred.fit("y ~ x + (1 | group)", data, family="negative_binomial", method=method)
    assert fit.family.name == "poisson"


def test_light_tails_collapse_to_the_exponential():
    data, _ = portfolio("gamma", 2000)
    with pytest.warns(ModelWarning, match="exponential"):
        fit = fitted("generalised_pareto", "y ~ x", data)
    assert fit.family == families.Gamma(dispersion=1)


def test_a_fixed_parameter_does_not_collapse():
    fit = glmcred.fit("y ~ x", regular_counts(), family=families.NegativeBinomial(theta=3))
    assert fit.family.theta == 3


@pytest.mark.parametrize("most", [1, 200])
def test_lognormal_is_the_mixed_model_on_logs_and_keeps_the_total(most):
    rng = np.random.default_rng(4)
    group, claims = rng.integers(0, 30, 3_000), rng.integers(1, most + 1, 3_000)
    mean = np.exp(7 + rng.normal(0, 0.3, 30))[group]
    amount = mean * np.array([rng.lognormal(-0.32, 0.8, n).sum() for n in claims])
    data = {"amount": amount, "claims": claims, "group": group}
    fit = glmcred.fit(
        "amount ~ (1 | group)", data, family="lognormal", exposure="claims", method="laplace"
    )
    logs = glmcred.fit("log(amount / claims) ~ (1 | group)", data, weights="claims", variance="ml")
    expected = np.exp(logs.predict(data) + logs.variances["residual"] / claims.mean() / 2)
    np.testing.assert_allclose(fit.predict(data), expected, rtol=1e-4)
    assert fit.predict(data, total=True).sum() == pytest.approx(amount.sum(), rel=0.03)
