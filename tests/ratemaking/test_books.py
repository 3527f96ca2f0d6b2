"""Development and the indication, on books that are built so that the answer is known exactly."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import glmcred
from glmcred.cli import main
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning
from glmcred.ratemaking import indicate

close = np.testing.assert_allclose
YEARS, SIZE = (2021, 2022, 2023, 2024), 400
COLUMNS = {
    "key": "policy", "start": "start", "end": "end", "premium": "premium", "date": "date",
    "claim": "claim", "amount": "paid", "peril": "peril", "period": "year",
}  # fmt: skip
BOOKED = COLUMNS | {"booked": "booked", "valuation": "2024-12-31", "development": "estimate"}
RISES = {"glass": 0.02, "injury": 0.1}
PLAN = {"effective": "2025-01-01", "fixed": 0.1, "variable": 0.2, "standard": 0}


def extracts(months=(3, 9)):
    """Each year has 40 glass claims of 100, paid at once, and 40 injuries of 1,000, as in 2021.

    A quarter of the injuries are reported a year late. Each is paid in halves, a year apart.
    """
    policies = pd.DataFrame(
        [(p, f"{y}-01-01", f"{y}-12-31", 200.0, "AB"[p % 2]) for y in YEARS for p in range(SIZE)],
        columns=["policy", "start", "end", "premium", "area"],
    )
    rows = []
    for year in YEARS:
        for n in range(40):
            day, late = f"-{months[n % 2]:02}-15", n >= 30
            glass, injury = (
                size * (1 + RISES[name]) ** (year - 2021)
                for name, size in (("glass", 100), ("injury", 1000))
            )
            rows.append((n, f"g{year}{n}", "glass", f"{year}{day}", f"{year}{day}", glass))
            rows += [
                (
                    n,
                    f"i{year}{n}",
                    "injury",
                    f"{year}{day}",
                    f"{year + late + lag}{day}",
                    injury / 2,
                )
                for lag in (0, 1)
            ]
    return policies, pd.DataFrame(
        rows, columns=["policy", "claim", "peril", "date", "booked", "paid"]
    )


def true_change(rises=RISES, premium=200):
    """The mean accident under the new rates is at the start of 2026."""
    cost = sum(
        0.1 * size * (1 + rises[name]) ** 4.5 for name, size in (("glass", 100), ("injury", 1000))
    )
    return (cost / premium + 0.1) / 0.8 - 1


@pytest.fixture(scope="module")
def book():
    return glmcred.prepare(*extracts(), **BOOKED)


def test_counts_and_amounts_are_both_developed(book):
    totals = book.policies.groupby("year")[["claims_injury", "amount_injury"]].sum()
    close(totals, [[40, 40_000 * 1.1**age] for age in range(4)])
    injuries = book.claims[book.claims["peril"] == "injury"]
    close(injuries.loc[injuries["year"] == 2024, "amount"], 1331)
    close(book.triangles["injury", "claims"].triangle.loc[2022].dropna(), [30, 40, 40])
    assert set(book.unmatched["reason"]) == {"booked after the valuation"}
    steps = book.reconciliation[["claims", "amount"]]
    close(steps.iloc[:-1].sum(), steps.iloc[-1])


@pytest.mark.parametrize(
    "options",
    [
        {"valuation": "2024-06-30"},
        {
            "valuation": "2024-06-30",
            "ladder": {"method": "cape_cod", "glass": {"method": "chain_ladder"}},
        },
    ],
)
def test_a_valuation_in_mid_year_develops_only_the_accidents_so_far(options):
    with pytest.warns(DataWarning, match="oldest claims of injury still grew"):
        made = glmcred.prepare(*extracts(), **BOOKED | options)
    totals = made.policies.groupby("year")[["claims_injury", "claims_glass", "amount_glass"]].sum()
    close(totals.loc[2024], [20, 20, 2000 * 1.02**3], rtol=0.01)


def test_quarters_and_reserves():
    policies, paid = extracts()
    first = ~paid["claim"].duplicated()
    paid["reserve"] = paid["paid"] * np.where(first, 1, -1) * (paid["peril"] == "injury")
    made = glmcred.prepare(policies, paid, **BOOKED, reserve="reserve")
    close(made.triangles["injury", "amount"].factors, [4 / 3, 1, 1])
    with pytest.warns(DataWarning, match="No cost of injury is known yet for"):
        made = glmcred.prepare(policies, paid, **BOOKED, ladder={"period": "quarter"})
    close(made.policies["amount_injury"].sum(), 40_000 * (1.1**4 - 1) / 0.1)


def test_a_claim_that_is_recovered_in_full_stops_counting():
    policies, paid = extracts()
    back = paid[(paid["peril"] == "glass") & (paid["policy"] < 10)]
    later = (back["booked"].str[:4].astype(int) + 1).astype(str) + back["booked"].str[4:]
    made = glmcred.prepare(
        policies, pd.concat([paid, back.assign(paid=-back["paid"], booked=later)]), **BOOKED
    )
    close(made.policies.groupby("year")["claims_glass"].sum(), 30)


def test_typed_shares_factors_and_trends_by_peril():
    policies, paid = extracts()
    known = paid[paid["booked"] <= "2024-12-31"]
    made = glmcred.prepare(
        policies, known, **COLUMNS, trend=RISES, trend_to="2024-06-15",
        reported={"injury": {2024: 0.75}, "glass": {2024: 1}},
        development={"injury": {2023: 40 / 35, 2024: 40 / 15}},
    )  # fmt: skip
    totals = made.policies.groupby("year")[["claims_injury", "amount_injury", "amount_glass"]].sum()
    close(totals, [[40, 40_000 * 1.1**3, 4000 * 1.02**3]] * 4, rtol=1e-3)
    # The book's trend is undone, so it is not applied twice.
    close(indicate(made, **PLAN).change, true_change(), rtol=1e-6)
    with pytest.warns(DataWarning, match="No trend is given for glass"):
        glmcred.prepare(policies, known, **COLUMNS, trend={"injury": 0.1}, trend_to="2025-01-01")
    with pytest.warns(DataWarning, match="development raises amounts only.*25% below"):
        glmcred.prepare(policies, known, **COLUMNS, development={2024: 2.5})


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"booked": "2020-01-01"}, {}, DataError, "before the accident"),
        ({}, {"since": "2024-01-01"}, DataError, "too few periods"),
        ({}, {"booked": None}, ModelError, "needs booked"),
        ({}, {"ladder": {"tale": 1.1}}, ModelError, "Did you mean 'tail'"),
        ({}, {"reported": {2024: 0.5}}, ModelError, "takes the place of reported"),
    ],
)
def test_what_cannot_be_estimated_says_why(change, options, error, message):
    policies, paid = extracts()
    with pytest.raises(error, match=message):
        glmcred.prepare(policies, paid.assign(**change), **BOOKED | options)


def test_the_indication_finds_each_perils_trend(book):
    need = indicate(book, **PLAN)
    close(need.change, true_change(), rtol=1e-6)
    close(need.trends.xs("severity", level="measure")["rate"], list(RISES.values()), rtol=1e-5)
    close(need.trends.xs("frequency", level="measure")["rate"], 0, atol=1e-9)
    assert need.interval[0] < need.change < need.interval[1]
    close(indicate(book, **PLAN, method="pure_premium").change, need.change)
    close(need.premium, 200 * (1 + need.change))


def test_typed_trends_and_an_index(book):
    index = {year: 1.1 ** (year - 2021) for year in YEARS}
    for options in ({"trend": RISES}, {"trend": {"glass": 0.02}, "price_index": {"injury": index}}):
        close(indicate(book, **PLAN, **options).change, true_change(), rtol=1e-3)
    with pytest.warns(DataWarning, match="No trend was given for injury"):
        close(indicate(book, **PLAN, trend={"glass": 0.02}).change, true_change(), rtol=1e-3)
    # An estimated trend follows whatever the premium is given, so the two cancel.
    close(indicate(book, **PLAN, premium_trend=0.03).change, true_change(), rtol=1e-3)


def test_each_policy_is_brought_to_todays_rates():
    policies, paid = extracts()
    # A change in mid-term, after the rise, keeps the rates of its term's start.
    term = policies[policies["start"] == "2022-01-01"]
    halves = [
        term.assign(end="2022-06-30", premium=100.0),
        term.assign(start="2022-07-01", premium=100.0),
    ]
    policies = pd.concat([policies.drop(term.index), *halves])
    policies.loc[policies["start"] >= "2023", "premium"] *= 1.25
    made = glmcred.prepare(policies, paid, **BOOKED)
    current = glmcred.Tariff.from_tables(250, {"area": {"A": 1, "B": 1}})
    for options in ({"rate_changes": {"2022-04-01": 0.25}}, {"current": current}):
        need = indicate(made, **PLAN, **options)
        close(need.premium_exhibit["on_level"], [1.25, 1.25, 1, 1])
        close(need.change, true_change(premium=250), rtol=1e-3)


def test_a_drifting_mix_is_no_trend():
    """Area B costs and pays twice as much, and grows. No risk's own cost changes."""
    policies, claims = [], []
    for at, year in enumerate(YEARS):
        for p in range(400):
            dear = p < 100 * (at + 1)
            policies.append((p, year, "AB"[dear], 100 * (1 + dear)))
            claims += [(p, year, 600, n) for n in range((1 + dear) * (p % 10 == 0))]
    made = glmcred.prepare(
        pd.DataFrame(policies, columns=["policy", "year", "area", "premium"]),
        pd.DataFrame(claims, columns=["policy", "year", "amount", "number"]),
        key="policy", year="year", amount="amount", premium="premium", development={2024: 1},
    )  # fmt: skip
    tariff = glmcred.Tariff.from_tables(0.1, {"area": {"A": 1, "B": 2}})
    need = indicate(made, **PLAN, mix=tariff)
    close(need.loss_ratio, 0.6)
    assert need.trends.loc[("all", "frequency"), "rate"] > 0.15
    close(need.trends.loc[("all", "frequency, free of mix"), "rate"], 0, atol=1e-9)
    close(indicate(made, **PLAN, method="pure_premium").loss_ratio, 0.6, rtol=1e-6)


def test_a_large_claim_is_shared_by_all_years_and_unmatched_ones_can_be_loaded():
    policies, paid = extracts()
    paid = paid[paid["peril"] == "glass"].assign(paid=100.0)
    paid.loc[paid.index[-1], "paid"] = 8_100
    strangers = paid.head(12).assign(policy=9_999, claim=range(12))
    with pytest.warns(DataWarning, match="No cover matches 12"):
        made = glmcred.prepare(policies, pd.concat([paid, strangers]), **BOOKED)
    options = PLAN | {"large": 1000, "years": [2021], "trend": 0}
    with pytest.warns(DataWarning, match="add 5.0% to the cost"):
        need = indicate(made, **options)
    close(need.loss_ratio, 4_000 * (24_000 / 16_900) / 80_000)
    close(need.large_claims.loc[("glass", 1000), "cost_above"], 7100)
    close(indicate(made, **options, unmatched=0.05).loss_ratio, 1.05 * need.loss_ratio)


def open_and_settled():
    """Half of each year's claims are paid at once, and the rest a fifth at once and then the rest.

    Every claim comes to 1,000 in 2021, and costs rise by a tenth a year.
    """
    policies, paid = extracts()
    claims = paid[paid["peril"] == "glass"].assign(
        year=lambda rows: rows["date"].str[:4].astype(int)
    )
    size, first = 1000 * 1.1 ** (claims["year"] - 2021), np.where(claims["policy"] < 20, 1, 0.2)
    later = (claims["year"] + 1).astype(str) + "-06-30"
    parts = [claims.assign(paid=size * first), claims.assign(paid=size * (1 - first), booked=later)]
    return policies, pd.concat(parts).query("booked < '2025'").drop(columns="year")


@pytest.mark.parametrize("large", [600, 1200, 2000])
def test_a_threshold_makes_no_trend_of_claims_that_are_still_open(large):
    need = indicate(glmcred.prepare(*open_and_settled(), **BOOKED), **PLAN, large=large)
    close(need.loss_ratio, 0.1 * 1000 * 1.1**4.5 / 200, rtol=1e-6)
    close(
        need.large_claims.loc[("glass", large), "cost_above"], 160 * max(1331 - large, 0), atol=0.1
    )


@pytest.mark.parametrize("cap", [1250, 1500])
def test_a_cap_acts_on_open_claims_as_it_will_once_they_are_settled(cap):
    made = glmcred.prepare(*open_and_settled(), **BOOKED, cap=cap, excess="exclude")
    settled = np.minimum(1000 * 1.1 ** np.arange(4), cap)
    close(made.policies.groupby("year")["amount"].sum(), 40 * settled)
    close(made.reconciliation["amount"].iloc[:-1].sum(), 40 * settled.sum())
    assert made.claims["amount"].max() <= cap
    close(indicate(made, **PLAN, trend=0, large=1e6).loss_ratio, 0.1 * settled.mean() / 200)


def a_row_for_each_peril():
    policies, paid = extracts()
    parts = (
        policies.assign(peril=name, premium=part)
        for name, part in zip(RISES, (30, 170), strict=True)
    )
    return pd.concat(parts, ignore_index=True), paid


def by_peril(**covers):
    """Flat rates of 10 for glass and 100 for injury, each with the columns of its experience."""
    glass, injury = (
        glmcred.Tariff.from_tables(
            rate, {}, response=f"amount_{name}", exposure=f"exposure_{name}"
        ).as_peril(name, cover=covers.get(name))
        for name, rate in (("glass", 10), ("injury", 100))
    )
    return glass + injury


def test_a_policy_with_a_row_for_each_peril_is_still_one_policy():
    made = glmcred.prepare(*a_row_for_each_peril(), **BOOKED)
    need, wanted = indicate(made, **PLAN), 200 * (1 + true_change())
    for tariff in (
        by_peril(),
        by_peril().with_premium(fixed=25),
        glmcred.Tariff.from_tables(1e3, {}),
    ):
        close(need.applied_to(tariff).predict({"area": "A"}), wanted, rtol=1e-6)
    apart = by_peril(**{name: f"peril == '{name}'" for name in RISES})
    close(need.applied_to(apart).predict({"peril": list(RISES)}).sum(), wanted, rtol=1e-6)

    whole = glmcred.Tariff.from_tables(200, {})
    rows = glmcred.Tariff.from_tables(1, {"peril": {"glass": 30, "injury": 170}})
    for current in (whole, rows):
        close(indicate(made, **PLAN, current=current).change, true_change(), rtol=1e-6)
    per_policy = indicate(made, **PLAN | {"fixed": 0}, fixed_amount=20)
    close(per_policy.change, true_change(), rtol=1e-6)
    unpriced = glmcred.prepare(*a_row_for_each_peril(), **BOOKED | {"premium": ()})
    need = indicate(unpriced, effective="2025-01-01", fixed_amount=20, variable=0.2)
    close(need.premium, wanted, rtol=1e-6)
    close(need.applied_to(apart).predict({"peril": list(RISES)}).sum(), wanted, rtol=1e-6)


def test_one_model_of_the_rows_of_all_perils_says_that_it_is_their_average():
    rows = glmcred.prepare(*a_row_for_each_peril(), **BOOKED).policies
    options = {"family": "poisson", "exposure": "exposure", "cluster": "policy"}
    with pytest.warns(ModelWarning, match="average of its perils"):
        glmcred.fit("claims ~ 1", rows, **options)
    glmcred.fit("claims ~ peril", rows, **options)


def test_each_peril_is_set_against_the_experience_of_its_own_rows():
    made = glmcred.prepare(*a_row_for_each_peril(), **BOOKED)
    close(glmcred.assessment.monitor(by_peril(), made).overall["expected"], 4 * SIZE * 110)
    balanced = by_peril().balanced_to(made.policies)
    close(balanced.predict({"area": "A"}), made.policies["amount"].sum() / (4 * SIZE))


def test_a_peril_that_is_charged_to_those_who_lack_it_is_named():
    policies, paid = extracts()
    policies["glazed"] = policies["policy"] < 100
    made = glmcred.prepare(policies, paid, **BOOKED, covers={"glass": "glazed"})
    need = indicate(made, **PLAN)
    for step in (need.applied_to, lambda tariff: tariff.balanced_to(made.policies)):
        step(by_peril(glass="glazed"))
        with pytest.warns(ModelWarning, match="charges every policy for glass"):
            step(by_peril())


def test_a_premium_or_reserve_that_may_not_be_the_one_meant_is_named(book):
    with pytest.warns(DataWarning, match="charges 0.55 times the premium"):
        indicate(book, **PLAN, current=by_peril())
    policies, paid = extracts()
    made = glmcred.prepare(
        policies.assign(extra=9), paid, **BOOKED | {"premium": ["premium", "extra"]}
    )
    with pytest.warns(DataWarning, match="'premium' alone, and not 'extra'"):
        indicate(made, **PLAN)
    outstanding = 500.0 * (paid["date"] > "2024") * (paid["peril"] == "injury")
    with pytest.warns(DataWarning, match="never falls"):
        glmcred.prepare(
            policies,
            paid.assign(open=outstanding * ~paid["claim"].duplicated()),
            **BOOKED,
            reserve="open",
        )


def test_a_price_index_may_be_by_quarter(book):
    index = {
        f"{year}Q{part}": 1.1 ** (year - 2021 + part / 4) for year in YEARS for part in (1, 2, 3, 4)
    }
    need = indicate(book, **PLAN, price_index={"injury": index}, trend={"glass": RISES["glass"]})
    close(need.change, true_change(), rtol=1e-6)


def test_a_load_for_unmatched_claims_is_not_expected_of_the_matched_ones(book):
    filed = indicate(book, **PLAN, unmatched=0.2).applied_to(by_peril())
    later = glmcred.assessment.monitor(filed, book, costs_at="2026-01-01")
    cost = sum(
        0.1 * size * (1 + RISES[name]) ** 4.5 for name, size in (("glass", 100), ("injury", 1000))
    )
    close(later.overall["expected"], 4 * SIZE * cost, rtol=1e-6)


def test_expenses_are_not_added_to_an_indicated_level_in_silence(book):
    filed = indicate(book, **PLAN).applied_to(by_peril())
    filed.with_premium(tax=0.1, rounding=0.01)
    with pytest.warns(ModelWarning, match="count twice"):
        filed.with_premium(commission=0.2)


def test_a_severity_at_one_years_costs_leaves_the_expected_frequency_alone(book):
    rows = book.policies
    counts = glmcred.fit(
        "claims_injury ~ 1", rows, cluster="policy", family="poisson", exposure="exposure_injury"
    )
    sizes = glmcred.fit(
        "amount_injury ~ year",
        rows,
        cluster="policy",
        family="gamma",
        exposure="claims_injury",
        control={"year": 2024},
    )
    perils = glmcred.assessment.monitor(
        (counts.tariff * sizes.tariff).as_peril("injury"), rows[rows["year"] == 2024]
    ).perils
    close(perils["expected"], [0.1, 1331, 133.1], rtol=1e-6)


def test_rows_that_are_parts_of_a_term_are_not_taken_for_short_policies():
    policies, paid = extracts()
    year, day = policies["start"].str[:4], pd.to_timedelta(policies["policy"] % 360 + 1, "D")
    cut = pd.to_datetime(policies["start"]) + day
    parts = [
        policies.assign(end=(cut - pd.Timedelta(days=1)).astype(str)),
        policies.assign(start=cut.astype(str)),
    ]
    made = glmcred.prepare(pd.concat(parts), paid, **BOOKED, annual_premium=True)
    close(indicate(made, **PLAN).change, true_change(), rtol=0.01)

    ends = {"01-01": "03-31", "04-01": "06-30", "07-01": "09-30", "10-01": "12-31"}
    parts = [
        policies.assign(start=year + f"-{a}", end=year + f"-{b}", premium=50)
        for a, b in ends.items()
    ]
    made = glmcred.prepare(pd.concat(parts), paid, **BOOKED)
    # Quarters of unequal length move a year's mean date by a few hours.
    close(indicate(made, **PLAN, months=12).change, true_change(), atol=5e-4)
    with pytest.warns(DataWarning, match="Most rows run for 3 months"):
        indicate(made, **PLAN)


def test_a_cover_that_is_new_makes_no_trend():
    policies, paid = extracts()
    paid = paid[paid["peril"] == "glass"].assign(paid=100.0)
    theft = paid[paid["date"] > "2023"].assign(peril="theft", claim="t" + paid["claim"])
    new = policies["start"] > "2023"
    policies = policies.assign(theft=new, premium=np.where(new, 40, 20))
    made = glmcred.prepare(policies, pd.concat([paid, theft]), **BOOKED, covers={"theft": "theft"})
    need = indicate(made, **PLAN)
    close(need.loss_ratio, 0.5, rtol=1e-6)
    assert "Chance alone" not in need.conclusion


def test_claims_that_the_extract_seems_to_lack_are_named():
    policies, paid = extracts()
    paid = paid[paid["peril"] == "glass"]
    made = glmcred.prepare(policies, paid[paid["date"].str[:4] != "2022"], **BOOKED)
    with pytest.warns(DataWarning, match=r"no claims \(glass\) in 2022"):
        indicate(made, **PLAN, trend=0)
    totals = {"year": YEARS, "premium": [1000] * 4, "losses": [100, 200, 400, 800]}
    with pytest.warns(DataWarning, match=r"estimated at \+100% a year"):
        indicate(totals, effective="2025-01-01")
    weekly = pd.to_datetime(paid["date"].str[:4]) + pd.to_timedelta(paid["policy"], "W")
    early = paid.assign(date=weekly, booked=weekly)
    early.loc[weekly < "2024", "booked"] += pd.Timedelta(weeks=12)
    with pytest.warns(DataWarning, match="booked on 2024-09-30, 92 days before"):
        glmcred.prepare(policies, early, **BOOKED)


def test_two_years_need_a_typed_trend():
    made = glmcred.prepare(*extracts(), **COLUMNS, since="2023-01-01", development={2024: 1})
    with pytest.raises(DataError, match="too few periods"):
        indicate(made, **PLAN)
    close(indicate(made, **PLAN, trend=RISES).change, true_change(), rtol=1e-3)


def test_without_premium_the_answer_is_an_average_rate():
    made = glmcred.prepare(*extracts(), **BOOKED | {"premium": ()})
    need = indicate(made, effective="2025-01-01", fixed_amount=20, variable=0.2)
    close(need.premium, 200 * (1 + true_change()), rtol=1e-6)
    assert f"{need.premium:,.2f}" in need.summary() and "Premium needed" in need.to_html()


def test_the_interval_is_that_of_a_poisson_count():
    """With equal claims and a typed trend, the loss ratio's error is 1/√n."""
    totals = {"year": YEARS, "premium": [1000] * 4, "losses": [500] * 4, "claims": [625] * 4}
    need = indicate(totals, effective="2025-01-01", trend=0)
    close(np.add(need.interval, 1), 0.5 * np.exp(np.array([-1.959964, 1.959964]) / 50))


def test_years_that_disagree_are_named_as_the_cause_of_a_wide_interval():
    totals = {
        "year": YEARS[2:],
        "premium": [1000] * 2,
        "losses": [400, 600],
        "claims": [1000, 1500],
    }
    need = indicate(totals, effective="2025-01-01", trend=0)
    low, high = 0.5 * np.exp(np.array([-1.959964, 1.959964]) / 50) - 1
    assert f"Chance alone would give {low:+.1%} to {high:+.1%}." in need.conclusion
    steady = totals | {"losses": [500, 500]}
    assert "Chance alone" not in indicate(steady, effective="2025-01-01", trend=0).conclusion


def test_the_command_line_writes_the_report_and_the_workbook(tmp_path, capsys):
    policies, paid = extracts()
    policies.to_csv(tmp_path / "p.csv", index=False)
    paid.replace("glass", "=<b>").to_csv(tmp_path / "c.csv", index=False)
    flags = [f"--{key}={value}" for key, value in (BOOKED | PLAN).items()]
    files = [str(tmp_path / name) for name in ("p.csv", "c.csv")]
    assert main(["indicate", *files, *flags, "--ladder=last=3", f"--out={tmp_path}"]) == 0
    assert f"rise by {true_change():.1%}" in capsys.readouterr().out
    assert "=&lt;b&gt;" in (tmp_path / "report.html").read_text()
    workbook = openpyxl.load_workbook(tmp_path / "indication.xlsx")
    close(workbook["Indication"]["B3"].value, true_change(), rtol=1e-6)
    cells = [
        cell for row in workbook["Exhibit"].iter_rows() for cell in row if cell.value == "=<b>"
    ]
    assert cells and {cell.data_type for cell in cells} == {"s"}


def test_the_simulators_delays_are_undone_by_the_estimate():
    raw = glmcred.simulate(40_000, years=5, frequency=0.4).extracts(
        faults=0, reporting=0.3, settlement=0.3
    )
    made = glmcred.prepare(
        raw.policies,
        raw.claims,
        **raw.options,
        development="estimate",
        ladder={"period": "quarter", "method": "cape_cod"},
    )
    assert len(made.claims) < 0.97 * raw.truth["claims"]
    close(made.policies["claims"].sum(), raw.truth["claims"], rtol=0.015)
    close(made.policies["amount"].sum(), raw.truth["amount"], rtol=0.03)


def test_a_spec_sets_the_level_after_its_premium_rules_and_before_tax(tmp_path):
    policies, paid = extracts()
    policies.to_csv(tmp_path / "p.csv", index=False)
    paid.to_csv(tmp_path / "c.csv", index=False)
    tables = (
        "\n".join(f"{key} = {value!r}" for key, value in each.items()) for each in (BOOKED, PLAN)
    )
    (tmp_path / "study.toml").write_text(
        """data = "p.csv"
        claims = "c.csv"
        report = false
        [prepare]
        {}
        [indication.need]
        {}
        [models]
        glass = {{ formula = "amount_glass ~ area", family = "poisson", exposure = "exposure" }}
        injury = {{ formula = "amount_injury ~ 1", family = "poisson", exposure = "exposure" }}
        [products.filed]
        perils = ["glass", "injury"]
        fixed = 20
        tax = 0.1
        steps = [{{ do = "with_level", indication = "need" }}]
        """.format(*tables)
    )
    assert main(["fit", str(tmp_path / "study.toml"), f"--out={tmp_path / 'out'}"]) == 0
    filed = glmcred.load(tmp_path / "out" / "filed" / "tariff.json")
    close(0.9 * filed.predict(policies).mean(), 200 * (1 + true_change()), rtol=1e-6)
    assert filed.basis.costs_at == "2026-01-01"
    assert filed.basis.trend == pytest.approx(RISES)


def test_an_indication_sets_a_tariffs_level_in_one_step(book):
    need, tariff = indicate(book, **PLAN), glmcred.Tariff.from_tables(1, {"area": {"A": 1, "B": 3}})
    close(
        need.applied_to(tariff).predict({"area": ["A", "B"]}),
        np.array([100, 300]) * (1 + need.change),
    )
    close(need.applied_to(tariff, change=0.05).base_rate, 105)


def test_a_tariff_of_one_peril_plans_the_loss_ratio_of_that_peril_alone(book):
    need, tariff = indicate(book, **PLAN), glmcred.Tariff.from_tables(1, {"area": {"A": 1, "B": 3}})
    glass = need.applied_to(tariff.with_basis(perils=["glass"]))
    cost = 0.1 * 100 * 1.02**4.5  # a policy's, from the middle of 2021 to the start of 2026
    close(glass.basis.loss_ratio, cost / (200 * (1 + need.change)), rtol=1e-3)


def test_unmatched_claims_of_one_year_make_no_trend():
    policies, paid = extracts()
    lost = (paid["date"] < "2022") & (paid["policy"] < 10)
    with pytest.warns(DataWarning, match="No cover matches"):
        made = glmcred.prepare(
            policies,
            paid.assign(policy=paid["policy"] + 9_999 * lost),
            **COLUMNS,
            development={2024: 1},
        )
    close(indicate(made, **PLAN, unmatched=True).change, true_change(), rtol=1e-6)
