"""Constraints and priors against scipy's general optimisers, the KKT conditions and offsets."""

import contextlib
import warnings

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import glmcred
from glmcred.errors import ConstraintError, GlmcredError, GlmcredWarning, ModelWarning

POISSON = {"family": "poisson", "exposure": "exposure", "base": "first"}
TERMS = "fuel + area + bm"


def poisson_loss(book, names):
    x = patsy.dmatrix(TERMS, book, return_type="dataframe")[names].to_numpy()
    y, e = book.claims.to_numpy(), book.exposure.to_numpy()

    def loss(b):
        expected = e * np.exp(x @ b)
        return expected.sum() - y @ (x @ b), x.T @ (expected - y)

    return loss


def test_against_slsqp_and_the_kkt_conditions(book):
    texts = [
        "fuel[Petrol] == 1.1 * fuel[Electric]",
        "0.8 <= area[Rural] <= 1.25",
        "log(area[Town]) + 2 * log(bm) >= 0.15",
        "area[Suburb] <= 3",
    ]
    fit = glmcred.fit(f"claims ~ {TERMS}", book, constraints=texts, **POISSON)
    names = list(fit.params.index)
    unit = dict(zip(names, np.eye(len(names)), strict=True))
    rows = np.array(
        [
            unit["fuel[T.Petrol]"] - unit["fuel[T.Electric]"],
            unit["area[T.Rural]"],
            unit["area[T.Town]"] + 2 * unit["bm"],
            unit["area[T.Suburb]"],
        ]
    )
    lower, upper = [np.log(1.1), np.log(0.8), 0.15, -9], [np.log(1.1), np.log(1.25), 9, np.log(3)]
    loss = poisson_loss(book, names)
    limits = [optimize.LinearConstraint(*parts) for parts in zip(rows, lower, upper, strict=True)]
    best = optimize.minimize(
        lambda b: [part / len(book) for part in loss(b)],
        np.zeros(len(names)),
        jac=True,
        method="SLSQP",
        constraints=limits,
        tol=1e-15,
    )
    np.testing.assert_allclose(fit.params, best.x, atol=1e-6)
    assert fit.constraints.binds.tolist() == [True, True, True, False, True]
    gradient = loss(fit.params.to_numpy())[1]
    multipliers = np.linalg.lstsq(rows[:3].T, gradient, rcond=None)[0]
    np.testing.assert_allclose(rows[:3].T @ multipliers, gradient, atol=1e-5)
    assert (multipliers[1:] > 0).all()
    free = optimize.minimize(loss, best.x, jac=True, tol=1e-10)
    cost = 2 * (loss(best.x)[0] - free.fun)
    assert fit.constraints.deviance_cost["all together"] == pytest.approx(cost, rel=1e-6)
    assert sum("binds, at a cost" in note for note in fit.tariff.notes) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pooled"},
        {"method": "iterative"},
        {"method": "laplace"},
        {"method": "fixed"},
        {"method": "iterative", "family": "negative_binomial"},
    ],
)
def test_an_equality_is_the_offset_model(options, book):
    data = book.assign(
        claims=book.claims * (1 + book.index % 2), joined=book.fuel.replace("Petrol", "Diesel")
    )
    rest, options = "bm + (1 | make)", POISSON | options
    fit = glmcred.fit(
        f"claims ~ fuel + {rest}",
        data,
        constraints=["fuel[Diesel] = 1.1 * fuel[Petrol]"],
        **options,
    )
    offset = glmcred.fit(
        f"claims ~ joined + offset(log(1.1) * (fuel == 'Diesel')) + {rest}", data, **options
    )
    assert fit.converged
    np.testing.assert_allclose(fit.predict(data), offset.predict(data), rtol=1e-4)
    assert fit.bse["bm"] == pytest.approx(offset.bse["bm"], rel=1e-3)
    assert fit.aic == pytest.approx(offset.aic, abs=1e-2)


def test_a_lone_monotone_factor_is_scipys_isotonic_regression(book):
    data = book.assign(bm=book.bm.clip(upper=12))
    fit = glmcred.fit("claims ~ C(bm)", data, constraints=["increasing(bm)"], **POISSON)
    sums = data.groupby("bm")[["claims", "exposure"]].sum()
    expected = optimize.isotonic_regression(sums.claims / sums.exposure, weights=sums.exposure).x
    assert len(np.unique(expected)) < len(expected)
    np.testing.assert_allclose(fit.predict({"bm": sums.index}), expected, rtol=1e-7)


def test_curves_bands_and_interactions_can_be_named(book):
    fit = glmcred.fit(
        "claims ~ bs(driver_age, df=6) + band(power, [60, 90]) + fuel * coverage + (1 | make)",
        book,
        constraints=[
            "decreasing(driver_age)",
            "driver_age[20] <= 1.2 * driver_age[40]",
            "power[100] / band(power,[60,90])[[60, 90)] == 1.5",
            "fuel[Petrol]:coverage[Partial] == 2",
        ],
        **POISSON,
    )
    quote = book.iloc[0].to_dict()
    curve = fit.predict(quote | {"driver_age": np.arange(20, 80)})
    assert np.diff(curve).max() < 1e-9
    assert curve[0] / curve[20] == pytest.approx(1.2)
    assert np.divide(*fit.predict(quote | {"power": [100, 70]})) == pytest.approx(1.5)
    assert fit.levels("fuel:coverage").relativity["Petrol", "Partial"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            ["area[Town] >= 1.2", "bm <= 2", "area[Rural] <= 1", "area[Town] <= area[Rural]"],
            r"conflict: 'area\[Town\] >= 1.2' and 'area\[Rural\] <= 1' and 'area\[Town\] <= area",
        ),
        (["area[City] == 1.1"], "base level"),
        (["area[Twon] <= 1"], "Did you mean 'Town'"),
        (["aera[Town] <= 1"], "Did you mean 'area'"),
        (["area[Town] + area[Rural] <= 2"], "not linear on the log scale"),
        (["make[Aldora] <= 1"], "multi-level"),
        (["area[Town] >= 0"], "above zero"),
    ],
)
def test_errors_name_the_cause(texts, message, book):
    with pytest.raises(ConstraintError, match=message):
        glmcred.fit(f"claims ~ {TERMS} + (1 | make)", book, constraints=texts, **POISSON)


def test_a_prior_gives_the_posterior_mode_and_its_curvature(book):
    fit = glmcred.fit(f"claims ~ {TERMS}", book, priors={"area[Rural]": (1.2, 0.05)}, **POISSON)
    names = list(fit.params.index)
    at, loss = names.index("area[T.Rural]"), poisson_loss(book, names)

    def slope(b):
        return loss(b)[1] + np.eye(len(b))[at] * (b[at] - np.log(1.2)) / 0.05**2

    mode = optimize.root(slope, np.zeros(len(names)), tol=1e-13).x
    np.testing.assert_allclose(fit.params, mode, atol=1e-7)
    variance = np.linalg.inv(optimize.approx_fprime(mode, slope, 1e-7))[at, at]
    row = fit.priors.loc["area[Rural]"]
    assert row.posterior_sd == pytest.approx(np.sqrt(variance), rel=1e-4)
    assert row.data_weight == pytest.approx(1 - variance / 0.05**2, rel=1e-4)
    assert row.lower < row.posterior < row.upper < 1.2


def test_a_prior_on_a_gamma_fit_is_weighed_against_the_dispersion(book):
    options = {"family": "gamma", "exposure": "claims"}
    free = glmcred.fit("amount ~ bm", book, **options)
    estimate, error = free.params["bm"], free.bse["bm"]
    fit = glmcred.fit(
        "amount ~ bm", book, priors={"bm": (np.exp(estimate + error), error)}, **options
    )
    # A prior as precise as the data takes half the weight.
    assert fit.params["bm"] == pytest.approx(estimate + error / 2, abs=error / 20)
    assert fit.priors.data_weight["bm"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
def test_a_tight_prior_from_an_earlier_tariff_keeps_it_whatever_the_base(method, book, tmp_path):
    formula = f"claims ~ {TERMS} + (1 | make)"
    old = glmcred.fit(formula, book.iloc[:2000], family="poisson", exposure="exposure")
    old.tariff.save(tmp_path / "old.json")
    new = glmcred.fit(
        formula, book.iloc[2000:], priors=(tmp_path / "old.json", 1e-5), method=method, **POISSON
    )
    for term in ("fuel", "area"):
        before, after = (fit.levels(term).relativity for fit in (old, new))
        np.testing.assert_allclose(after / after.iloc[0], before / before.iloc[0], rtol=1e-4)
    even = glmcred.fit(formula, book.iloc[2000:], priors=old.tariff, method=method, **POISSON)
    assert even.priors.data_weight["bm"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "rule", [{"priors": {"area[Alps]": (1, 0.3)}}, {"constraints": ["area[Alps] >= 0.5"]}]
)
def test_a_rule_gives_a_level_with_no_claims_an_estimate(rule, book):
    data = book.assign(
        area=book.area.mask(book.index.isin(book.index[book.claims == 0][:5]), "Alps")
    )
    fit = glmcred.fit("claims ~ area", data, family="poisson", exposure="exposure", **rule)
    assert fit.converged
    assert 0.49 < fit.levels("area").relativity["Alps"] < 1


_ATOMS = [
    "area[Town]",
    "area[City]",
    "area",
    "bm",
    "bm[3]",
    "bm[nan]",
    "1",
    "0",
    "1.1",
    "1e308",
    "base_rate",
]
_SIDES = st.recursive(
    st.sampled_from(_ATOMS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["log", "exp", "increasing", "-", ""]), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*/^:<=[", "**", ">="]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.builds("{}<={}".format, _SIDES, _SIDES) | _SIDES | st.text(max_size=10))
def test_any_constraint_gives_a_fit_or_one_of_our_errors(book, text):
    with warnings.catch_warnings(), contextlib.suppress(GlmcredError):
        warnings.simplefilter("ignore", GlmcredWarning)
        fit = glmcred.fit("claims ~ area + bm", book.iloc[:200], constraints=[text], **POISSON)
        assert np.isfinite(fit.params).all()


@pytest.mark.parametrize(
    "levels",
    [
        ["BM1", "BM2", "BM9", "BM10"],
        ["EV <5", "EV 5-8", "EV 9-12", "EV >12"],
        ["0-500", "500-1,000", "1,000-2,500", "2,500+"],
        ["-10", "-2", "0.5", "3"],
    ],
)
def test_text_levels_rise_by_their_numbers(levels):
    # Isotonic regression pools the two that are out of order: 30 and 20 become 25.
    data = {"level": levels, "claims": [10, 30, 20, 40]}
    fit = glmcred.fit("claims ~ level", data, family="poisson", constraints=["increasing(level)"])
    np.testing.assert_allclose(fit.predict(data), [10, 25, 25, 40], rtol=1e-6)


def test_words_need_their_order_stated():
    data = {"size": ["Small", "Medium", "Large"], "claims": [10, 30, 20]}
    options = {"family": "poisson", "constraints": ["increasing(size)"]}
    with pytest.warns(ModelWarning, match="takes them as Large, Medium"):
        glmcred.fit("claims ~ size", data, **options)
    fit = glmcred.fit("claims ~ C(size, levels=['Small', 'Medium', 'Large'])", data, **options)
    np.testing.assert_allclose(fit.predict(data), [10, 25, 25], rtol=1e-6)


def test_a_pool_of_both_ends_has_no_place_in_the_order():
    data = {"bm": [0, 1, 2, 3], "claims": [1, 10, 20, 5], "years": [1, 10, 10, 1]}
    options = {"family": "poisson", "exposure": "years", "pool": {"bm": 5}}
    with pytest.warns(ModelWarning, match="leaves out '.other.'"):
        fit = glmcred.fit("claims ~ C(bm)", data, constraints=["increasing(bm)"], **options)
    np.testing.assert_allclose(fit.predict(data), [3, 1, 2, 3], rtol=1e-6)


def test_an_interaction_that_can_undo_the_order_is_named(book):
    with pytest.warns(ModelWarning, match="does not cover bm:fuel"):
        glmcred.fit("claims ~ bm * fuel", book, constraints=["increasing(bm)"], **POISSON)


def test_a_prior_is_not_carried_to_an_entry_that_means_something_else(book):
    old = glmcred.fit("claims ~ fuel + area * power", book, **POISSON)
    new = glmcred.fit("claims ~ fuel + area + power", book, priors=old, **POISSON)
    assert {name.split("[")[0] for name in new.priors.index} == {"fuel"}
    assert any("not carried over: area, power" in note for note in new.tariff.notes)

    data = {"zone": list("ABCD"), "claims": [90, 50, 9, 8], "exposure": [100, 50, 10, 2]}
    old = glmcred.fit("claims ~ zone", data, pool={"zone": 5}, **POISSON)
    for least, carried in [(5, ["B", "C", "(other)"]), (20, ["B"])]:
        new = glmcred.fit("claims ~ zone", data, pool={"zone": least}, priors=old, **POISSON)
        assert list(new.priors.index) == [f"zone[{level}]" for level in carried]


@pytest.mark.parametrize("option", [{"balance": True}, {"loss_ratio": 0.7}])
def test_a_constrained_base_rate_cannot_be_balanced(book, option):
    with pytest.raises(ConstraintError, match="would not hold"):
        glmcred.fit("claims ~ area", book, constraints=["base_rate == 0.1"], **option, **POISSON)
    fit = glmcred.fit("claims ~ area", book, constraints=["area[Town] == 2"], **option, **POISSON)
    assert fit.levels("area").relativity["Town"] == pytest.approx(2)


def test_a_typed_tariff_is_a_prior_only_with_a_standard_deviation(book):
    book = book.drop(columns="client")  # Fuel alone leaves much that a client's rows share.
    levels = sorted(book.fuel.unique())
    typed = glmcred.Tariff.from_tables(1, {"fuel": dict.fromkeys(levels, 1) | {levels[0]: 2}})
    with pytest.raises(ConstraintError, match=r"no standard errors.*priors=\(tariff, 0.05\)"):
        glmcred.fit("claims ~ fuel", book, priors=typed, **POISSON)
    fit = glmcred.fit("claims ~ fuel", book, priors=(typed, 1e-5), **POISSON)
    first, second = fit.predict({"fuel": levels[:2]})
    assert first / second == pytest.approx(2, rel=1e-4)
