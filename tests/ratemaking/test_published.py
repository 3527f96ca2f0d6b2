"""Published cases, with the answers recomputed from their inputs, in published.json.

`raa` and `taylor_ashe` are the triangles of Mack (1994, 1993). The rest are from Werner and Modlin,
Basic Ratemaking: chapter 5, table 6.14 and appendix A, as given in a public transcription.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from glmcred import ratemaking
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning

CASES = json.loads(Path(__file__).with_name("published.json").read_text())
close = np.testing.assert_allclose


def square(rows, *labels):
    return pd.DataFrame([row + [np.nan] * (len(rows[0]) - len(row)) for row in rows], *labels)


@pytest.mark.parametrize("name", ["raa", "taylor_ashe"])
def test_mack(name):
    case = CASES[name]
    ladder = ratemaking.chain_ladder(square(case["cumulative"]))
    close(ladder.factors, case["factors"], rtol=1e-7)
    close(ladder.table["reserve"], case["reserve"], rtol=1e-7, atol=1e-6)
    close(ladder.table["se"], case["se"], rtol=1e-7)
    close([ladder.reserve, ladder.se], [case["total_reserve"], case["total_se"]], rtol=1e-7)


def test_a_triangle_is_read_by_its_labels(tmp_path):
    case = CASES["raa"]
    frame = square(case["cumulative"], range(1981, 1991), map(str, range(12, 132, 12)))
    shuffled = frame.iloc[::-1].sort_index(axis=1).rename_axis("year")
    shuffled.rename_axis(None).to_csv(tmp_path / "raa.csv")
    for given in (shuffled, shuffled.reset_index(), tmp_path / "raa.csv", case["cumulative"]):
        close(ratemaking.chain_ladder(given).reserve, case["total_reserve"])


def test_parallelogram():
    case, on_level = CASES["on_level"], ratemaking.on_level
    changes = {"2010-07-01": 0.05, "2011-01-01": 0.1, "2012-04-01": -0.01}
    close(on_level(changes, [2011])[2011], case["cy2011_annual"], rtol=1e-5)
    close(on_level(changes, [2011], months=6), case["cy2011_six_months"])
    close(on_level(changes, [2012], policy_years=True), case["py2012"])
    by_law = on_level(changes, [2011], law_changes={"2011-07-01": -0.05})
    close(by_law, case["cy2011_with_law_change"], rtol=1e-5)


@pytest.mark.parametrize("measure", ["frequency", "severity"])
def test_trend(measure):
    case = CASES["trend"]
    for points, rate in zip(case["points"], case[f"{measure}_trend"], strict=True):
        trend = ratemaking.trend(case[measure], last=points)
        line = stats.linregress(np.arange(points) / 4, np.log(case[measure][-points:]))
        half = stats.t.ppf(0.975, points - 2) * line.stderr
        close(trend.rate, rate, rtol=1e-6)
        close(trend.interval, np.expm1([line.slope - half, line.slope + half]))


def test_a_trend_is_placed_by_its_labels_and_can_allow_for_seasons():
    close(ratemaking.trend(pd.Series([121, 100, 146.41], [2022, 2020, 2024])).rate, 0.1)
    quarters = pd.period_range("2022Q1", periods=12, freq="Q")
    values = pd.Series(1.04 ** (np.arange(12) / 4) * np.tile([1.3, 1, 0.9, 0.8], 3), quarters)
    close(ratemaking.trend(values, seasonal=True).rate, 0.04)
    with pytest.raises(ModelError, match="labels lie 1 years apart"):
        ratemaking.trend({2020: 1, 2021: 2, 2022: 3}, per_year=4)
    with pytest.raises(DataError, match="too few periods"):
        ratemaking.trend([1, 2])
    with pytest.raises(DataError, match="above zero"):
        ratemaking.trend([1, 0, 2])


QUARTERS, MONTHS = (pd.period_range("2022-01", periods=14, freq=each) for each in "QM")
YEARS = range(2009, 2014)


@pytest.mark.parametrize(
    ("labels", "per_year"),
    [
        (QUARTERS.strftime("Q%q %Y"), 4),
        (QUARTERS.strftime("%Y %q"), 4),
        (QUARTERS.year * 10 + QUARTERS.quarter, 4),
        (QUARTERS.year + QUARTERS.quarter / 10, 4),
        (QUARTERS.year + (QUARTERS.quarter - 1) / 4, 4),
        (QUARTERS.strftime("%d/%m/%Y"), 4),
        (QUARTERS.strftime("%b-%y"), 4),
        (pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter]), 4),
        (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]), 12),
        (MONTHS.year * 100 + MONTHS.month, 12),
        (MONTHS.strftime("%b %Y"), 12),
        (MONTHS, 12),
        ([f"AY{year}" for year in YEARS], 1),
        ([f"{year}-{year - 1999}" for year in YEARS], 1),
        ([f"{year}-{year - 1999}" for year in YEARS[:3]], 1),
    ],
)
def test_a_trend_reads_the_periods_as_exhibits_print_them(labels, per_year):
    newest_first = pd.Series(1.05 ** (np.arange(len(labels)) / per_year), labels).iloc[::-1]
    close(ratemaking.trend(newest_first).rate, 0.05)


def test_a_trend_says_when_its_labels_tell_no_time():
    values = {"first": 100, "second": 105, "third": 110.25}
    close(ratemaking.trend(values, per_year=1).rate, 0.05)
    with pytest.warns(DataWarning, match="taken as quarters"):
        close(ratemaking.trend(values).rate, 1.05**4 - 1)


def test_a_triangles_periods_are_put_in_order_of_time():
    rows = {"Q3 2023": [100, 150, 165], "Q4 2023": [100, 200], "Q1 2024": [120]}
    triangle = square(list(rows.values()), list(rows), [3, 6, 9]).sort_index()
    close(ratemaking.chain_ladder(triangle, last=1).table["ultimate"], [165, 220, 264])
    with pytest.raises(DataError, match="columns are dates"):
        ratemaking.chain_ladder(triangle.T)


def test_a_factor_and_a_change_are_not_mistaken_for_each_other_in_silence():
    with pytest.warns(ModelWarning, match="takes 95% off"):
        ratemaking.chain_ladder([[100, 150], [110]], tail=0.05)
    with pytest.warns(ModelWarning, match="a rise of 96%"):
        ratemaking.on_level({"2024-01-01": 0.96}, [2023])
    totals = {"year": [2023, 2024], "premium": [100, 100], "losses": [70, 42]}
    with pytest.warns(ModelWarning, match=r"development\[2024\] is 0.6"):
        ratemaking.indicate(totals, effective="2025-07-01", trend=0, development={2024: 0.6})


def test_appendix_a():
    case = CASES["appendix_a"]
    triangle = square(case["triangle_2009_to_2015"], range(2009, 2016), range(15, 64, 12))
    ladder = ratemaking.chain_ladder(triangle, average="medial")
    totals = pd.DataFrame({name: case[name] for name in ("premium", "exposure")}, case["years"])
    options = {
        "effective": "2017-01-01", "rate_changes": dict(case["changes"]), "months": 6,
        "development": ladder, "latest_premium": 115.35, "premium_trend": 0.02,
        "trend": (-0.005, 0.005), "handling": 0.143, "fixed": 0.113, "variable": 0.17,
        "profit": 0.05, "last_indication": 0.132,
    }  # fmt: skip
    need = ratemaking.indicate(totals, **options)
    close = partial(
        np.testing.assert_allclose, rtol=1e-5
    )  # The on-level factors have five decimals.
    close(ladder.factors, case["links"])
    close(need.premium_exhibit["on_level"], case["on_level"])
    close(need.premium_exhibit["trend"], case["premium_trend"])
    close(need.exhibit["development"], case["to_ultimate"])
    close(need.exhibit["trend"], case["loss_trend"])
    close(need.premium_exhibit["projected"].sum(), case["projected_premium"])
    close(need.exhibit["projected"].sum(), case["projected_loss"])
    close([need.loss_ratio, need.complement], [case["loss_ratio"], case["complement"]])
    close(need.change, case["indicated"])
    close(need.waterfall["move"].sum(), 1 + case["indicated"])

    # A quarter of the standard earns half the weight, by the square-root rule.
    thin = ratemaking.indicate(totals.assign(claims=50), standard=1000, **options)
    close(thin.change, (case["indicated"] + case["complement"]) / 2, atol=1e-8)


ROWS = [[100, 150, 165], [200, 300], [50]]


def test_picked_factors_a_tail_and_the_steadier_methods_by_hand():
    close(
        ratemaking.chain_ladder(ROWS, factors={1: 2}, tail=1.05).table["ultimate"],
        [173.25, 346.5, 115.5],
    )
    premium = [300, 500, 400]
    prior = ratemaking.chain_ladder(
        ROWS, method="bornhuetter_ferguson", premium=premium, loss_ratio=0.6
    )
    close(prior.table["reserve"], [0, 300 * (1 - 1 / 1.1), 240 * (1 - 1 / 1.65)])
    # With two periods Cape Cod has no trend: its ratio is the losses over the premium used up.
    cod = ratemaking.chain_ladder([[100, 200], [50]], method="cape_cod", premium=[400, 400])
    close(cod.reserve, 250 / (400 + 200) * 400 * 0.5)
    halving = np.cumprod([100, 1.4, 1.2, 1.1])
    decayed = ratemaking.chain_ladder([halving[: 4 - at] for at in range(4)], tail="estimate")
    close(decayed.tail, np.prod(1 + 0.05 * 0.5 ** np.arange(60)))


def test_cape_cod_keeps_the_trend():
    ultimates = 100 * 1.1 ** np.arange(4)
    rows = [size * np.array([0.2, 0.6, 0.9, 1])[: 4 - at] for at, size in enumerate(ultimates)]
    close(ratemaking.chain_ladder(rows, method="cape_cod", premium=1).table["ultimate"], ultimates)


def test_falling_amounts_and_a_period_with_no_claims():
    ladder = ratemaking.chain_ladder([[100, 90, 90], [0, 0], [200]])
    close(ladder.table["ultimate"], [90, 0, 180])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, np.nan, 3], [1, 2], [1]], "gap for 0 at age 2"),
        ([[1, 2, 3], [1, 2, 0], [1, 0, 0]], "Leave the future empty"),
        ([[1, 2]], "too few periods"),
        ([[0, 5], [3]], "no factor from age 1"),
        ([[1, 2], [np.nan]], "Write 0"),
    ],
)
def test_a_triangle_that_cannot_be_developed_says_why(rows, message):
    with pytest.raises(DataError, match=message):
        ratemaking.chain_ladder(rows)


AMOUNTS = "2021,100,150,200\n2022,110,160,\n2023,120,,\n"


@pytest.mark.parametrize("header", ["year,6,12,24", ",1,2,3", "Paid,,,\n,,,\nyear,12,24,36"])
def test_a_triangles_file_may_have_any_ages(header, tmp_path):
    (tmp_path / "paid.csv").write_text(f"{header}\n{AMOUNTS}")
    ladder = ratemaking.chain_ladder(tmp_path / "paid.csv")
    close(ladder.table["ultimate"], [200, 160 * 200 / 150, 120 * 310 / 210 * 200 / 150])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AMOUNTS, "under a row of the ages"),
        ("year,12,24\n" + AMOUNTS, "under a row of the ages"),
        ("year,premium,12,24\n" + AMOUNTS, "'premium' is no age"),
        ("year,2021,2022\n2021,100,150\n2022,,110\n", "columns are dates"),
        ("year,c,b\n2021,100,150\n2022,,110\n", "youngest age comes first"),
    ],
)
def test_a_file_in_another_layout_is_not_taken_for_a_triangle(text, message, tmp_path):
    (tmp_path / "paid.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        ratemaking.chain_ladder(tmp_path / "paid.csv")


def test_a_ragged_triangle_is_developed_from_each_last_amount():
    with pytest.warns(DataWarning, match="ragged"):
        ladder = ratemaking.chain_ladder([[100, 150, 165], [200], [50, 75], [10]])
    close(ladder.table["ultimate"], [165, 330, 82.5, 16.5])
