import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import glmcred
from glmcred.assessment import actual_vs_expected, deviance, double_lift, gini, lift, lorenz
from glmcred.errors import DataError, DataWarning, ModelError

BOOK = glmcred.simulate(4_000, seed=2, frequency=0.4).data
TRAIN, TEST = BOOK.iloc[:3_000], BOOK.iloc[3_000:]
POISSON = {"family": "poisson", "exposure": "exposure"}


@pytest.fixture(scope="module")
def fit():
    return glmcred.fit("claims ~ bm + log(power) + (1 | make)", TRAIN, **POISSON)


@pytest.fixture(scope="module")
def coarse():
    """Three rates, so nearly every row is tied."""
    return glmcred.fit("claims ~ coverage", TRAIN, **POISSON)


def test_actual_vs_expected_matches_pandas(fit):
    table = actual_vs_expected(fit.tariff, TEST, "area")
    rows = TEST.assign(expected=fit.predict(TEST, total=True))
    sums = rows.groupby("area", observed=True)[["exposure", "claims", "expected"]].sum()
    np.testing.assert_allclose(table.loc[sums.index, ["volume", "actual", "expected"]], sums)
    # A ratio of sums is a weighted mean, whose robust error statsmodels gives.
    city = rows[rows["area"] == "City"]
    ratio = sm.WLS(city["claims"] / city["expected"], np.ones(len(city)), city["expected"])
    found = ratio.fit(cov_type="HC1")
    assert table.loc["City", "actual_over_expected"] == pytest.approx(found.params.iloc[0])
    assert table.loc["City", "se"] == pytest.approx(found.bse.iloc[0])


def test_numbers_are_banded_and_missing_values_shown(fit):
    data = TEST.assign(age=TEST["driver_age"].mask(TEST["client"] % 7 == 0))
    table = actual_vs_expected(fit, data, "age", bands=[30, 50])
    age = data["age"]
    counts = [(age < 30).sum(), age.between(30, 49).sum(), (age >= 50).sum(), age.isna().sum()]
    assert table["rows"].to_dict() == dict(
        zip(["<30", "[30, 50)", ">=50", "(missing)"], counts, strict=True)
    )
    assert len(actual_vs_expected(fit, TEST, "power")) == 10
    assert len(actual_vs_expected(fit, TEST, "power", bands=4)) == 4
    assert list(actual_vs_expected(fit, TEST, "year").index) == ["2022", "2023", "2024"]


def test_lift_has_equal_volumes_and_keeps_ties_together(fit, coarse):
    table = lift(fit, TEST, bands=5)
    np.testing.assert_allclose(table["volume"], TEST["exposure"].sum() / 5, rtol=0.02)
    assert table["expected_rate"].is_monotonic_increasing
    assert np.average(table["lift"], weights=table["volume"]) == pytest.approx(1)
    np.testing.assert_allclose(lift(coarse, TEST)["expected_rate"], np.unique(coarse.predict(TEST)))


@pytest.mark.parametrize("name", ["fit", "coarse"])
def test_gini_matches_its_definition_by_pairs(name, request):
    model = request.getfixturevalue(name)
    rate, volume, claims = model.predict(TEST), TEST["exposure"], TEST["claims"]
    # P(a claim's rate is above a unit of volume's) − P(below), in which ties count for nothing.
    pairs = claims @ np.sign(rate[:, None] - rate) @ volume / claims.sum() / volume.sum()
    assert gini(model, TEST) == pytest.approx(pairs)
    assert gini(model, TEST.sort_values("claims")) == pytest.approx(pairs)


def test_lorenz_by_hand():
    data = {"y": [1, 0, 3, 4], "e": [1, 3, 2, 2], "a": ["low", "low", "high", "high"]}
    fit = glmcred.fit("y ~ a", data, family="poisson", exposure="e")
    np.testing.assert_allclose(lorenz(fit, data), [[0, 0], [0.5, 0.125], [1, 1]])
    assert gini(fit, data) == pytest.approx(0.375)
    # Against premiums of 1, 3, 6, 6 the price ratios are 1/4 and 7/12.
    priced = data | {"premium": [1, 3, 6, 6]}
    np.testing.assert_allclose(
        lorenz(fit, priced, current="premium"), [[0, 0], [0.25, 0.125], [1, 1]]
    )


def test_double_lift_ignores_loadings(fit, coarse):
    data = TEST.assign(charged=1.4 * coarse.predict(TEST, total=True))
    by_column, by_tariff = double_lift(fit, data, "charged"), double_lift(fit, data, coarse)
    pd.testing.assert_frame_equal(
        by_column.drop(columns="current"), by_tariff.drop(columns="current")
    )
    assert by_column["ratio"].is_monotonic_increasing
    assert by_column["current"].sum() == pytest.approx(data["charged"].sum())
    # A tariff agrees with its own loaded premium everywhere, whatever the rounding.
    assert len(double_lift(coarse, data, "charged")) == 1
    assert gini(coarse, data, current="charged") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("response", "options", "loss", "oracle"),
    [
        ("claims", POISSON, None, sm.families.Poisson()),
        ("claims", {**POISSON, "family": "negative_binomial"}, None, sm.families.Poisson()),
        ("claims", POISSON, "gaussian", sm.families.Gaussian()),
        ("amount", {"family": "gamma", "exposure": "claims"}, None, sm.families.Gamma()),
        ("amount", {"family": "lognormal", "exposure": "claims"}, None, sm.families.Gamma()),
        ("amount", {"family": "gamma", "exposure": "claims"}, 3, sm.families.InverseGaussian()),
        ("amount", {**POISSON, "family": "zaig"}, None, sm.families.Tweedie(var_power=1.5)),
        (
            "amount",
            {**POISSON, "family": "tweedie", "power": 1.3, "cap": 5_000},
            None,
            sm.families.Tweedie(var_power=1.3),
        ),
    ],
)
def test_deviance_matches_statsmodels(response, options, loss, oracle):
    fit = glmcred.fit(f"{response} ~ coverage", TRAIN, **options)
    rows = TEST[TEST[options["exposure"]] > 0]
    volume = rows[options["exposure"]]
    expected = oracle.deviance(rows[response] / volume, fit.predict(rows), var_weights=volume)
    assert deviance(fit, TEST, loss=loss) == pytest.approx(expected)


def test_unusable_rows_are_refused_or_reported(fit, coarse):
    data = TEST.astype({"bm": float, "coverage": str})
    data.loc[3_001, "bm"] = data.loc[3_002, "claims"] = np.nan
    with pytest.raises(DataError, match="'claims' is missing"):
        deviance(fit, data)
    with pytest.warns(DataWarning, match="row 300[12]") as caught:
        found = deviance(fit, data, invalid="drop")
    assert len(caught) == 2
    assert found == pytest.approx(deviance(fit, TEST.drop([3_001, 3_002])))
    with pytest.raises(DataError, match="has not seen"):
        lift(coarse, TEST.assign(coverage="Theft"))
    assert len(lift(coarse, TEST.assign(coverage="Theft"), unseen="base")) == 1


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda fit: lift(fit, TEST, bands=0), ModelError, "bands is 0"),
        (lambda fit: lift("fit", TEST), ModelError, "fit or a tariff"),
        (lambda fit: actual_vs_expected(fit, TEST, "aera"), DataError, "Did you mean 'area'"),
        (lambda fit: actual_vs_expected(fit, TEST, "bm", bands=[5, 2]), ModelError, "rising"),
        (lambda fit: double_lift(fit, TEST.assign(premium=0), "premium"), DataError, "above zero"),
        (lambda fit: gini(fit, TEST.assign(claims=0)), DataError, "no Lorenz curve"),
        (lambda fit: deviance(fit, TEST, loss="gamma"), DataError, "zero or negative"),
        (lambda fit: deviance(fit, TEST, loss=2.5), ModelError, "loss is 2.5"),
    ],
)
def test_bad_input(fit, call, error, words):
    with pytest.raises(error, match=words):
        call(fit)


def test_sums_accept_a_recovery():
    """Two claims in each class, and one of them turns into a recovery of 20."""
    data = pd.DataFrame({"kind": [*"aabb"], "amount": [100.0, 50, 300, 80]})
    severity = glmcred.fit("amount ~ kind", data, family="gamma")
    later = data.assign(amount=[100.0, -20, 300, 80])
    assert actual_vs_expected(severity, later, "kind")["actual"].tolist() == [80, 380]
    assert lift(severity, later)["actual"].tolist() == [80, 380]
    assert gini(severity, later) == pytest.approx(1 / 2 - 80 / 460)
    assert glmcred.assessment.one_way("amount ~ kind", later).predict(later) == pytest.approx(
        [40, 40, 190, 190]
    )
    with pytest.raises(DataError, match="gamma family excludes"):
        deviance(severity, later)
    with pytest.raises(DataError, match=r"negative for kind\[a\]"):
        glmcred.assessment.one_way("amount ~ kind", data.assign(amount=[10.0, -20, 300, 80]))


@pytest.mark.parametrize("offset", ["log(exposure)", "np.log(exposure)"])
def test_a_log_offset_alone_is_judged_as_the_exposure(coarse, offset):
    twin = glmcred.fit(f"claims ~ coverage + offset({offset})", TRAIN, family="poisson")
    assert gini(twin, TEST) == pytest.approx(gini(coarse, TEST))
    assert gini(twin, TEST, current="premium") == pytest.approx(
        gini(coarse, TEST, current="premium")
    )
    pd.testing.assert_frame_equal(lift(twin, TEST), lift(coarse, TEST))
    np.testing.assert_allclose(double_lift(coarse, TEST, twin)["ratio"], 1)
    assert deviance(twin, TEST) == pytest.approx(deviance(coarse, TEST))


def test_the_normalised_gini_of_a_yes_or_no_is_twice_the_area_under_the_roc_curve_less_one():
    from sklearn.metrics import roc_auc_score

    model = glmcred.fit("I(claims > 0) ~ bm + coverage", TRAIN, family="binomial")
    area = roc_auc_score(TEST["claims"] > 0, model.predict(TEST).round(12))
    assert gini(model, TEST, normalised=True) == pytest.approx(2 * area - 1)


@pytest.mark.parametrize(
    "by",
    [["area", "band(driver_age, [30])"], "area:band(driver_age, [30])", ["area", "driver_age"]],
)
def test_a_two_way_table_matches_pandas(fit, by):
    table = actual_vs_expected(fit, TEST, by, bands=[30] if by[1] == "driver_age" else None)
    ages = np.where(TEST["driver_age"] < 30, "<30", ">=30")
    sums = TEST.groupby([TEST["area"].astype(str), ages])["claims"].sum()
    assert table["actual"].to_dict() == sums.to_dict()


def test_every_function_takes_the_same_kinds_of_by(fit, coarse):
    assessment = glmcred.assessment
    for by in ("driver_age < 30", "make:model", ["area", "band(power, 3)"]):
        names = set(actual_vs_expected(fit, TEST, by).index)
        assert set(assessment.impact(coarse, fit, TEST).segments(by).index) == names
        adequacy = assessment.rate_adequacy(TEST, premium="exposure", losses="claims", by=by)
        assert set(adequacy.index) == names
