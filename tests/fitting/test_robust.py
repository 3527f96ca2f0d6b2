"""The default credibility step, against dense matrices, hand calculations and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import glmcred
from glmcred import inference
from glmcred.credibility import experience_rating
from glmcred.errors import ModelWarning
from glmcred.families import Gamma
from glmcred.solvers.credibility import averaging
from glmcred.solvers.credibility.averaging import LeafMeans, Tree
from glmcred.solvers.credibility.large_claims import Claims

COUNTS = {"family": "poisson", "exposure": "exposure"}
SEVERITY = {"family": "gamma"}
PREMIUM = {"family": "tweedie", "power": 1.6, "exposure": "exposure"}


def policies(seed, rows=12_000, levels=60, spread=0.25):
    rng = np.random.default_rng(seed)
    level, x = rng.integers(levels, size=rows), rng.normal(size=rows)
    rate = 0.15 * np.exp(0.3 * x + rng.normal(0, spread, levels)[level])
    claims = rng.poisson(rate)
    columns = {"claims": claims, "amount": rng.gamma(claims, 1_000.0), "exposure": 1.0}
    return pd.DataFrame(columns | {"x": x, "level": level, "rate": rate})


def claim_sizes(seed, rows=3_000, levels=100, spread=0.2, sigma=None):
    rng = np.random.default_rng(seed)
    level = rng.integers(levels, size=rows)
    mean = 1_000 * np.exp(rng.normal(0, spread, levels)[level])
    noise = rng.lognormal(-(sigma**2) / 2, sigma, rows) if sigma else rng.exponential(size=rows)
    cover = rng.choice(["a", "b"], rows)
    return pd.DataFrame({"size": mean * noise, "level": level, "cover": cover, "mean": mean})


@pytest.mark.parametrize("as_if_many", [False, True])
def test_the_average_over_variances_is_that_of_dense_matrices(as_if_many, monkeypatch):
    if as_if_many:
        monkeypatch.setattr(averaging, "_CACHED", 0)
        monkeypatch.setattr(averaging, "_SIBLINGS", 0)
    rng = np.random.default_rng(0)
    parent, precision = np.tile(np.arange(6), 4), rng.uniform(5, 60, 24)
    x = np.column_stack([np.ones(24), rng.normal(size=24)])
    y = 1 + rng.normal(0, 0.3, 6)[parent] + rng.normal(0, 0.25, 24)
    tree = Tree([6, 24], [parent])
    posterior = tree.posterior(LeafMeans(precision, np.column_stack([x, y]), np.zeros((3, 3))))
    _, (top, leaf) = tree.estimates(posterior, precision, y)

    # The midpoint rule on a fine grid, with each point's covariance matrix written out in full.
    same, scores, found = np.equal.outer(parent, parent), [], []
    for a in np.arange(0.01, 1.6, 0.02):
        for b in np.arange(0.005, 0.7, 0.01):
            between = a**2 * same + b**2 * np.eye(24)
            inverse = np.linalg.inv(between + np.diag(1 / precision))
            information = x.T @ inverse @ x
            left = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
            logdets = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
            scores.append((logdets - left @ inverse @ left) / 2 - (a + b) / 0.2)
            collective = inverse.sum(axis=0) @ y / inverse.sum()
            pull = inverse @ (y - collective)
            levels = collective + np.concatenate([between @ pull, a**2 * (same @ pull)[:6]])
            found.append([a**2, b**2, *levels])
    expected = np.exp(scores - logsumexp(scores)) @ np.array(found)
    np.testing.assert_allclose([posterior.variance(0), posterior.variance(1)], expected[:2], 0.02)
    np.testing.assert_allclose(np.append(leaf.level, top.level), expected[2:], atol=1e-3)


def test_the_largest_claims_are_cut_to_the_next_and_the_total_is_kept():
    sizes = np.append(np.linspace(0.5, 1.5, 98), [30.0, 50.0])
    ones = np.ones(100)
    limited, record = Claims.of(Gamma(), sizes, ones, ones).limit(sizes, 0.02)
    # By hand: the two largest become 1.5, which leaves 101 of 178.
    np.testing.assert_allclose(limited, np.minimum(sizes, 1.5) * 178 / 101)
    assert (record.records.tolist(), record.rows, record.claims) == ([99, 98], 2, 100)
    assert record.excess == pytest.approx(77 / 178)


@pytest.mark.parametrize(
    ("response", "options", "tolerance"), [("claims", COUNTS, 1e-5), ("amount", PREMIUM, 0.01)]
)
def test_closing_a_record_on_the_day_of_its_claim_changes_no_price(response, options, tolerance):
    whole = policies(1)
    claimed = whole[whole.claims > 0]
    before = np.random.default_rng(1).integers(1, 365, len(claimed)) / 365
    after = claimed.assign(exposure=1 - before, claims=0, amount=0.0)
    split = pd.concat([whole[whole.claims == 0], claimed.assign(exposure=before), after])
    one, other = (
        glmcred.fit(f"{response} ~ x + (1 | level)", d, **options) for d in (whole, split)
    )
    np.testing.assert_allclose(other.predict(whole), one.predict(whole), rtol=tolerance)


def test_counts_summed_to_one_row_a_level_get_the_prices_of_their_policies():
    rows = policies(2)
    summed = rows.groupby("level", as_index=False)[["claims", "exposure"]].sum()
    one, other = (glmcred.fit("claims ~ (1 | level)", d, **COUNTS) for d in (rows, summed))
    np.testing.assert_allclose(other.predict(summed), one.predict(summed), rtol=1e-5)


def test_overdispersed_counts_get_the_credibility_that_their_variance_allows():
    rng = np.random.default_rng(3)
    level = np.repeat(np.arange(200), 10)
    claims = 5 * rng.poisson(2 * rng.gamma(25, 1 / 25, 200)[level])
    fit = glmcred.fit("claims ~ (1 | level)", {"claims": claims, "level": level}, family="poisson")
    # Each level expects 20 events, so by Bühlmann's formula Z = 20 / (20 + 25).
    assert fit.levels("level").z.mean() == pytest.approx(20 / 45, abs=0.08)


def test_one_huge_claim_spoils_neither_its_level_nor_the_others():
    data = claim_sizes(4)
    spoilt = data.assign(size=data["size"].mask(data.index == 17, 2e6))
    clean, fit = (glmcred.fit("size ~ (1 | level)", d, **SEVERITY) for d in (data, spoilt))
    before, after = clean.levels("level"), fit.levels("level")
    assert after.z.mean() > 0.8 * before.z.mean()
    assert (after.relativity / before.relativity).max() < 1.12
    assert fit.actual_over_expected == pytest.approx(1)
    assert "are limited, above all rows 17, " in " ".join(fit.summary().split())


def test_a_cover_still_pays_for_its_large_claims():
    data = claim_sizes(5, rows=8_000)
    large = (data.cover == "b") & (data.index % 50 == 0)
    data["size"] *= np.where(large, 51, 1)
    fit = glmcred.fit("size ~ cover + (1 | level)", data, **SEVERITY, base="first")
    means = data.groupby("cover")["size"].mean()
    assert np.exp(fit.params["cover[T.b]"]) == pytest.approx(means.b / means.a, rel=0.1)


def test_a_level_whose_claims_really_are_larger_is_not_held_down():
    data = claim_sizes(6, rows=12_000, levels=30)
    data["size"] *= np.where(data.level == 0, 6, 1)
    own = data[data.level == 0]
    fit = glmcred.fit("size ~ (1 | level)", data, **SEVERITY)
    assert fit.predict(own)[0] == pytest.approx(own["size"].mean(), rel=0.08)


def far_apart(seed, shape, rows=500):
    """Gamma amounts, whose dearest levels are thin and many times the rest."""
    rng = np.random.default_rng(seed)
    sizes = 1 / np.arange(1, 81)
    level, area = rng.choice(80, rows, p=sizes / sizes.sum()), rng.integers(8, size=rows)
    mean = np.exp(rng.normal(0, 1, 80)[level] + rng.normal(0, 0.6, 8)[area])
    columns = {"level": level, "area": area, "x": rng.normal(size=rows), "mean": mean}
    return pd.DataFrame(columns | {"size": rng.gamma(shape, mean / shape)})


@pytest.mark.filterwarnings("ignore:A few rows dominate")  # Said of the REML fit.
@pytest.mark.parametrize("shape", [10, 1_000])
def test_limiting_costs_little_where_levels_differ_widely_and_no_claim_is_large(shape):
    errors = np.zeros(2)
    for seed in range(6):
        data = far_apart(seed, shape)
        for at, variance in enumerate(["robust", "reml"]):
            formula = "size ~ (1 | level) + (1 | area)"
            price = glmcred.fit(formula, data, **SEVERITY, variance=variance).predict(data)
            true = data["mean"]  # The simulation's own rates.
            errors[at] += (true * np.log(true / price) - true + price).sum() / true.sum()
    assert errors[0] < 1.2 * errors[1]


def rated(way, data):
    if way == "experience":
        flat = glmcred.fit("size ~ 1", data, **SEVERITY)
        return experience_rating(flat, data, group="level").predict(data)
    return glmcred.fit(f"size ~ {way} + (1 | level)", data, **SEVERITY).predict(data)


@pytest.mark.parametrize("way", ["1", "s(x)", "experience"])
@pytest.mark.parametrize(("rows", "believed"), [(1, False), (3, True)])
def test_an_extreme_level_needs_more_than_one_row_to_be_believed(way, rows, believed):
    rng = np.random.default_rng(0)
    level = np.append(np.repeat(np.arange(100), 10), [100] * rows)
    mean = np.append(np.exp(rng.normal(0, 0.2, 100)), 30)[level]
    data = pd.DataFrame({"level": level, "x": rng.normal(size=len(level))})
    price = rated(way, data.assign(size=rng.gamma(1_000, mean / 1_000)))
    relativity = price[-1] / np.median(price)
    assert relativity == pytest.approx(30, rel=0.1) if believed else relativity < 4


def thin_book(seed, rows, frequency=None):
    """Lognormal claims on levels that are mostly thin: one a row, or policies if `frequency`."""
    rng = np.random.default_rng(seed)
    sizes = 1 / np.arange(1, 301)
    level = rng.choice(300, rows, p=sizes / sizes.sum())
    mean = np.exp(rng.normal(0, 0.25, 300))[level]
    claimed = rng.random(rows) < (frequency or 1)
    size = claimed * mean * rng.lognormal(-1.125, 1.5, rows)
    return pd.DataFrame({"level": level, "x": rng.normal(size=rows), "mean": mean, "size": size})


def test_on_a_thin_book_no_large_claim_talks_its_own_limit_up():
    # The true relativities are all but certain to lie under 2.5.
    for seed in range(60):
        fit = glmcred.fit("size ~ (1 | level)", thin_book(seed, 300), **SEVERITY)
        assert fit.levels("level").relativity.max() < 2.5, seed


@pytest.mark.parametrize("seed", [15, 21])  # Undamped, the passes cycle on these.
def test_a_curve_on_a_few_heavy_claims_settles(seed):
    data = thin_book(seed, 3_000, frequency=0.1)
    assert glmcred.fit("size ~ s(x) + (1 | level)", data, family="tweedie", power=1.6).converged


def test_amounts_that_hardly_vary_are_not_limited():
    sizes, ones = np.linspace(0.9, 1.1, 1_000), np.ones(1_000)
    limited, record = Claims.of(Gamma(), sizes, ones, ones).limit(sizes, 0.05)
    np.testing.assert_array_equal(limited, sizes)
    assert record.rows == 0


def test_heavy_tailed_severities_are_priced_better_than_without_the_levels():
    errors = np.zeros(2)
    for seed in range(8):
        data = claim_sizes(seed, sigma=1.5)
        for at, method in enumerate([None, "pooled"]):
            fit = glmcred.fit("size ~ (1 | level)", data, **SEVERITY, method=method)
            errors[at] += np.mean(np.log(fit.predict(data) / data["mean"]) ** 2)
    assert errors[0] < 0.85 * errors[1]


def test_few_claims_give_cautious_relativities_with_an_interval():
    for seed in range(20):
        table = glmcred.fit("claims ~ (1 | level)", policies(seed, 150, 30), **COUNTS).levels(
            "level"
        )
        assert table.relativity.between(0.55, 1.8).all()
        assert (table.upper / table.lower > 1.3).all()


def test_covariates_of_the_levels_are_charged_for():
    found = []
    for seed in range(40):
        rng, level = np.random.default_rng(seed), np.repeat(np.arange(15), 20)
        data = pd.DataFrame(rng.normal(size=(15, 5))[level], columns=list("abcde"))
        data = data.assign(level=level, n=rng.poisson(10 * rng.gamma(25, 1 / 25, 15)[level]))
        fit = glmcred.fit("n ~ a + b + c + d + e + (1 | level)", data, family="poisson")
        found.append([fit.variances["level"], (fit.pvalues.iloc[1:] > 0.05).mean()])
    variance, covered = np.mean(found, axis=0)
    # The truth is 1 / 25. A posterior mean on nine degrees of freedom lies a little above it.
    assert 0.036 < variance < 0.054
    assert 0.92 < covered < 0.995


@pytest.mark.parametrize("method", ["iterative", "two_stage"])
@pytest.mark.parametrize(
    "options",
    [
        {"family": "zaig", "exposure": "exposure"},
        {"family": "inverse_gaussian", "exposure": "claims"},
        PREMIUM,
        {"family": "hurdle_poisson", "exposure": "exposure"},
    ],
)
def test_the_step_does_not_move_the_total(options, method):
    data = policies(7, rows=5_000, spread=0.45)
    formula = f"{'claims' if 'poisson' in options['family'] else 'amount'} ~ x + (1 | level)"
    pooled, fit = (glmcred.fit(formula, data, **options, method=m) for m in ("pooled", method))
    assert fit.predict(data, True).sum() == pytest.approx(pooled.predict(data, True).sum(), 1e-8)


def test_the_gaussian_default_is_still_exact_reml():
    data = claim_sizes(8)
    default, reml = (
        glmcred.fit("size ~ (1 | level)", data, **v) for v in ({}, {"variance": "reml"})
    )
    np.testing.assert_array_equal(default.predict(data), reml.predict(data))
    assert "REML" in default.summary()


def test_the_errors_shown_allow_for_the_levels():
    data = policies(9, rows=20_000, levels=20, spread=0.3)
    fit = glmcred.fit("claims ~ (1 | level)", data, **COUNTS)
    # With balanced levels, the mean of their rates has the standard error of any sample mean.
    rates = data.groupby("level").claims.mean()
    assert fit.bse["Intercept"] == pytest.approx(rates.sem() / rates.mean(), rel=0.15)
    assert fit.bse_unadjusted["Intercept"] == pytest.approx(data.claims.sum() ** -0.5)
    for adjusted, errors in [(None, fit.bse), (True, fit.bse), (False, fit.bse_unadjusted)]:
        width = fit.conf_int(adjusted=adjusted).diff(axis=1)[1]
        np.testing.assert_allclose(width, 2 * 1.959964 * errors, rtol=1e-6)


def test_intervals_hold_the_truth_as_often_as_they_say():
    held = []
    for seed in range(120):
        data = policies(seed, rows=4_000, levels=40, spread=0.3)
        fit = glmcred.fit("claims ~ x + (1 | level)", data, **COUNTS)
        true = np.array([np.log(0.15) + 0.3**2 / 2, 0.3])
        own = (data.rate / np.exp(true[0] + 0.3 * data.x)).groupby(data.level).mean().to_numpy()
        table, limits = fit.levels("level"), fit.conf_int()
        low, high = fit.variance_intervals().loc["level", ["lower", "upper"]]
        held.append(
            [
                ((limits[0] < true) & (true < limits[1])).mean(),
                ((table.lower < own) & (own < table.upper)).mean(),
                low < np.expm1(0.3**2) < high,
            ]
        )
    coefficients, levels, variance = np.mean(held, axis=0)
    assert 0.92 < levels < 0.975
    assert 0.91 < coefficients < 0.99
    assert 0.9 < variance < 0.995


def test_a_heavy_tail_does_not_make_laplaces_test_reject_a_true_null():
    pvalues = []
    for seed in range(20):
        with pytest.warns(ModelWarning, match="heavier-tailed"):
            data = claim_sizes(seed, rows=1_500, spread=0, sigma=1.4)
            fit = glmcred.fit("size ~ (1 | level)", data, **SEVERITY, method="laplace")
        pvalues.append(inference.drop_one(fit).pvalue["level"])
    # Four or more of twenty at the 5% level has a chance under 2%.
    assert np.sum(np.array(pvalues) < 0.05) <= 3
    data = claim_sizes(0, spread=0.5, sigma=1.4)
    with pytest.warns(ModelWarning, match="heavier-tailed"):
        fit = glmcred.fit("size ~ (1 | level)", data, **SEVERITY, method="laplace")
    assert inference.drop_one(fit).pvalue["level"] < 1e-4


def test_the_textbook_iterations_level_errors_are_buhlmann_straubs():
    data = policies(10)
    fit = glmcred.fit("claims ~ (1 | level)", data, **COUNTS, variance="reml")
    table = fit.levels("level")
    # The mean squared error of a credibility estimate is (1 − Z) τ²: Bühlmann and Gisler, 4.3.
    error = np.sqrt((1 - table.z) * fit.variances["level"])
    np.testing.assert_allclose(
        table.se, np.minimum(error / table.relativity, fit.variances["level"] ** 0.5), 1e-6
    )


def test_a_level_is_not_credited_with_what_a_covariate_explains():
    """With one step there is no second GLM, so only the step's own model can correct the first."""
    rng = np.random.default_rng(0)
    level, effects = np.repeat(np.arange(20), 2_000), np.linspace(-0.3, 0.3, 20)
    # x has no effect, but goes with the levels, so the first GLM gives it some of theirs.
    x = 5 * effects[level] + rng.normal(size=len(level))
    data = pd.DataFrame({"level": level, "x": x, "size": rng.gamma(50, (1 + effects[level]) / 50)})
    fit = glmcred.fit("size ~ x + (1 | level)", data, **SEVERITY, method="two_stage")
    assert fit.params["x"] > 0.08
    relativities = fit.levels("level").sort_index(key=lambda names: names.astype(int)).relativity
    assert relativities.values == pytest.approx(1 + effects, abs=0.03)


def test_a_few_thick_levels_have_the_errors_of_a_factor_coded_against_their_mean():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data = policies(0, rows=60_000, levels=4, spread=0.4)
    oracle = smf.glm("claims ~ x + C(level, Sum)", data, family=sm.families.Poisson()).fit()
    fit = glmcred.fit("claims ~ x + (1 | level)", data, **COUNTS)
    assert fit.bse["Intercept"] == pytest.approx(oracle.bse["Intercept"], rel=0.1)
    assert fit.levels("level").se.sort_index().values[:3] == pytest.approx(
        oracle.bse[1:4], rel=0.15
    )
