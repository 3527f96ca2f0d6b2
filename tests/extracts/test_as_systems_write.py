"""Extracts in the forms that real systems give them. Expected values are worked by hand."""

import datetime
import uuid

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import glmcred
from glmcred.errors import DataError, DataWarning
from tests.extracts.test_prepare import DATED, prepared, quietly, reconciled

ONE = "policy,start,end A,2023-01-01,2023-12-31"
CLAIM = "policy,date,amount A,2023-10-01,100"
TIMES = ["2023-06-01 15:30", "2023-06-01 09:00", "2023-01-01 00:00"]


@pytest.mark.parametrize(
    "starts",
    [
        TIMES,
        pd.to_datetime(TIMES),
        [45078.65, 45078.375, 44927],
        ["20230601153000", "20230601090000", "20230101000000"],
        ["1 June 2023 3:30 PM", "1 June 2023 9:00 AM", "1 January 2023"],
    ],
)
def test_the_later_of_two_changes_on_one_day_stays_in_force(starts):
    policies = {"policy": "A", "start": starts, "end": "2023-12-31", "car": ["new", "wrong", "old"]}
    book = quietly(policies, {"policy": ["A"], "date": "2023-10-01", "amount": 5}, **DATED)
    assert book.claims["car"].tolist() == ["new"]


def test_day_numbers_of_sas_are_doubted_and_so_is_their_trend():
    with pytest.warns(DataWarning) as heard:
        prepared(
            "policy,start,end A,23011,23375",
            "policy,date,amount A,23200,100",
            trend=0.04,
            trend_to="2026-07-09",
        )
    said = " ".join(str(each.message) for each in heard)
    assert "as in SAS or Stata 2023-01-01" in said
    assert "trended over 63 years" in said


def test_day_numbers_of_sas_are_doubted_in_quotes():
    data = {"day": ["2022-01-01", "2023-01-01", "2024-01-01"], "n": [5, 7, 8]}
    tariff = glmcred.fit("n ~ trend(day)", data, family="poisson").tariff
    with pytest.warns(DataWarning, match="as in SAS or Stata 2023-01-01"):
        tariff.predict({"day": 23011})


@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}", "{1}/{0}"])
def test_dates_may_be_months(form):
    start, end, date = (form.format(2024, month) for month in (2, 4, 4))
    claims = f"policy,date,amount A,{date},5"
    book = prepared(f"policy,start,end A,{start},{end}", claims, valuation=end)
    assert book.policies[["exposure", "claims"]].iloc[0].tolist() == pytest.approx([90 / 366, 1])
    for days in ("2024-04-25,2024-12-31", "2024-01-01,2024-04-03"):
        assert len(prepared(f"policy,start,end A,{days}", claims).claims) == 1
    with pytest.warns(DataWarning, match="not on risk 1"):
        prepared("policy,start,end A,2024-05-01,2024-12-31", claims)


def test_a_row_may_sum_several_claims():
    claims = "policy,date,amount,n A,202303,900,3 A,202304,0,2 A,202305,-90,0"
    book = prepared(ONE, claims, count="n")
    assert book.claims["amount"].tolist() == pytest.approx([270] * 3)
    assert book.reconciliation["claims"].tolist() == [5, -2, 3]
    for row, message in (("5,0", "a count of 0 in line 2"), ("5,1.5", "whole number")):
        with pytest.raises(DataError, match=message):
            prepared(ONE, f"policy,date,amount,n A,202303,{row}", count="n")


def test_additional_and_return_premiums_add_to_the_terms_own():
    policies = """policy,start,end,premium A,2023-01-01,2023-12-31,365 A,2023-12-02,2023-12-31,60
        A,2023-12-12,2023-12-31, A,2023-12-22,2023-12-31,-5 B,2023-01-01,2023-12-31,100"""
    wanted = pytest.approx([335, 30, 30, 25, 100])
    book = prepared(policies, CLAIM, premium="premium", additional_premium=True)
    assert book.policies["premium"].tolist() == wanted
    with pytest.warns(DataWarning, match="return premium in line 5"):
        book = prepared(policies, CLAIM, premium="premium", period="month")
    assert book.policies.groupby(["policy", "start"])["premium"].sum().tolist() == wanted
    with pytest.warns(DataWarning, match="pass additional_premium=True"):
        prepared(policies.replace("-5", "5").replace(", ", ",0 "), CLAIM, premium="premium")


def test_a_change_with_no_additional_premium_leaves_its_peril_insured():
    policies = "policy,start,end,glass A,2023-01-01,2023-12-31,50 A,2023-07-01,2023-12-31,0"
    book = prepared(
        policies,
        "policy,date,amount,peril A,2023-10-01,100,Glass",
        premium="glass",
        additional_premium=True,
        peril="peril",
        covers={"Glass": "glass"},
    )
    assert book.policies[["exposure_Glass", "claims_Glass"]].sum().tolist() == pytest.approx([1, 1])


def test_claims_with_only_a_header_are_pointed_out():
    with pytest.warns(DataWarning, match="has no rows"):
        prepared(ONE, "policy,date,amount")


@pytest.mark.parametrize(("copied", "numbered"), [(60, False), (6, False), (60, True)])
def test_claims_that_were_pasted_twice_are_pointed_out(copied, numbered):
    policies = {"policy": range(60), "start": "2023-01-01", "end": "2023-12-31"}
    claims = pd.DataFrame({"policy": range(60), "date": "2023-06-15", "amount": 100.0})
    twice = pd.concat([claims, claims[:copied]], ignore_index=True)
    with pytest.warns(DataWarning, match="pasted in twice"):
        glmcred.prepare(policies, twice.reset_index(drop=not numbered), **DATED)


def test_an_end_in_2099_is_not_split_without_a_valuation():
    policies = "policy,start,end A,2023-01-01,2099-12-31"
    with pytest.warns(DataWarning), pytest.raises(DataError, match=r"2099-12-31.*Give valuation"):
        prepared(policies, CLAIM, period="month")


def test_keys_may_be_uuids_or_very_long_integers(tmp_path):
    numbers = [10**37 + 10, 10**37 + 11]
    keys = [str(uuid.UUID(int=number)) for number in numbers]
    relation = duckdb.connect().from_df(pd.DataFrame({"policy": keys}))
    relation.project("CAST(policy AS UUID) AS policy").write_parquet(str(tmp_path / "p.parquet"))
    wide = pl.DataFrame({"policy": pl.Series(numbers, dtype=pl.Int128)})
    for policies, key in (
        (tmp_path / "p.parquet", keys[1].upper()),
        (tmp_path, uuid.UUID(keys[1])),
        (wide, str(numbers[1])),
    ):
        book = glmcred.prepare(policies, {"policy": [key], "paid": 9}, key="policy", amount="paid")
        assert reconciled(book).policies["amount"].tolist() == [0, 9]


def test_the_open_end_of_spark_does_not_wrap_round(tmp_path):
    days = pa.array([datetime.datetime(9999, 12, 31)], pa.timestamp("us"))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    parquet.write_table(pa.table({"end": days}), tmp_path / "a.parquet", **options)
    for source in (tmp_path, tmp_path / "a.parquet"):
        assert glmcred.read(source)["end"].tolist() == ["9999-12-31"]


def test_summer_time_goes_on_after_2037():
    moments = [datetime.datetime(2040, 6, 30, 22), None, datetime.datetime(2040, 12, 31, 23)]
    column = pa.array(moments, pa.timestamp("us")).cast(pa.timestamp("us", "Europe/Paris"))
    days = glmcred.io.data.as_table({"day": column}).dates("day")
    np.testing.assert_array_equal(days, [25_749, np.nan, 25_933])  # 2040-07-01 and 2041-01-01


@pytest.mark.parametrize("form", ["frame", "text", "parquet", "int96"])
def test_midnights_that_were_stored_in_utc_are_pointed_out(form, tmp_path):
    starts = pd.to_datetime(["2023-01-01", "2023-07-01"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"policy": ["A", "B"], "start": starts.tz_convert("UTC")})
    sources = [frame.assign(end="2023-12-31")]
    if form == "text":
        sources[0]["start"] = frame["start"].dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")
    elif form != "frame":
        old = {"use_deprecated_int96_timestamps": form == "int96", "store_schema": False}
        parquet.write_table(pa.table(sources[0]), tmp_path / "a.parquet", **old)
        sources = [tmp_path, tmp_path / "a.parquet"]
    for source in sources:
        with pytest.warns(DataWarning, match="midnights of a zone further east"):
            glmcred.prepare(source, {"policy": ["A"], "date": "2023-10-01", "amount": 5}, **DATED)


def test_a_first_look_does_not_doubt_the_columns_that_prepare_added():
    policies = {"policy": range(400), "fuel": ["D", "P"] * 200}
    claims = {"policy": range(60), "peril": ["glass", "theft"] * 30, "amount": range(100, 160)}
    book = glmcred.prepare(policies, claims, key="policy", amount="amount", peril="peril")
    look = glmcred.assessment.explore(book, claims="claims_glass", amount="amount_glass")
    assert look.problems == []
