"""Standards are textbook exercises in limited fluctuation, recomputed with the exact quantile."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmcred.credibility import full_credibility, homogeneity, limited_fluctuation
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS, published, wen


@pytest.mark.parametrize(
    ("probability", "claims"),
    [
        (0.90, [30.1, 67.6, 270.6, 1082.2, 27055.4]),
        (0.95, [42.7, 96.0, 384.1, 1536.6, 38414.6]),
        (0.99, [73.7, 165.9, 663.5, 2654.0, 66349.0]),
        (0.999, [120.3, 270.7, 1082.8, 4331.0, 108275.7]),
    ],
)
def test_the_classical_table_of_poisson_standards(probability, claims):
    tolerances = [0.3, 0.2, 0.1, 0.05, 0.01]
    found = [full_credibility(probability=probability, tolerance=k).claims for k in tolerances]
    assert_allclose(found, claims, atol=0.05)


def counts(mean, variance):
    return {"frequency_mean": mean, "frequency_variance": variance}


RISKS = counts(0.4, 0.48) | {"severity_mean": 500, "severity_variance": 750_000}


@pytest.mark.parametrize(
    ("target", "given", "unit", "expected"),
    [
        (
            "frequency",
            counts(0.1, 0.09) | {"probability": 0.95, "tolerance": 0.01},
            "claims",
            34573,
        ),
        ("severity", {"severity_cv": 1}, "claims", 1082.2),
        (
            "pure_premium",
            {"severity_mean": 0.1, "severity_variance": 0.015, "tolerance": 0.02},
            "claims",
            16909.6,
        ),
        ("pure_premium", counts(0.3, 0.36) | {"severity_cv": 1}, "claims", 2380.9),
        ("pure_premium", counts(1.5, 1.25) | {"severity_cv": 200**0.5}, "claims", 217345),
        ("pure_premium", {"sample": [0] * 6 + [253, 398, 439, 756]}, "exposure", 2279.1),
        ("frequency", {"frequency_mean": 0.5}, "exposure", 2164.4),
        ("pure_premium", RISKS, "exposure", 11363.3),
    ],
)
def test_textbook_standards(target, given, unit, expected):
    found = getattr(full_credibility(target, **given), unit)
    assert round(found, 0 if isinstance(expected, int) else 1) == expected


def test_textbook_partial_credibility():
    standard = full_credibility("pure_premium", **RISKS)
    assert_allclose(standard.z(exposure=[0, 2500, 20_000]), [0, 0.469, 1], atol=5e-4)
    assert_allclose(standard.predict(300, 200, exposure=2500), 246.9, atol=0.05)
    assert "11,363.3" in standard.summary()
    claims = 0.8**2 * full_credibility().claims
    assert round(full_credibility("pure_premium", severity_cv=1).z(claims=claims), 3) == 0.566


def test_a_sample_stands_for_its_moments():
    assert_allclose(full_credibility("severity", sample=[1, 2, 3]).claims, 1082.2 / 4, atol=0.05)
    assert_allclose(full_credibility(sample=[1, 2, 3]).claims, 1082.2 / 2, atol=0.05)


@pytest.mark.parametrize(
    ("target", "given", "message"),
    [
        ("frequency", {"probability": 90}, "between 0 and 1"),
        ("frequency", {"frequency_variance": 1}, "needs frequency_mean"),
        ("frequency", {"severity_cv": 1}, "plays no part"),
        ("severity", {}, "Give either severity_cv"),
        ("severity", {"sample": [1, 2], "severity_cv": 1}, "not both"),
    ],
)
def test_incomplete_or_conflicting_moments_are_refused(target, given, message):
    with pytest.raises(ModelError, match=message):
        full_credibility(target, **given)


def test_a_standard_in_claims_cannot_judge_exposure():
    with pytest.raises(ModelError, match="give it frequency_mean"):
        full_credibility().z(exposure=100)


def test_the_square_root_rule_on_a_table():
    table = {"g": list("aab"), "x": [10, 30, 50], "w": [10, 15, 400]}
    fit = limited_fluctuation(table, **COLUMNS, standard=100, collective=40)
    assert_allclose(fit.table[["z", "premium"]], [[0.5, 31], [1, 50]])


def test_homogeneity_matches_wen_2012():
    test = homogeneity(
        wen("wen_twelve_policies"), ratio="claim", group="policy", likelihood="binomial"
    )
    assert (round(test.statistic, 2), test.df, round(test.critical, 3)) == (32.08, 11, 19.675)
    assert "p-value" in test.summary()


def test_poisson_homogeneity_matches_scipy():
    table = published("zehnwirth").eval("x = claims / exposure")
    test = homogeneity(table, ratio="x", weight="exposure", group="group")
    expected = stats.chisquare(table.claims, table.exposure * 23 / 440)
    assert_allclose([test.statistic, test.pvalue], expected)
    with pytest.raises(DataError, match="nothing to test"):
        homogeneity(table.assign(x=0), ratio="x", group="group")
