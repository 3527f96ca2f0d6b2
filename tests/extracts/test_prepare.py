"""Expected values are worked by hand, or counted day by day with Python's own calendar."""

import calendar
import datetime
import io
import warnings
from collections import Counter

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import glmcred
from glmcred.errors import DataError, DataWarning, ModelError
from glmcred.portfolio.extracts import prepare

DATED = {"key": "policy", "start": "start", "end": "end", "date": "date", "amount": "amount"}
NO_CLAIMS = "policy,date,amount"
pytestmark = pytest.mark.filterwarnings("ignore:.* has no rows, so every policy")


def table(text):
    return glmcred.read(io.StringIO("\n".join(text.split())))


def prepared(policies, claims, **options):
    options = {name: value for name, value in (DATED | options).items() if value is not None}
    return reconciled(prepare(table(policies), table(claims), **options))


def reconciled(book):
    for account in (book.reconciliation, *book.by_peril.values()):
        np.testing.assert_allclose(account[:-1].sum(), account.iloc[-1], rtol=0, atol=0.005)
    return book


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return reconciled(prepare(*arguments, **options))


@pytest.mark.parametrize("period", [None, "year", "quarter", "month"])
def test_tangled_cover_agrees_with_a_count_of_the_days(period):
    rng, origin, day = np.random.default_rng(3), datetime.date(2023, 9, 1), datetime.timedelta(1)
    since, valuation = origin + 20 * day, origin + 520 * day
    rows = []
    for row in range(150):
        start = origin + 10 * int(rng.integers(40)) * day
        rows.append((row, int(rng.integers(40)), start, start + int(rng.integers(-3, 300)) * day))
    claims = [
        (int(rng.integers(42)), origin + int(rng.integers(560)) * day, 1.0) for _ in range(500)
    ]

    in_force = {}
    for row, policy, start, end in sorted(rows, key=lambda row: row[2]):
        for date in pd.date_range(max(start, since), min(end, valuation)).date:
            in_force[policy, date] = row
    months = {None: 10**6, "year": 12, "quarter": 3, "month": 1}[period]
    exposure, counts = Counter(), Counter()
    for (_, date), row in in_force.items():
        cell = row, (12 * date.year + date.month - 1) // months
        exposure[cell] += 1 / (365 + calendar.isleap(date.year))
    for policy, date, _ in claims:
        if (policy, date) in in_force:
            counts[in_force[policy, date], (12 * date.year + date.month - 1) // months] += 1

    book = quietly(
        pd.DataFrame(rows, columns=["row", "policy", "start", "end"]),
        pd.DataFrame(claims, columns=["policy", "date", "amount"]),
        **DATED,
        period=period,
        since=since,
        valuation=valuation,
    )
    first = book.policies["earned_from"].dt
    found = book.policies.groupby(["row", (12 * first.year + first.month - 1) // months])
    assert found["exposure"].sum().to_dict() == pytest.approx(dict(exposure))
    assert +Counter(found["claims"].sum().to_dict()) == counts
    assert len(book.unmatched) == len(claims) - counts.total()
    assert set(book.set_aside["row"]) == set(range(150)) - set(in_force.values())
    assert (book.claims["row"] == book.policies["row"].to_numpy()[book.policy_rows]).all()


def test_premium_is_earned_by_the_day_until_a_cancellation():
    policies = """policy,start,end,gone,premium
        A,2023-07-01,2024-06-30,,732  B,2024-01-01,2024-12-31,2024-01-10,366
        C,2024-03-01,2025-02-28,2024-02-29,500"""
    options = {"premium": "premium", "cancelled": "gone", "period": "year"}
    book = prepared(policies, NO_CLAIMS, **options)
    assert book.policies["premium"].tolist() == pytest.approx([2 * 184, 2 * 182, 10])
    assert book.policies["exposure"].tolist() == pytest.approx([184 / 365, 182 / 366, 10 / 366])
    assert book.set_aside["reason"].to_dict() == {4: "cancelled from its start"}
    annual = prepared(policies, NO_CLAIMS, **options, annual_premium=True).policies
    assert annual["premium"][0] == pytest.approx(732 * 184 / 365)


def test_a_missing_premium_is_pointed_out():
    with pytest.warns(DataWarning, match="'premium' is missing in line 2"):
        book = prepared(
            "policy,start,end,premium A,2023-01-01,2023-12-31, B,2023-01-01,2023-12-31,300",
            NO_CLAIMS,
            premium="premium",
        )
    np.testing.assert_array_equal(book.policies["premium"], [np.nan, 300])


def typed(**days):
    row = {"start": "2023-01-01", "end": "2023-12-31", "gone": "NaT"} | days
    return {"policy": ["A"]} | {name: np.array([day], "datetime64[s]") for name, day in row.items()}


@pytest.mark.parametrize("column", ["start", "end", "gone"])
@pytest.mark.parametrize("day", ["0001-01-01", "1749-12-31", "1753-01-01", "1900-01-01"])
def test_a_placeholder_is_no_date_of_cover(column, day):
    with pytest.raises(DataError, match=f"'{column}' holds {day} in row 0, which is too early"):
        prepare(typed(**{column: day}), table(NO_CLAIMS), **DATED, cancelled="gone")


@pytest.mark.parametrize(
    ("row", "doubt"),
    [
        ("1970-01-01,2023-12-31,", "over ten years in line 3"),
        ("2023-01-01,2099-12-31,", "over ten years in line 3"),
        ("2023-01-01,2023-12-31,1970-01-01", "over a year before the start in line 3"),
    ],
)
def test_a_date_that_may_be_a_placeholder_is_pointed_out(row, doubt):
    with pytest.warns(DataWarning, match=doubt):
        prepared(
            f"policy,start,end,gone A,2023-01-01,2023-12-31, B,{row}", NO_CLAIMS, cancelled="gone"
        )


@pytest.mark.parametrize("day", ["1900-01-01", "9999-12-31"])
def test_a_placeholder_is_no_date_of_an_accident(day):
    claims = f"claim,policy,date,amount 1,A,{day},5 1,A,2023-02-01,7 2,B,{day},9"
    with pytest.warns(DataWarning, match="no date 1"):
        book = prepared(THREE, claims, claim="claim", valuation="2024-12-31")
    assert book.policies["amount"].tolist() == [12, 0, 0]


def test_an_exposure_that_outlasts_the_valuation_is_pointed_out():
    options = {"start": None, "end": None, "year": "year", "exposure": "e"}
    with pytest.warns(DataWarning, match="exposure in line 2 of the stream is more than"):
        prepared("policy,year,e A,2023,1 B,2023,0.5", NO_CLAIMS, **options, valuation="2023-06-30")


def test_a_cancellation_ends_the_row_that_was_left_open_but_not_a_new_term():
    policies = """policy,start,end,gone  A,2023-01-01,2023-12-31,
        A,2023-02-01,2023-12-31,2023-02-10  A,2023-06-01,2023-06-05,"""
    with pytest.warns(DataWarning, match="overlaps 1 row"):
        book = prepared(policies, NO_CLAIMS, cancelled="gone")
    assert (365 * book.policies["exposure"]).tolist() == pytest.approx([31, 10, 5])


@pytest.mark.parametrize("endless", ["", "9999-12-31"])
def test_an_open_end_runs_to_the_next_row_or_the_valuation(endless):
    policies = f"policy,start,end A,2023-01-01,{endless} A,2023-01-21,{endless}"
    with pytest.raises(DataError, match=r"no end in line 3.*valuation"):
        prepared(policies, NO_CLAIMS)
    book = prepared(policies, "policy,date,amount A,2023-02-01,5", valuation="2023-01-31")
    assert (365 * book.policies["exposure"]).tolist() == pytest.approx([20, 11])
    assert book.unmatched["reason"].tolist() == ["outside the experience period"]


def test_an_end_that_is_the_next_start():
    policies = "policy,start,end A,2022-01-01,2023-01-01 A,2023-01-01,2024-01-01"
    with pytest.warns(DataWarning, match="end_inclusive=False"):
        prepared(policies, NO_CLAIMS)
    assert prepared(policies, NO_CLAIMS, end_inclusive=False).policies["exposure"].tolist() == [
        1,
        1,
    ]


THREE = "policy,start,end " + " ".join(f"{name},2023-01-01,2024-12-31" for name in "ABC")


def test_payments_nil_claims_and_recoveries():
    claims = """claim,policy,date,amount
        1,A,2023-03-01,700 1,A,2023-03-01,500 1,A,,-200  2,A,2023-04-01,-100
        1,B,2023-05-01,600  3,B,2023-06-01,0.1 3,B,2023-06-01,0.2 3,B,2023-06-01,-0.3
        4,C,2023-07-01,-300"""
    book = prepared(THREE, claims, claim="claim")
    # A's own recovery leaves it 900. C's has no claim beside it, so it takes a fifth off all.
    assert book.policies["claims"].tolist() == [1, 1, 0]
    assert book.policies["amount"].tolist() == pytest.approx([720, 480, 0])
    assert book.claims["paid"].tolist() == [1000, 600]
    gross = prepared(THREE, claims, claim="claim", recoveries="exclude")
    assert gross.policies["amount"].tolist() == [1000, 600, 0]


def test_each_claim_is_developed_trended_and_then_capped():
    claims = "policy,date,amount A,2023-01-01,100 A,2023-01-01,9000 B,2024-01-01,1000"
    options = {"development": {"2024": 1.5}, "trend": 0.1, "trend_to": "2025-01-01", "cap": 5000}
    capped = np.array([100 * 1.1 ** (731 / 365.25), 5000, 1500 * 1.1 ** (366 / 365.25)])
    book = prepared(THREE, claims, **options, excess="exclude")
    assert book.claims["amount"].tolist() == pytest.approx(capped)
    whole = capped.sum() - 5000 + 9000 * 1.1 ** (731 / 365.25)
    spread = prepared(THREE, claims, **options).claims["amount"]
    assert spread.tolist() == pytest.approx(capped * whole / capped.sum())


def test_perils_have_their_own_columns_cover_and_recoveries():
    policies = "policy,year,glass A,2023,12 B,2023,0"
    claims = """policy,date,peril,amount A,2023-02-01,Glass,200 B,2023-02-01,Glass,300
        B,2023-03-01,Third-party,1000 A,2023-04-01,Third-party,-100"""
    options = {"start": None, "end": None, "year": "year", "peril": "peril"}
    with pytest.warns(DataWarning, match="peril not covered 1"):
        book = prepared(policies, claims, **options, covers={"Glass": "glass"})
    names = ["exposure_Glass", "claims_Glass", "amount_Glass", "amount_Third_party"]
    assert book.policies[names].to_numpy().tolist() == [[1, 1, 200, 0], [0, 0, 0, 900]]
    with pytest.raises(ModelError, match="Did you mean 'Glass'"):
        prepared(policies, claims, **options, cap={"Glas": 5})


def test_a_claim_matches_the_row_of_its_peril():
    policies = (
        """policy,peril,start,end A,Theft,2023-01-01,2023-12-31 A,Fire,2023-01-01,2023-01-31"""
    )
    claims = "policy,peril,date,amount A,Fire,2023-01-05,7 A,Fire,2023-03-01,9"
    with pytest.warns(DataWarning, match="not on risk 1"):
        book = prepared(policies, claims, peril="peril")
    assert book.policies["amount"].tolist() == [0, 7]
    assert book.policies["exposure_Theft"].tolist() == [1, 0]


def test_a_repeated_policy_year_counts_once():
    policies = {"policy": list("AABB"), "year": 2023, "bonus": [50, 50, 60, 70]}
    claims = {"policy": ["A", "B", "B"], "date": ["2023-05-01", "2023-05-01", "2022-05-01"], "x": 9}
    for options in ({"key": "policy", "year": "year"}, {"key": ["policy", "year"]}):
        book = quietly(policies, claims, date="date", amount="x", **options)
        found = book.policies[["bonus", "exposure", "claims"]].to_numpy().tolist()
        assert found == [[50, 1, 1], [70, 1, 1]]
        assert (len(book.set_aside), book.unmatched["reason"].tolist()) == (2, ["not on risk"])


def test_parts_of_a_year_share_their_claims_by_exposure():
    policies = {"policy": np.repeat(range(200), 2), "years": [0.25, 0.75] * 200}
    claims = {"policy": range(200), "amount": 1}
    with pytest.warns(DataWarning, match="in proportion to exposure"):
        book = prepare(policies, claims, key="policy", amount="amount", exposure="years")
    assert book.policies.groupby("years")["claims"].sum().tolist() == pytest.approx(
        [50, 150], abs=2
    )


def test_a_key_that_identifies_no_row_is_refused():
    policies = {"policy": np.repeat(range(50), 2), "year": [2022, 2023] * 50}
    with pytest.raises(DataError, match="does not tell the policies' rows apart"):
        prepare(policies, {"policy": [1], "amount": [5]}, key="policy", amount="amount")
    twice = "policy,start,end A,2022-01-01,2022-12-31 A,2023-01-01,2023-12-31"
    with pytest.raises(DataError, match=r"several rows of the policies\. Give date"):
        prepared(twice, "policy,amount A,5", date=None)


def test_keys_match_across_types_and_a_near_miss_is_shown():
    options = {"amount": "amount", "exposure": "e"}
    policies = {"id": [7, 8], "day": pd.to_datetime(["2023-01-31"] * 2), "e": 1}
    for ids in ([7.0], [" 7"], ["7.0"]):
        claims = {"id": ids, "day": ["31/01/2023"], "amount": 5}
        book = prepare(policies, claims, key=["id", "day"], **options)
        assert book.policies["claims"].tolist() == [1, 0]
    with pytest.warns(DataWarning, match="'007' where the policies have '7'"):
        prepare(policies, {"id": ["007"], "amount": 5}, key="id", **options)
    book = prepare(table("id,e 1.1,1 1.10,1"), table("id,amount 1.10,5"), key="id", **options)
    assert book.policies[["id", "claims"]].to_numpy().tolist() == [["1.1", 0], ["1.10", 1]]


def test_every_row_that_is_left_out_has_its_reason():
    policies = """policy,start,end A,2023-01-01,2023-12-31 ,2023-01-01,2023-12-31
        B,,2023-12-31 C,2023-05-01,2023-01-01"""
    claims = "policy,date,amount A,2023-02-01, ,2023-02-01,1 A,,2 Z,2023-02-01,3 C,2023-02-01,4"
    with pytest.warns(DataWarning):
        book = prepared(policies, claims)
    assert book.set_aside["reason"].tolist() == [
        "no key",
        "no start or year",
        "ends before it starts",
    ]
    reasons = ["no amount", "no key", "no date", "no such policy", "not on risk"]
    assert book.unmatched["reason"].to_dict() == dict(enumerate(reasons, 2))


def test_cover_that_has_not_yet_run_is_pointed_out():
    raw = glmcred.simulate(3_000).extracts(faults=0)
    with pytest.warns(DataWarning, match="after the last claim.*valuation"):
        prepare(raw.policies, raw.claims, **raw.options | {"valuation": None})


def test_the_order_of_day_and_month_is_asked_for():
    policies = "policy,start,end A,01/02/2023,01/03/2023"
    with pytest.raises(DataError, match="day or the month"):
        prepared(policies, NO_CLAIMS)
    for day_first, days in ((True, 29), (False, 2)):
        book = prepared(policies, NO_CLAIMS, day_first=day_first)
        assert book.policies["exposure"][0] == pytest.approx(days / 365)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exposure": "policy"}, "not both"),
        ({"period": "week"}, "must be one of"),
        ({"end_inclusive": "no"}, "True or False"),
        ({"trend": 5, "trend_to": "2025-01-01"}, "such as 0.05"),
        ({"trend": 0.05}, "trend_to"),
        ({"development": {2022: 1.1}}, "no factor for 2023"),
        ({"cap": {"Theft": 5}}, "peril must name"),
        ({"since": "2024-01-01", "valuation": "2023-01-01"}, "later than valuation"),
        ({"date": None, "period": "year"}, "needs date"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ModelError, match=cause):
        prepared(THREE, "policy,date,amount A,2023-02-01,5", **options)


def test_an_absent_column_is_named_with_its_extract():
    with pytest.raises(DataError, match=r"The claims have no column 'policy'\. Did you mean"):
        prepared(THREE, "policy_no,date,amount A,2023-02-01,5")


def test_every_source_gives_the_same_book(tmp_path):
    raw = glmcred.simulate(600).extracts()
    wanted = quietly(raw.policies, raw.claims, **raw.options, period="year")
    raw.policies.to_parquet(tmp_path / "folder", partition_cols=["fuel"])
    raw.policies.to_csv(
        tmp_path / "p.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    )
    relation = duckdb.from_df(raw.policies)
    for source in (
        tmp_path / "folder",
        tmp_path / "p.csv",
        relation,
        pl.from_pandas(raw.policies).lazy(),
    ):
        book = quietly(source, raw.claims, **raw.options, period="year")
        pd.testing.assert_frame_equal(book.reconciliation, wanted.reconciliation)


def test_only_the_columns_asked_for_are_read(tmp_path):
    policies = pd.DataFrame(typed() | {"Area": "Town", "fuel": "Diesel", "note": "x"})
    policies.to_parquet(tmp_path / "folder", partition_cols=["fuel"])
    policies.to_parquet(file := tmp_path / "one.parquet", compression=None)
    # Each source is made to fail if its column of notes is read.
    chunk = parquet.read_metadata(file).row_group(0).column(6)
    with file.open("r+b") as damaged:
        damaged.seek(chunk.dictionary_page_offset)
        damaged.write(b"\xff" * chunk.total_compressed_size)
    with pytest.raises(DataError, match="damaged"):
        glmcred.read(file)
    relation = duckdb.from_df(policies).project("* REPLACE (CAST(note AS INT) AS note)")
    lazy = pl.from_arrow(pa.table(duckdb.from_df(policies))).lazy()
    lazy = lazy.with_columns(pl.col("note").cast(pl.Int64))
    for source in (policies, tmp_path / "folder", file, relation, lazy):
        book = prepare(source, table(NO_CLAIMS), **DATED, columns=["area", "fuel"])
        found = book.policies.iloc[0]
        assert found.index[:6].tolist() == ["policy", "start", "end", "Area", "fuel", "earned_from"]
        assert found[["Area", "fuel", "exposure"]].tolist() == ["Town", "Diesel", 1]
        with pytest.raises(DataError, match=r"no column 'notes'\. Did you mean 'note'"):
            prepare(source, table(NO_CLAIMS), **DATED, columns="notes")


def test_a_column_that_is_not_kept_still_tells_the_parts_of_a_year_apart():
    policies, claims = table("policy,e,car A,0.5,Fiat A,0.5,Opel"), table("policy,amount")
    book = prepare(policies, claims, key="policy", amount="amount", exposure="e", columns=[])
    assert (book.policies["exposure"].tolist(), "car" in book.policies) == ([0.5, 0.5], False)


def test_the_simulated_truth_is_recovered():
    truth = glmcred.simulate(30_000, frequency=0.4, sd=dict.fromkeys(["make", "district"], 0))
    raw = truth.extracts(faults=0.05, inflation=0.2)
    book = quietly(raw.policies, raw.claims, **raw.options, period="year")
    totals = book.policies[list(raw.truth)].sum().to_dict()
    assert totals == pytest.approx(raw.truth, abs=0.005)

    book = quietly(raw.policies, raw.claims, **raw.options, trend=0.2, trend_to=raw.valuation)
    frequency = glmcred.fit(
        "claims ~ 1", book.policies, family="poisson", exposure="exposure", cluster="policy"
    )
    severity = glmcred.fit("amount ~ 1", book.claims, family="gamma", cluster="policy")
    rate, cost = (fit.predict(book.policies[:1])[0] for fit in (frequency, severity))
    # About 8,000 claims give standard errors of 1.1% and 2%; without the trend it is 20% out.
    assert (rate, cost) == (pytest.approx(0.4, rel=0.04), pytest.approx(2_000, rel=0.06))
    assert rate * cost * raw.truth["exposure"] == pytest.approx(book.policies["amount"].sum())


def test_real_extracts_agree_with_a_join_in_pandas(shared_data):
    paths = [shared_data / f"fr_perils_{name}.csv.gz" for name in ("policies", "claims")]
    policies, claims = map(pd.read_csv, paths)
    claims["year"] = claims["date"].str[:4].astype(int)
    matched = claims.merge(policies[["policy", "year"]].drop_duplicates())
    book = quietly(*paths, key="policy", year="year", date="date", amount="amount", peril="peril")
    assert (len(book.policies), len(book.unmatched)) == (51_943, len(claims) - len(matched))
    for peril, amounts in matched.groupby("peril")["amount"]:
        found = book.policies[[f"claims_{peril}", f"amount_{peril}"]].sum().tolist()
        assert found == [(amounts > 0).sum(), amounts.sum()]
