"""Known effects are recovered from simulated books. The expected values are the simulation's."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import errors
from glmcred.linalg import joint_design
from glmcred.solvers.penalised import joint as penalised
from tests.smooths.books import (
    POISSON,
    error,
    grid_of_places,
    level_effects,
    policies,
    with_claims,
    young,
)

BOOK = policies(30_000)


def log_rates(fit, **quotes):
    return np.log(fit.predict(pd.DataFrame(quotes)))


def test_a_curve_is_recovered_and_beats_a_spline():
    book = with_claims(BOOK, young(BOOK.age))
    fit = glmcred.fit("claims ~ s(age)", book, **POISSON)
    spline = glmcred.fit("claims ~ bs(age, df=25)", book, **POISSON)
    assert fit.converged
    assert error(fit.predict(book), book) < min(0.035, error(spline.predict(book), book))
    assert fit.actual_over_expected == pytest.approx(1, abs=1e-6)


def test_a_step_and_a_spike_stay_sharp():
    book = with_claims(BOOK, 0.6 * (BOOK.age < 30) + 0.8 * (BOOK.bm == 3))
    fit = glmcred.fit("claims ~ s(age) + s(bm)", book, **POISSON)
    before, after = log_rates(fit, age=[28, 31], bm=0)
    assert before - after == pytest.approx(0.6, abs=0.15)
    assert np.diff(log_rates(fit, age=50, bm=[2, 3, 4])) == pytest.approx([0.8, -0.8], abs=0.12)


def test_a_straight_effect_shrinks_to_a_line():
    fit = glmcred.fit("claims ~ s(age)", with_claims(BOOK, 0.02 * (BOOK.age - 50)), **POISSON)
    assert fit.smooths.edf.iloc[0] < 2
    assert np.diff(log_rates(fit, age=[20, 70])) == pytest.approx(1, abs=0.06)


def test_noise_gets_almost_no_freedom():
    formula = "claims ~ s(age) + s(power) + s(bm, by=sex) + ti(age, power) + geo(postcode)"
    places, book = grid_of_places()[0], BOOK[:8_000]
    fits = [
        glmcred.fit(formula, with_claims(book, 0, seed=seed), places=places, **POISSON)
        for seed in range(4)
    ]
    assert np.mean([fit.smooths.edf for fit in fits]) < 1.2


def test_each_level_gets_its_own_curve_and_a_thin_one_borrows():
    book = BOOK.assign(sex=np.where(np.arange(len(BOOK)) < 40, "X", BOOK.sex))
    book = with_claims(book, young(book.age) * np.where(book.sex == "M", 1.6, 0.4))
    fit = glmcred.fit("claims ~ s(age, by=sex)", book, **POISSON)
    common = glmcred.fit("claims ~ sex + s(age)", book, **POISSON)
    assert error(fit.predict(book), book) < 0.5 * error(common.predict(book), book)
    thin = log_rates(fit, age=[18, 50], sex="X")
    assert 0.2 < thin[0] - thin[1] < 1.8


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ("ti(age, power)", (BOOK.age - 49) / 30 * (np.log(BOOK.power) - 4.3)),
        ("ti(age, sex)", (BOOK.age - 49) / 100 * np.where(BOOK.sex == "M", 1, -1)),
        (
            "ti(zone, sex)",
            0.3
            * np.where(BOOK.sex == "M", 1, -1)
            * (1.0 * (BOOK.zone == "A") - (BOOK.zone == "B")),
        ),
        ("ti(make, age)", (BOOK.age - 49) / 18 * level_effects(BOOK.make, 0.2)),
    ],
)
def test_an_interaction_is_recovered(term, effect):
    book = with_claims(BOOK, effect)
    fit = glmcred.fit(f"claims ~ age + {term}", book, **POISSON)
    assert error(fit.predict(book), book) < 0.5 * effect.std()


def test_an_ordered_factor_follows_its_order():
    book = BOOK.assign(group="G" + BOOK.bm.astype(str))
    book = with_claims(book, 0.06 * book.bm)
    fit = glmcred.fit("claims ~ s(group)", book, **POISSON)
    assert np.diff(log_rates(fit, group=["G2", "G12", "G19"])) == pytest.approx(
        [0.6, 0.42], abs=0.1
    )


def test_a_surface_prices_places_with_no_policies_and_leaves_little_to_their_levels():
    places, hill = grid_of_places()
    whole = with_claims(BOOK, hill[BOOK.postcode])
    book, unseen = whole[whole.postcode % 7 > 0], whole[whole.postcode % 7 == 0]
    fit = glmcred.fit("claims ~ geo(postcode) + (1 | postcode)", book, places=places, **POISSON)
    assert error(fit.predict(unseen), unseen) < 0.35 * hill.std()
    assert np.sqrt(fit.variances["postcode"]) < 0.06
    assert len(fit.tariff.table("geo(postcode)")) == 400


def test_differences_between_neighbours_go_to_the_levels_and_not_the_map():
    book = with_claims(BOOK, level_effects(BOOK.postcode, 0.3))
    formula = "claims ~ geo(postcode) + (1 | postcode)"
    fit = glmcred.fit(formula, book, places=grid_of_places()[0], **POISSON)
    low, high = fit.variance_intervals().loc["postcode", ["lower", "upper"]]
    assert 0.04 < low < 0.09 < high < 0.14
    assert fit.smooths.edf.iloc[0] < 15


def test_a_map_interacts_with_a_number():
    places, _ = grid_of_places()
    effect = (BOOK.age - 49) / 18 * (places.x.to_numpy()[BOOK.postcode] - 9.5) / 30
    book = with_claims(BOOK, effect)
    fit = glmcred.fit("claims ~ ti(geo(postcode), age)", book, places=places, **POISSON)
    assert error(fit.predict(book), book) < 0.4 * effect.std()


def test_the_negative_binomial_finds_its_shape_and_collapses_without_one():
    frailty = np.random.RandomState(5).gamma(2, 1 / 2, len(BOOK))
    options = {"family": "negative_binomial", "exposure": "exposure"}
    book = with_claims(BOOK, young(BOOK.age) + np.log(frailty))
    assert glmcred.fit("claims ~ s(age)", book, **options).family.theta == pytest.approx(
        2, rel=0.15
    )
    even = BOOK[:3_000].assign(claims=np.random.RandomState(0).binomial(2, 0.3, 3_000), exposure=1)
    with pytest.warns(errors.ModelWarning, match="collapses to poisson"):
        glmcred.fit("claims ~ s(age)", even, **options)


def amounts(book, log_mean, seed=4):
    noise = np.random.RandomState(seed).lognormal(-0.5, 1, len(book))
    return book.assign(rate=1000 * np.exp(log_mean), amount=1000 * np.exp(log_mean) * noise)


def test_one_huge_claim_does_not_make_its_own_age_or_make_dear():
    book = BOOK[:5_000]
    book = amounts(book, 0.5 * young(book.age) + level_effects(book.make, 0.2))
    shocked = book.assign(amount=book.amount.mask(book.index == 7, 3e6))
    formula, quotes = "amount ~ s(age) + (1 | make)", book[:200]
    calm, wild = (glmcred.fit(formula, own, family="gamma") for own in (book, shocked))
    ratio = wild.predict(quotes) / calm.predict(quotes)
    assert ratio.max() / ratio.min() < 1.1
    assert wild.actual_over_expected == pytest.approx(1, abs=1e-6)
    assert any("largest claims were limited" in note for note in wild.notes)


def test_an_age_that_has_more_large_claims_pays_for_them():
    book, rng = amounts(BOOK, 0.0), np.random.RandomState(8)
    chance = 0.03 * (80 - book.age) / 62
    book["amount"] += 40_000 * (rng.uniform(size=len(book)) < chance)
    fit = glmcred.fit("amount ~ s(age)", book, family="gamma")
    assert fit.predict({"age": [25, 73]}) == pytest.approx([2065, 1135], rel=0.15)


def test_tweedies_power_is_estimated_beside_a_curve():
    book = with_claims(BOOK[:6_000], young(BOOK.age[:6_000]))
    book["amount"] = np.random.RandomState(1).gamma(book.claims * 1.0, 100)
    fit = glmcred.fit("amount ~ s(age)", book, family="tweedie", exposure="exposure")
    assert fit.converged
    assert fit.family.power == pytest.approx(1.5, abs=0.04)


def crossed_book():
    rng = np.random.RandomState(6)
    book = BOOK.assign(
        model=rng.randint(0, 400, len(BOOK)), street=rng.randint(0, 2_500, len(BOOK))
    )
    book["model"] = book.model + 400 * (book.make > "make3")
    effects = level_effects(book.model, 0.25) + level_effects(book.street, 0.25, 2)
    return with_claims(book, young(book.age) + effects)


def test_the_short_cuts_for_large_crossed_factors_hardly_move_a_price(monkeypatch):
    book, formula = crossed_book(), "claims ~ s(age) + (1 | model) + (1 | street)"
    monkeypatch.setattr(joint_design, "_BUCKET_WORK", 1)
    quick = glmcred.fit(formula, book, **POISSON)
    monkeypatch.setattr(
        penalised, "JointDesign", lambda *a, careful: joint_design.JointDesign(*a, careful=True)
    )
    exact = glmcred.fit(formula, book, **POISSON)
    assert quick.converged
    assert quick.predict(book) == pytest.approx(exact.predict(book), rel=0.025)
    assert quick.edf == pytest.approx(exact.edf, rel=0.05)
    # Against maximum likelihood on the same book. A working model runs a little low on thin levels.
    splined = formula.replace("s(age)", "bs(age, df=6)")
    likeliest = glmcred.fit(splined, book, method="laplace", **POISSON).variances
    assert np.sqrt(quick.variances.to_numpy()) == pytest.approx(
        np.sqrt(likeliest.to_numpy()), rel=0.1
    )
    assert quick.dispersion == pytest.approx(1)


def test_starting_from_a_sample_changes_no_price(monkeypatch):
    book = with_claims(BOOK, young(BOOK.age) + level_effects(BOOK.make, 0.2), 0.08)
    formula = "claims ~ sex + power + s(age) + (1 | make)"
    whole = glmcred.fit(formula, book, **POISSON)
    monkeypatch.setattr(penalised, "_MANY_RECORDS", 1_000)
    sampled = glmcred.fit(formula, book, **POISSON)
    assert sampled.predict(book) == pytest.approx(whole.predict(book), rel=0.01)


def test_a_map_helps_a_real_book_and_its_unseen_postcodes(shared_data):
    from scipy.special import xlogy

    book = pd.read_csv(shared_data / "be_motor.csv.gz")
    places, base = (
        shared_data / "be_postcodes.csv",
        "claims ~ coverage + fuel + s(driver_age) + s(bm)",
    )
    base += " + (1 | district/postcode)"
    unseen = pd.factorize(book.postcode, sort=True)[0] % 4 == 0
    held = ~unseen & (np.arange(len(book)) % 3 == 0)
    train = book[~unseen & ~held]
    fits = (
        glmcred.fit(base, train, **POISSON),
        glmcred.fit(f"{base} + geo(postcode)", train, places=places, **POISSON),
    )
    for rows in (book[unseen], book[held]):
        without, mapped = (fit.predict(rows, total=True) for fit in fits)
        gains = 2 * (xlogy(rows.claims, mapped / without) - mapped + without)
        assert gains.sum() > 0
