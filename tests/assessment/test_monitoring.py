"""Monitoring, on periods simulated from known rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmcred
from glmcred.assessment import monitor
from tests.report.test_html import charts, words

AREAS = {"A": 1.0, "B": 1.5, "C": 0.8, "D": 1.2}
POISSON = {"family": "poisson", "exposure": "years"}


def period(seed, rows=4_000, shares=None, drift=1.0, spoilt=1.0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "area": random.choice(list(AREAS), rows, p=shares),
            "make": random.choice([f"m{at}" for at in range(30)], rows),
            "age": random.integers(18, 80, rows),
            "years": random.uniform(0.2, 1, rows),
        }
    )
    rate = 0.3 * drift * frame["area"].map(AREAS) * np.where(frame["area"] == "C", spoilt, 1)
    frame["claims"] = random.poisson(rate * frame["years"])
    return frame.assign(amount=frame["claims"] * random.lognormal(-1.125, 1.5, rows))


def truth(response):
    makes = {f"m{at}": 1 for at in range(30)}
    return glmcred.Tariff.from_tables(
        0.3, {"area": AREAS, "make": makes}, response=response, exposure="years"
    )


@pytest.fixture(scope="module")
def fit():
    return glmcred.fit("claims ~ area + age + (1 | make)", period(0, 20_000), **POISSON)


def test_counts_have_the_exact_tails_of_scipy():
    past = {"area": [*"ABC"], "years": 1000, "claims": [100, 200, 300]}
    result = monitor(
        glmcred.fit("claims ~ area", past, **POISSON), past | {"claims": [150, 170, 290]}
    )
    assert result.overall["p_value"] == pytest.approx(2 * stats.poisson.sf(609, 600), 1e-4)
    tails = [stats.binom.sf(149, 610, 1 / 6), stats.binom.cdf(170, 610, 1 / 3)]
    np.testing.assert_allclose(result.table["p_value"][:2], 2 * np.array(tails), 1e-4)
    assert list(result.alerts.index) == [("area", "A"), ("area", "B")]


@pytest.mark.parametrize("response", ["claims", "amount"])
def test_a_drift_of_the_whole_book_seldom_raises_an_alert_for_a_level(response):
    """At a true 5%, more than 6 of 40 periods would have a chance of 0.3%."""
    tariff = truth(response)
    results = [monitor(tariff, period(seed, drift=1.6)) for seed in range(40)]
    assert sum(len(each.alerts) > 0 for each in results) <= 6
    assert sum(each.overall["p_value"] < 0.05 for each in results) >= 36


@pytest.mark.parametrize("response", ["claims", "amount"])
def test_a_level_that_has_gone_wrong_is_found(response):
    result = monitor(truth(response), period(1, 30_000, spoilt=2))
    assert result.alerts.index[0] == ("area", "C")


def test_one_large_claim_is_not_an_alert():
    later = period(2)
    later.loc[0, "amount"] = 5 * later["amount"].sum()
    assert monitor(truth("amount"), later).alerts.empty


def test_shifts_in_the_mix_and_new_levels(fit, tmp_path):
    later = period(3, shares=[0.55, 0.15, 0.15, 0.15])
    later.loc[:9, "area"], later.loc[10:29, "make"] = "<i>E", "fresh"
    later["month"] = np.arange(len(later)) % 2
    fit.tariff.with_premium(fixed=50).save(tmp_path / "tariff.json")
    result = monitor(glmcred.load(tmp_path / "tariff.json"), later, by="month")

    assert result.overall["expected"] == pytest.approx(
        fit.predict(later, True, unseen="base").sum()
    )
    then, now = (
        f.groupby("area")["years"].sum() / f["years"].sum() for f in (period(0, 20_000), later)
    )
    assert result.mix.loc["area", "moved"] == pytest.approx(
        now.sub(then, fill_value=0).abs().sum() / 2
    )
    assert result.mix["shifted"].to_dict() == {"area": True, "make": False, "age": False}
    assert result.new_levels["rows"].to_dict() == {("area", "<i>E"): 10, ("make", "fresh"): 20}
    page = result.to_html()
    assert "The mix has shifted in area (A from 25% to 5" in words(page)
    assert {"month", "area", "make", "age", "Lift"} <= set(charts(page))
    assert "<i>" not in page + result._repr_html_()


def test_a_sum_of_perils_and_a_flat_rate(fit):
    later = period(4).assign(glass=lambda f: f["claims"])
    flat = glmcred.fit("glass ~ 1", later, **POISSON).tariff
    both = monitor(fit.tariff + flat.as_peril("glass", cover="age > 0"), later)
    assert both.overall["actual"] == 2 * later["claims"].sum()
    assert set(both.mix.index) == {"area", "make", "age"}
    assert "within noise" in words(monitor(flat, later).to_html())


def test_a_margin_is_left_out_of_what_is_expected(fit):
    plain, loaded = (monitor(each, period(5)) for each in (fit, fit.tariff.scaled(1.25)))
    assert loaded.overall["expected"] == pytest.approx(plain.overall["expected"])
    assert loaded.notes == ["These margins are left out of what is expected: rate change of 1.25."]


def test_the_chart_of_the_mix_shows_a_level_that_has_vanished(fit):
    page = monitor(fit, period(6, shares=[0.4, 0.3, 0.3, 0])).to_html()
    [chart] = [svg for svg in page.split("<svg ") if "when fitted" in svg.partition("</svg>")[0]]
    assert all(f">{area}<" in chart for area in AREAS)


def test_a_product_sees_no_shift_in_the_very_rows_that_it_was_fitted_to():
    """A severity's volumes are claims, and bands that were split share theirs equally."""
    book = period(7, 20_000, spoilt=5).assign(size=lambda f: f["area"].map(AREAS))
    counts = glmcred.fit("claims ~ band(age, [20]) + (1 | make)", book, **POISSON)
    formula = "amount ~ band(age, [70]) + I(area == 'C') + size"
    costs = glmcred.fit(formula, book, family="gamma", exposure="claims")
    result = monitor(counts.tariff * costs.tariff, book)
    assert result.mix["moved"].to_dict() == {"make": pytest.approx(0, abs=1e-12)}
    assert "The mix is not compared for band(age, [20, 70])" in result.notes[-1]
