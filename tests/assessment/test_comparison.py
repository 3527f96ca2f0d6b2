import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ConvergenceWarning, DataError, DataWarning, ModelError, ModelWarning
from glmcred.methods.iterative import Iterative

BOOK = glmcred.simulate(4_000, seed=1, makes=10, models=150, frequency=0.5).data
BOOK = BOOK.astype({"coverage": str}).assign(fold=BOOK["client"] % 3)
FORMULA = "claims ~ coverage + bm + (1 | make/model)"
POISSON = {"family": "poisson", "exposure": "exposure"}


def compare(formula=FORMULA, data=BOOK, **options):
    defaults = {"folds": 2, "methods": ["pooled", "iterative"]}
    return glmcred.compare(formula, data, **POISSON | defaults | options)


def by_statsmodels(training, testing):
    """The pooled model's rates."""
    family = sm.families.Poisson()
    model = smf.glm(
        "claims ~ coverage + bm", training, family=family, exposure=training["exposure"]
    )
    return model.fit().predict(testing)


def deviances(rates, response="claims", family=None):
    family = family or sm.families.Poisson()
    observed, volume = BOOK[response] / BOOK["exposure"], BOOK["exposure"]
    return family.resid_dev(observed, rates, var_weights=volume) ** 2


@pytest.fixture(scope="module")
def whole():
    return compare(folds="fold", fold_by="client", methods=None)


def test_held_out_prices_are_those_of_separate_fits(whole):
    assert list(whole.table.index) == ["pooled", "fixed", "two_stage", "iterative", "laplace"]
    for fold, testing in BOOK.groupby("fold"):
        training, found = BOOK.drop(testing.index), whole.predictions.loc[testing.index]
        np.testing.assert_allclose(found["pooled"], by_statsmodels(training, testing), rtol=1e-6)
        alone = glmcred.fit(FORMULA, training, method="laplace", **POISSON)
        np.testing.assert_allclose(found["laplace"], alone.predict(testing))
        total = deviances(whole.predictions["fixed"])[testing.index].sum()
        assert whole.by_fold.loc[str(fold), "fixed"] == pytest.approx(total)


def test_figures_match_statsmodels(whole):
    losses = whole.predictions.apply(deviances)
    np.testing.assert_allclose(whole.table["cv_deviance"], losses.sum())
    np.testing.assert_allclose(
        whole.table["difference"], losses.sum() - losses.sum().min(), atol=1e-8
    )
    expected = whole.predictions.T @ BOOK["exposure"]
    np.testing.assert_allclose(whole.table["actual_over_expected"], BOOK["claims"].sum() / expected)
    by_client = (losses["fixed"] - losses["pooled"]).groupby(BOOK["client"]).sum()
    error = sm.OLS(by_client, np.ones(len(by_client))).fit().bse.iloc[0] * len(by_client)
    assert whole.differences.loc[("fixed", "pooled"), "se"] == pytest.approx(error)


def test_thin_and_thick_levels(whole):
    segments = whole.segments.loc["make:model"]
    volume = BOOK.groupby(["make", "model"], observed=True)["exposure"].transform("sum")
    thin = volume < segments["threshold"].iloc[0] - 1e-6
    assert 0.4 < np.average(thin, weights=BOOK["exposure"]) <= 0.5
    losses = whole.predictions.apply(deviances)
    np.testing.assert_allclose(segments.loc["thin", "cv_deviance"], losses[thin].sum())
    np.testing.assert_allclose(segments.loc["thick", "cv_deviance"], losses[~thin].sum())


def test_movement_of_relativities_and_prices(whole):
    for method, fit in whole.fits.items():
        moved = whole.relativities[method]
        assert moved["bm", "per unit of bm"] == pytest.approx(np.exp(fit.params["bm"]))
        np.testing.assert_allclose(moved["coverage"], fit.levels("coverage")["relativity"])
    change = whole.fits["iterative"].predict(BOOK) / by_statsmodels(BOOK, BOOK) - 1
    row, volume = whole.prices.loc["iterative"], BOOK["exposure"]
    assert row["mean_change"] == pytest.approx(np.average(change.abs(), weights=volume))
    assert row["up_10"] == pytest.approx(np.average(change > 0.1, weights=volume))
    assert np.average(change < row["p95"], weights=volume) == pytest.approx(0.95, abs=0.005)


def test_conclusion_and_summary(whole):
    assert (whole.verdict, whole.factors) == ("random", ["make/model"])
    assert whole.conclusion.startswith("Treat make/model as random")
    gap = whole.differences.loc[("pooled", whole.recommended), "difference"]
    assert f"{gap:,.1f} lower than with it left out" in whole.conclusion
    text = " ".join(whole.summary().split())
    assert "no claims in training is priced as its parent" in text
    assert "clustered by client" in text


def test_a_factor_of_noise_is_within_noise():
    data = BOOK.assign(colour=np.random.default_rng(0).integers(0, 40, len(BOOK)))
    result = compare("claims ~ bm + (1 | colour)", data)
    assert result.verdict == "left out"
    assert "within noise" in result.conclusion.split("\n\n")[0]


def test_a_gain_of_one_standard_error_is_taken_and_called_noise():
    # Two alike folds, in each of which the two levels have 200 rows, and 110 and 90 claims.
    claims = np.tile(np.concatenate([np.arange(200) < 110, np.arange(200) < 90]), 2) * 1
    data = {"claims": claims, "exposure": 1, "level": np.arange(800) // 200 % 2}
    result = compare("claims ~ (1 | level)", data, folds=np.arange(800) // 400, variance="reml")
    gain, error, clear = result.differences.loc[("pooled", "iterative")]
    assert error < gain < 2 * error and not clear
    assert result.verdict == "random"
    assert "though the gain over leaving it out is within noise" in result.conclusion


def test_fixed_wins_where_shrinkage_is_wrong():
    # One wild level swamps the within variance, so the iteration gives the rest no credibility.
    rng = np.random.default_rng(0)
    level = np.arange(2_000) % 10
    rate = np.exp(np.linspace(-1, 1, 10))[level]
    data = {"claims": rng.poisson(rate), "exposure": np.ones(2_000), "level": level}
    data["claims"][:20:10], data["exposure"][:20:10] = 1, 1e-9
    folds = np.arange(2_000) // 10 % 2
    result = compare(
        "claims ~ (1 | level)",
        data,
        folds=folds,
        methods=["pooled", "fixed", "iterative"],
        variance="reml",
    )
    assert result.verdict == "fixed"
    assert result.conclusion.startswith("Treat level as fixed.")


def test_random_folds_are_seeded_and_keep_groups_together():
    first, again, other = (
        compare(fold_by="client", seed=seed, methods="pooled") for seed in (4, 4, 5)
    )
    pd.testing.assert_frame_equal(first.predictions, again.predictions)
    assert not first.predictions.equals(other.predictions)
    assert (
        pd.Series(first._cross_validation.folds.codes).groupby(BOOK["client"]).nunique().max() == 1
    )


@pytest.mark.parametrize(
    "spell", [int, lambda year: f"2024-{year - 2013}", lambda y: pd.Timestamp(y, 1, 1)]
)
def test_time_trains_on_the_past_alone(spell):
    result = compare(data=BOOK.assign(when=BOOK["year"].map(spell)), time="when", folds=5)
    rates, year = result.predictions["pooled"], BOOK["year"]
    assert rates[year == 2022].isna().all()
    for now in (2023, 2024):
        expected = by_statsmodels(BOOK[year < now], BOOK[year == now])
        np.testing.assert_allclose(rates[year == now], expected, rtol=1e-6)
    assert result.table.loc["pooled", "cv_deviance"] == pytest.approx(deviances(rates).sum())


def test_dates_are_cut_into_periods():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(BOOK.index % 100, "D")
    result = compare(data=BOOK.assign(day=days), time="day", folds=3, methods="pooled")
    assert list(result.by_fold.index[::2]) == [
        "2024-01-26 to 2024-02-19",
        "2024-03-16 to 2024-04-09",
    ]


def test_ordinary_levels_that_a_fold_cannot_price():
    data = BOOK.copy()
    claimed, clean = data[data["claims"] > 0], data[data["claims"] == 0]
    new, once = claimed.index[claimed["fold"] == 0][:2]
    data.loc[new, "coverage"] = "New"
    data.loc[[once, clean.index[clean["fold"] == 1][0]], "coverage"] = "Rare"
    result = compare(data=data, folds="fold")
    training = data[data["fold"] != 0]
    base = by_statsmodels(training, data.loc[[new]].assign(coverage="Liability"))
    assert result.predictions.loc[new, "pooled"] == pytest.approx(base[new])
    mean = training["claims"].sum() / training["exposure"].sum()
    np.testing.assert_allclose(result.predictions.loc[once], mean)
    assert sum(note.endswith(": 1 held-out row.") for note in result.notes) == 2
    assert result.table["converged"].all()


def test_an_iteration_that_stops_early_is_not_converged_beside_a_claimless_level():
    data = BOOK.copy()
    data.loc[data.index[data["claims"] == 0][:3], "coverage"] = "Rare"
    with pytest.warns(ConvergenceWarning, match="iterative"):
        result = compare(data=data, folds="fold", max_iter=2)
    assert not result.table.loc["iterative", "converged"]
    assert "Not converged" in result.conclusion


def test_unusable_rows_are_dropped_once():
    data = BOOK.astype({"bm": float}).set_axis(BOOK.index + 100)
    data.loc[105, "bm"], data.loc[106, ["claims", "exposure"]] = np.nan, 0
    with pytest.raises(DataError, match="row 105"):
        compare(data=data)
    with pytest.warns(DataWarning, match="row 105") as caught:
        result = compare(data=data, folds=data["fold"].to_numpy(), invalid="drop")
    assert (len(caught), result.nobs) == (1, len(BOOK) - 2)
    assert result.predictions.loc[[105, 106]].isna().all(axis=None)
    clean = compare(data=data.drop([105, 106]), folds="fold")
    np.testing.assert_allclose(result.table["cv_deviance"], clean.table["cv_deviance"])
    assert "Left out for no exposure and no response: 1 row." in result.notes


def test_methods_that_do_not_apply_say_why():
    result = glmcred.compare("I(claims > 0) ~ bm + (1 | make)", BOOK, family="binomial", folds=2)
    assert list(result.table["cv_deviance"].dropna().index) == ["pooled", "fixed", "laplace"]
    assert "binomial family" in result.table.loc["iterative", "status"]
    assert "iterative: Does not apply" in result.conclusion
    slopes = compare("claims ~ bm + (1 + bm | make)", methods=None)
    assert list(slopes.fits) == ["pooled", "laplace"]
    assert slopes.mundlak.empty
    gaussian = compare(family="gaussian", methods=["iterative", "laplace"])
    assert gaussian.fits["laplace"].method == "lmm"
    assert not gaussian.differences["clear"].any()


def test_a_method_that_fails_in_one_fold_is_reported(monkeypatch):
    estimate = Iterative.estimate

    def failing(method, problem):
        if len(problem.portfolio.table) < len(BOOK):
            raise ModelError("Singular.")
        return estimate(method, problem)

    monkeypatch.setattr(Iterative, "estimate", failing)
    with pytest.warns(ModelWarning, match="iterative failed"):
        result = compare()
    assert result.table.loc["iterative", "status"] == "Failed. With fold 1 held out: Singular."
    assert "no contest" in result.conclusion
    with pytest.raises(ModelError, match="Singular"):
        compare(methods="iterative")


def test_options_reach_every_fold_and_scoring_is_uncapped():
    formula = "amount ~ coverage + (1 | make)"
    options = {"family": "tweedie", "cap": 4_000, "balance": True, "variance": "moments"}
    options |= {"merge": {"coverage": {"Partial": "Liability"}}, "exposure": "exposure"}
    result = compare(formula, folds="fold", methods=["iterative", "laplace"], **options)
    held = BOOK["fold"] == 1
    alone = glmcred.fit(formula, BOOK[~held], **options)
    np.testing.assert_allclose(result.predictions["iterative"][held], alone.predict(BOOK[held]))
    power = round(result.fits["iterative"].family.power, 4)
    assert result.loss == f"Tweedie deviance (power {power})"
    losses = result.predictions.apply(
        deviances, args=("amount", sm.families.Tweedie(var_power=power))
    )
    np.testing.assert_allclose(result.table["cv_deviance"], losses.sum())


class TestNamedFits:
    @pytest.fixture
    def fits(self):
        return (
            glmcred.fit("claims ~ coverage + bm", BOOK, **POISSON),
            glmcred.fit("amount ~ log(power)", BOOK, family="gamma", exposure="claims"),
            glmcred.fit("amount ~ 1", BOOK, family="zaig", exposure="exposure"),
        )

    def test_a_pair_is_refitted_and_multiplied(self, fits):
        result = glmcred.compare({"flat": fits[2], "<b>pair": fits[:2]}, BOOK, folds="fold")
        training, testing = BOOK[BOOK["fold"] != 2], BOOK[BOOK["fold"] == 2]
        family = sm.families.Gamma(sm.families.links.Log())
        claims = training[training["claims"] > 0]
        cost = smf.glm(
            "I(amount / claims) ~ np.log(power)",
            claims,
            family=family,
            var_weights=claims["claims"],
        )
        expected = by_statsmodels(training, testing) * cost.fit().predict(testing)
        np.testing.assert_allclose(
            result.predictions.loc[testing.index, "<b>pair"], expected, rtol=1e-5
        )
        losses = result.predictions.apply(
            deviances, args=("amount", sm.families.Tweedie(var_power=1.5))
        )
        np.testing.assert_allclose(result.table["cv_deviance"], losses.sum())
        assert (result.best, result.verdict) == ("<b>pair", None)
        assert result.segments.empty and result.mundlak.empty
        assert "<b>" not in result._repr_html_() and "&lt;b&gt;pair" in result._repr_html_()

    def test_a_row_that_one_fit_drops_is_dropped_for_all(self, fits):
        data = BOOK.astype({"power": float})
        clean, claimed = data.index[data["claims"] == 0], data.index[data["claims"] > 0]
        data.loc[clean[0], "power"], data.loc[clean[1], "amount"] = np.nan, 10.0
        data.loc[claimed[0], "amount"] = 0.0
        cost = glmcred.fit(
            "amount ~ log(power)", BOOK, family="gamma", exposure="claims", invalid="drop"
        )
        with pytest.warns(DataWarning):
            result = glmcred.compare({"pair": (fits[0], cost), "flat": fits[2]}, data, folds=2)
        assert set(data.index[result.predictions["flat"].isna()]) == {*clean[:2], claimed[0]}
        with pytest.raises(DataError, match="severity of 'pair'"):
            glmcred.compare({"pair": fits[:2]}, data)

    def test_what_cannot_be_compared(self, fits):
        for given, words in [
            ({"a": fits[0], "b": fits[2]}, "differ in response or exposure"),
            ({"a": (fits[1], fits[0])}, r"must be \(frequency, severity\)"),
            ({"a": fits[0].tariff}, "cannot be refitted"),
            ({}, "no fits"),
        ]:
            with pytest.raises(ModelError, match=words):
                glmcred.compare(given, BOOK)
        with pytest.raises(ModelError, match="leave out family"):
            glmcred.compare({"a": fits[0]}, BOOK, family="poisson")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"formula": "claims ~ bm"}, ModelError, "no random term"),
        ({"method": "fixed"}, ModelError, "Did you mean 'methods'"),
        ({"methods": ["lapalce"]}, ModelError, "Did you mean 'laplace'"),
        ({"methods": []}, ModelError, "methods is empty"),
        ({"folds": 1}, ModelError, "folds is 1"),
        ({"folds": 2.5}, ModelError, "folds is 2.5"),
        ({"folds": [0, 1]}, DataError, "2 values"),
        ({"folds": np.zeros(len(BOOK))}, ModelError, "1 label"),
        ({"folds": np.where(BOOK.index == 7, np.nan, BOOK["fold"])}, DataError, "row 7"),
        ({"folds": "fold", "time": "year"}, ModelError, "not both"),
        ({"folds": 5, "fold_by": "fuel"}, ModelError, "there are 3"),
        ({"time": "fuel"}, DataError, "place in time is unclear"),
        ({"seed": None}, ModelError, "seed is None"),
        ({"loss": "gamma"}, DataError, "no Gamma deviance"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        compare(**options)


def test_benchmark_finds_the_known_truth(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fixed_vs_random.py", "--quick"])
    runpy.run_path(Path(__file__).parents[2] / "benchmarks/fixed_vs_random.py", run_name="__main__")
    head, _, *rows = (
        line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()
    )
    errors = pd.DataFrame(rows, columns=head).set_index("scenario").iloc[:, :4].astype(float)
    thin, thick = errors.loc["thin levels"], errors.loc["thick levels"]
    assert thin["iterative"] < thin["pooled"] < thin["fixed"]
    assert thick["fixed"] == pytest.approx(thick["iterative"], rel=0.1)


def test_belgian_portfolio(shared_data):
    """The totals are the reference figures that the comparison was specified against."""
    data = pd.read_csv(shared_data / "be_motor.csv.gz")
    terms = "coverage + sex + fuel + use + bm + driver_age + power + (1 | district/postcode)"
    result = compare(
        f"claims ~ {terms}",
        data,
        folds=np.arange(len(data)) % 5,
        variance="reml",
        methods=["pooled", "iterative"],
    )
    assert result.table.loc["pooled", "cv_deviance"] == pytest.approx(87_320.4, abs=0.05)
    assert result.table.loc["iterative", "cv_deviance"] == pytest.approx(86_811, abs=0.5)
    assert result.verdict == "random"


def test_the_margin_of_a_loss_ratio_is_not_scored_as_error():
    loaded, balanced = compare(loss_ratio=0.5), compare(balance=True)
    np.testing.assert_allclose(loaded.predictions, balanced.predictions, rtol=1e-10)
    total = loaded.tariffs["iterative"].predict(BOOK, total=True).sum()
    assert total == pytest.approx(2 * BOOK["claims"].sum())
    assert any("priced at cost" in note for note in loaded.notes)


@pytest.mark.filterwarnings("ignore::glmcred.errors.ModelWarning")
@pytest.mark.parametrize(
    ("family", "size", "spread"),
    [
        ("poisson", 0.3, 0.3),
        ("poisson", 1, 0),
        ("negative_binomial", 1, 0.3),
        ("gamma", 1e6, 1),
        ("zip", 2, 0.3),
    ],
)
def test_a_crossed_fold_has_the_prices_of_a_whole_fit_to_its_rows(family, size, spread):
    rng = np.random.default_rng(2)
    make, model, area = (rng.integers(count, size=4_000) for count in (12, 5, 40))
    effects = rng.normal(size=(12, 5))[make, model] + rng.normal(size=12)[make]
    rate = np.exp(spread * (effects + rng.normal(size=40)[area]))
    rate *= rng.gamma(3, 1 / 3, 4_000) if family == "negative_binomial" else 1
    total = rng.gamma(size, rate) if family == "gamma" else rng.poisson(size * rate)
    total *= rng.random(4_000) < 0.7 if family == "zip" else 1
    columns = {"make": make, "model": model, "area": area, "total": total, "size": size}
    book = pd.DataFrame(columns | {"fold": np.arange(4_000) % 2})
    formula = "total ~ (1 | make/model) + (1 | area)"
    options = {"family": family, "exposure": "size"}
    result = glmcred.compare(formula, book, folds="fold", methods=["fixed", "laplace"], **options)
    held = book["fold"] == 1
    for method in ("fixed", "laplace"):
        alone = glmcred.fit(formula, book[~held], method=method, **options).predict(book[held])
        np.testing.assert_allclose(result.predictions[method][held], alone, rtol=2e-3)
