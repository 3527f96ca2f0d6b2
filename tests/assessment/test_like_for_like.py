"""Monitoring a filed tariff, on cells whose expected claims can be worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmcred
from glmcred.assessment import monitor
from glmcred.errors import DataWarning, ModelError
from tests.report.test_html import words

FREQUENCY = {"Injury": {"A": 0.1, "B": 0.3}, "Glass": {"A": 0.2, "B": 0.2}}
SEVERITY = {"Injury": {"A": 1000, "B": 2000}, "Glass": {"A": 100, "B": 100}}
TREND = {"Injury": 0.10, "Glass": 0.02}


def cells(exposure=(1000, 1000), year=2025, counts=1.0, sizes=1.0):
    """Each area in 100 rows, whose claims cost a fifth more or less in turn."""
    frame = pd.DataFrame({"area": np.repeat(["A", "B"], 100), "year": year})
    for peril in FREQUENCY:
        years = np.repeat(exposure, 100) / 100
        claims = years * frame["area"].map(FREQUENCY[peril]) * (counts if peril == "Injury" else 1)
        size = frame["area"].map(SEVERITY[peril]) * (1 + TREND[peril]) ** (year - 2025)
        size *= np.tile([0.8, 1.2], 100) * (sizes if peril == "Glass" else 1)
        frame[[f"{name}_{peril}" for name in ("exposure", "claims", "amount")]] = np.c_[
            years, claims, claims * size
        ]
    return frame


@pytest.fixture(scope="module")
def counts():
    return {
        p: glmcred.fit(f"claims_{p} ~ area", cells(), family="poisson", exposure=f"exposure_{p}")
        for p in FREQUENCY
    }


@pytest.fixture(scope="module")
def filed(counts):
    """The book's cost is (700 + 40) / 2 = 370 in 2025; it is priced at a loss ratio of 50%."""
    injury, glass = (
        counts[p].tariff
        * glmcred.fit(f"amount_{p} ~ area", cells(), family="gamma", exposure=f"claims_{p}").tariff
        for p in FREQUENCY
    )
    risk = injury.as_peril("injury") + glass.as_peril("glass")
    plan = {"loss_ratio": 0.5, "costs_at": "2025-07-02", "trend": TREND}
    return risk.with_premium(fixed=50).with_level(cells(), average=740, **plan)


def test_margins_and_inflation_are_no_difference(filed, counts):
    result = monitor(filed, cells(year=2023), frequency=counts)
    np.testing.assert_allclose(result.perils["actual_over_expected"], 1, atol=5e-4)
    assert not result.perils["alert"].any()
    cost = 350 / 1.1**2 + 20 / 1.02**2
    np.testing.assert_allclose(result.loss_ratio, [0.5, 0.5, cost / 740, cost / 740], atol=5e-4)
    page = words(result.to_html())
    assert "maximum(" not in page + words(filed.to_html()) and "against a plan of 50.0%" in page


def test_each_gap_is_put_down_to_its_peril_and_measure(filed, counts):
    perils = monitor(filed, cells(counts=2, sizes=1.3), frequency=counts).perils
    np.testing.assert_allclose(perils["actual_over_expected"], [2, 1, 2, 1, 1.3, 1.3], atol=5e-4)
    assert perils["alert"].tolist() == [True, False, True, False, True, True]
    exact = 2 * stats.poisson.sf(799, 400)
    assert np.log(perils.loc[("injury", "frequency"), "p_value"]) == pytest.approx(
        np.log(exact), 1e-3
    )


def test_a_change_of_mix_is_measured_and_allowed_for(filed, counts):
    """From half in B to three quarters: the frequency goes from 0.2 to 0.25, the cost to 475."""
    result = monitor(filed, cells((1000, 3000)), frequency=counts)
    injury = result.perils.loc["injury"]
    np.testing.assert_allclose(1 + injury["mix"], [1.25, 1900 / 1750, 475 / 350], rtol=1e-5)
    np.testing.assert_allclose(injury["actual_over_expected"], 1, atol=5e-4)
    rough = monitor(filed, cells((1000, 3000)))
    assert rough.perils.loc[("injury", "frequency"), "expected"] == pytest.approx(475 / 1750, 1e-5)
    assert any("approximate" in note for note in rough.notes)


def test_an_immature_period(filed, counts):
    young = cells().assign(amount_Injury=lambda f: 0.4 * f["amount_Injury"])
    result = monitor(filed, young, frequency=counts, developed={"Injury": 0.4})
    np.testing.assert_allclose(result.perils["actual_over_expected"], 1, atol=5e-4)
    assert result.loss_ratio["actual"] == pytest.approx(0.5, abs=5e-4)


def test_a_period_without_a_date_is_not_passed_off_as_trended(filed):
    undated = cells(year=2023).drop(columns="year")
    with pytest.warns(DataWarning, match="stays at the costs of 2025-07-02.*give costs_at"):
        monitor(filed, undated)
    ratio = monitor(filed, undated, costs_at="2023-07-02").overall["actual_over_expected"]
    assert ratio == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"developed": 80}, "must be a share"),
        ({"reported": {"Injry": 0.9}}, "no peril of the tariff"),
    ],
)
def test_bad_options_are_named(filed, options, message):
    with pytest.raises(ModelError, match=message):
        monitor(filed, cells(), **options)
