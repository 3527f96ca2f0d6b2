import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmcred
from glmcred.credibility import bayes, bonus_malus, posterior_premiums
from glmcred.errors import DataError, ModelError, ModelWarning

TO_THE_TOP = [[max(level - 1, 0), 5] for level in range(6)]
TWO_UP = [[max(level - 1, 0), *(min(level + 2 * n, 8) for n in range(1, 5))] for level in range(9)]


@pytest.mark.parametrize(("frequency", "shape"), [(0.15, 1.2), (0.02, 0.1), (3, 50)])
def test_a_scale_that_any_claim_resets_has_closed_forms(frequency, shape):
    # Class 5 - n means exactly n years since the last claim; class 0 means five or more.
    def mixed(power):
        free = (1 + frequency * np.arange(6) / shape) ** -power
        return np.r_[free[5], -np.diff(free)[::-1]]

    scale = bonus_malus(TO_THE_TOP, frequency=frequency, shape=shape)
    assert_allclose(scale.table["share"], mixed(shape), rtol=1e-8)
    assert_allclose(scale.table["relativity"], mixed(shape + 1) / mixed(shape), rtol=1e-8)


def test_transition_and_stationary_distribution():
    scale = bonus_malus(TWO_UP, frequency=0.1, shape=1.5)
    matrix = scale.transition(0.3).to_numpy()
    assert_allclose(
        matrix[5, [4, 7, 8]], [*stats.poisson.pmf([0, 1], 0.3), stats.poisson.sf(1, 0.3)]
    )
    assert_allclose(scale.stationary(0.3), np.linalg.matrix_power(matrix, 4096)[0])
    assert_allclose(scale.table["share"] @ scale.table["relativity"], 1)


def test_relativities_match_a_simulated_portfolio():
    rng = np.random.default_rng(1)
    theta, level = rng.gamma(1.5, 1 / 1.5, 60_000), np.full(60_000, 4)
    for _ in range(80):
        level = np.array(TWO_UP)[level, np.minimum(rng.poisson(0.15 * theta), 4)]
    table = bonus_malus(TWO_UP, frequency=0.15, shape=1.5).table
    assert_allclose(table["share"], np.bincount(level) / len(level), rtol=0.08)
    assert_allclose(table["relativity"], pd.Series(theta).groupby(level).mean(), rtol=0.05)


def test_efficiency_is_the_elasticity_of_the_long_run_premium():
    scale = bonus_malus(TWO_UP, frequency=0.1, shape=1.5)
    for given in (None, np.linspace(50, 200, 9)):
        relativities = scale.table["relativity"] if given is None else given
        up, down = (scale.stationary(0.2 * np.exp(step)) @ relativities for step in (1e-5, -1e-5))
        assert_allclose(scale.efficiency(0.2, relativities=given), np.log(up / down) / 2e-5)


def test_named_classes_and_an_entry_class_that_empties():
    rules = {"new": ["good", "bad"], "bad": ["good", "bad"], "good": ["good", "bad"]}
    scale = bonus_malus(rules, frequency=0.1, shape=2)
    assert_allclose(scale.table["share"], [0, 1 - 1.05**-2, 1.05**-2])
    assert_allclose(scale.predict({"class": ["good"]}), 0.1 / 1.05)
    assert "nobody is in class new" in scale.summary()
    frame = bonus_malus(pd.DataFrame(rules).T, frequency=0.1, shape=2)
    pd.testing.assert_frame_equal(frame.table, scale.table)
    with pytest.raises(DataError, match="not a class with a long-run premium in 2 rows"):
        scale.predict({"class": ["new", "good", "other"]})


@pytest.mark.parametrize(
    ("rules", "message"),
    [([[0, 2], [0, 1]], "lead to class 2"), ([[0], [1]], "starting class"), ([1, 2], "must list")],
)
def test_bad_rules(rules, message):
    with pytest.raises(ModelError, match=message):
        bonus_malus(rules, frequency=0.1, shape=1)


def test_posterior_premiums_are_the_bayes_premiums():
    table = posterior_premiums(frequency=0.1, shape=1.6)
    prior = stats.gamma(1.6, scale=0.1 / 1.6)
    history = {"g": 1, "claims": [0, 2, 0, 1]}
    fit = bayes(history, ratio="claims", group="g", likelihood=stats.poisson, prior=prior)
    assert_allclose(table.loc[4, 3], fit.predict() / 0.1)
    assert_allclose(table.loc[0, :1], [1, np.nan])


# Each tariff cell's annual frequency and weight, in percent, for Portfolio A of Denuit, Maréchal,
# Pitrebois and Walhin (2007). The cells were written from memory of their Table 2.7, and have not
# been compared with it. The evidence for them is that they give the twelve figures of Table 4.3,
# which were read from the book, as was the shape (section 2.5.2).
CELLS = {
    "rate": np.array([
        11.76, 14.08, 18.97, 22.72, 14.57, 17.46, 23.51, 28.16, 17.61, 21.09, 28.40, 34.02,
        21.82, 26.14, 35.20, 9.28, 11.12, 14.98, 17.94, 11.51, 13.78, 18.56, 22.23,
    ]) / 100,
    "weight": [
        10.49, 13.96, 3.98, 7.05, 0.76, 1.22, 0.13, 0.14, 2.93, 2.99, 1.52, 2.42,
        0.07, 0.09, 0.02, 13.38, 19.73, 2.94, 6.61, 3.72, 5.17, 0.25, 0.44,
    ],
}  # fmt: skip
ON_CELLS = {"frequency": "rate", "weight": "weight", "data": CELLS, "shape": 1.065}


def test_on_a_tariff_it_gives_the_published_scale():
    """Their Table 4.3, for the -1/top scale."""
    table = 100 * bonus_malus(TO_THE_TOP, **ON_CELLS).table
    assert_allclose(table["relativity"], [61.2, 120.9, 131.3, 143.9, 159.9, 181.2], atol=0.06)
    assert_allclose(table["frequency"], [14.1, 15.0, 15.2, 15.5, 15.8, 16.3], atol=0.06)


def test_a_flat_tariff_gives_the_scale_of_one_frequency():
    flat = bonus_malus(TWO_UP, frequency="rate", data={"rate": [0.1, 0.1]}, shape=1.5)
    plain = bonus_malus(TWO_UP, frequency=0.1, shape=1.5)
    pd.testing.assert_frame_equal(flat.table[plain.table.columns], plain.table)


def test_with_newcomers_and_lapses_it_matches_a_simulated_portfolio():
    rng, size, lapse = np.random.default_rng(2), 100_000, np.linspace(0.05, 0.25, 9)
    chances = np.array(CELLS["weight"]) / sum(CELLS["weight"])
    rate, theta, level = np.zeros(size), np.zeros(size), np.zeros(size, int)
    new, shares = np.ones(size, bool), []
    for _ in range(60):
        rate[new], level[new] = rng.choice(CELLS["rate"], new.sum(), p=chances), 4
        theta[new] = rng.gamma(1.065, 1 / 1.065, new.sum())
        shares.append(np.bincount(level, minlength=9) / size)
        book = pd.DataFrame({"rate": rate, "theta": theta, "class": level})
        new = rng.random(size) < lapse[level]
        level = np.array(TWO_UP)[level, np.minimum(rng.poisson(rate * theta), 4)]
    scale = bonus_malus(TWO_UP, **ON_CELLS, entry=4, lapse=lapse)
    assert_allclose(scale.by_year(59)["share"], shares, atol=0.006)
    assert_allclose(scale.table["share"], shares[-1], atol=0.006)
    assert_allclose(scale.table["relativity"], book.groupby("class").theta.mean(), rtol=0.04)
    assert_allclose(scale.predict(book).sum(), book.rate @ book.theta, rtol=0.01)


def test_new_business_grows_the_book_and_holds_the_mean_relativity_up():
    scale = bonus_malus(TO_THE_TOP, frequency=0.1, shape=1, entry=5, lapse=0.1)
    growing = scale.by_year(3, new_business=0.3, relativities=np.arange(1, 7))
    assert_allclose(growing["policies"], 1.2 ** np.arange(4))
    # A year on, 0.9 stay, of whom 1 / 1.1 had no claim and so step down.
    assert_allclose(growing["relativity"][:2], [6, 6 - 0.9 / 1.1 / 1.2])


def test_linear_and_monotone_scales_are_the_nearest_of_their_kind():
    # Class 3 is reached only from the best class, so it holds better risks than class 2 does.
    rules = [[0, 3], *([level - 1, 8] for level in range(1, 9))]
    rules[4][0] = 2
    best, line, rising = (
        bonus_malus(rules, **ON_CELLS, scale=kind).table
        for kind in ("optimal", "linear", "monotone")
    )
    share, target = best["share"].to_numpy(), best["relativity"].to_numpy()
    assert (np.diff(target) < 0).any()
    # Any rising scale is a start plus steps that are not negative.
    steps = np.tril(np.ones((9, 9)))
    rises = optimize.nnls(steps * share[:, None] ** 0.5, target * share**0.5)[0]
    assert_allclose(rising["relativity"], steps @ rises)
    moments = np.cov(np.arange(9), target, aweights=share)
    expected = 1 + moments[0, 1] / moments[0, 0] * (np.arange(9) - share @ np.arange(9))
    assert_allclose(line["relativity"], expected)


@pytest.fixture(scope="module")
def rated():
    rng = np.random.default_rng(3)
    client = np.arange(15_000).repeat(3)
    book = pd.DataFrame({"client": client, "young": client % 4 == 0, "years": 1.0})
    theta = rng.gamma(1.5, 1 / 1.5, 15_000)[client]
    book["claims"] = rng.poisson(np.where(book.young, 0.4, 0.15) * theta)
    options = {"family": "poisson", "exposure": "years", "cluster": "client"}
    return book, glmcred.fit("claims ~ young", book, **options)


def test_the_shape_is_recovered_from_a_fit_and_its_portfolio(rated):
    book, fit = rated
    for group, tolerance in [("client", 0.08), (None, 0.15)]:
        scale = bonus_malus(TWO_UP, frequency=fit, data=book, group=group)
        assert scale.shape == pytest.approx(1.5, rel=tolerance)


def test_the_scale_as_a_factor_of_the_tariff(rated):
    book, fit = rated
    scale = bonus_malus(TWO_UP, frequency=fit, data=book, shape=1.5)
    quotes = pd.DataFrame({"young": [True, False], "bm": [8, 0]})
    expected = fit.predict(quotes) * scale.table["relativity"][[8, 0]] * scale.off_balance
    assert_allclose((fit.tariff * scale.factor("bm")).predict(quotes), expected)
    assert_allclose(scale.predict(quotes, group="bm"), expected)
    assert_allclose(scale.table["share"] @ scale.table["premium"], book.claims.mean())


# Two tariff cells, whose annual frequencies are 6 / 10 and 2 / 10 by hand.
PART_YEARS = pd.DataFrame(
    {"young": [True, True, False, False], "years": [0.25, 0.25, 0.5, 0.5], "claims": [1, 0, 1, 0]}
).assign(policies=[6, 34, 2, 18])


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize(
    ("terms", "options"), [("", {"exposure": "years"}), ("+ offset(log(years))", {})]
)
def test_frequencies_are_annual_however_the_exposure_is_given(terms, options, summed):
    book = PART_YEARS if summed else PART_YEARS.loc[PART_YEARS.index.repeat(PART_YEARS.policies)]
    options = options | {"repeats": "policies"} if summed else options
    fit = glmcred.fit(f"claims ~ young {terms}", book, family="poisson", **options)
    scale = bonus_malus(TWO_UP, frequency=fit, data=book, shape=1.5)
    cells = {"rate": [0.6, 0.2], "young": [True, False], "class": [8, 0]}
    by_hand = bonus_malus(TWO_UP, frequency="rate", data=cells, shape=1.5)
    assert scale.frequency == pytest.approx(0.4)
    assert_allclose(scale.table, by_hand.table, rtol=1e-6)
    assert_allclose(scale.predict(cells), by_hand.predict(cells), rtol=1e-6)
    if not summed:
        two_perils = bonus_malus(TWO_UP, frequency=fit.tariff + fit.tariff, data=book, shape=1.5)
        assert two_perils.frequency == pytest.approx(0.8)
    else:
        with pytest.raises(DataError, match="some rows stand for several"):
            bonus_malus(TWO_UP, frequency=fit, data=book)


def test_an_offset_that_may_be_the_exposure_is_warned_of():
    book = PART_YEARS.assign(logged=np.log(PART_YEARS.years))
    fit = glmcred.fit("claims ~ offset(logged)", book, family="poisson")
    with pytest.warns(ModelWarning, match="taken as annual frequencies"):
        bonus_malus(TWO_UP, frequency=fit, data=book, shape=1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lapse": 0.1}, "needs entry"),
        ({"entry": 9}, "entry is '9'"),
        ({"entry": 4, "lapse": 10}, "share from 0"),
        ({"entry": 4, "lapse": {0: 0.1}}, "no value for class 1"),
        ({"shape": None}, "Give shape"),
        ({"frequency": "rate"}, "needs its portfolio"),
        ({"data": CELLS}, "not with a number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        bonus_malus(TWO_UP, **{"frequency": 0.1, "shape": 1} | options)
