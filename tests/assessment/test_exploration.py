"""A first look at a book with faults planted in it."""

import numpy as np
import pandas as pd
import pytest

from glmcred.assessment import explore
from glmcred.errors import DataError
from tests.io.forms import from_text
from tests.report.test_html import charts, words

ROWS = 2_000


@pytest.fixture(scope="module")
def clean():
    random = np.random.default_rng(5)
    claims = random.poisson(0.3, ROWS)
    return pd.DataFrame(
        {
            "Exposure": random.uniform(0.1, 1, ROWS),
            "ClaimNb": claims,
            "claim_amount": random.gamma(2.0 * claims, 500),
            "power": random.choice(["P2", "P10", "<b>"], ROWS),
            "age": random.integers(18, 80, ROWS),
            "model": [f"m{at}" for at in random.integers(400, size=ROWS)],
            "start": pd.Timestamp("2023-01-01")
            + pd.to_timedelta(random.integers(365, size=ROWS), "D"),
        }
    )


def test_the_figures_are_those_of_pandas_and_a_clean_book_has_no_problems(clean):
    look = explore(clean)
    assert look.roles == {"exposure": "Exposure", "claims": "ClaimNb", "amount": "claim_amount"}
    assert (look.problems, len(look.repeats)) == ([], 0)
    sums = clean.groupby("power")[list(look.roles.values())].sum().loc[look.tables["power"].index]
    assert [name for name in sums.index if name != "<b>"] == ["P2", "P10"]
    np.testing.assert_allclose(
        look.tables["power"]["frequency"], sums["ClaimNb"] / sums["Exposure"]
    )
    np.testing.assert_allclose(
        look.tables["power"]["severity"], sums["claim_amount"] / sums["ClaimNb"]
    )
    assert (
        look.tables["start"]["rows"].tolist()
        == clean.groupby(clean["start"].dt.month).size().tolist()
    )
    assert list(look.largest.index) == list(clean["claim_amount"].nlargest(10).index)
    page = look.to_html()
    assert charts(page) == ["power", "age", "model", "start"]
    assert "<b>" in words(page) and "<b>" not in page + look._repr_html_()


@pytest.mark.parametrize(
    ("column", "row", "value", "said"),
    [
        ("Exposure", 3, -1, "Exposure is negative in 1 row"),
        ("Exposure", 3, np.nan, "Exposure is missing in 1 row"),
        ("Exposure", 3, np.inf, "Exposure is infinite in 1 row"),
        ("start", 3, pd.Timestamp("1900-01-01"), "start holds 1900-01-01 or the like in row 3"),
        ("start", 3, "soon", "must hold dates, such as 2024-01-31, but holds 'soon'"),
        ("Exposure", 3, 12, "Exposure is over a year in 1 row"),
        ("claim_amount", None, 0, "claims but no amount"),
        ("claim_amount", None, 1e6, "of the whole amount. Consider a cap"),
        ("Exposure", None, 0, "claims on no exposure in 1 row"),
        ("age", 3, 999, "age is 999 in 1 row, far from any other value"),
        ("age", 3, 1970, "age is 1,970 in 1 row, and otherwise from 18 to 79"),
        ("age", 3, "unknown", "mostly numbers, but holds 'unknown'"),
        ("power", 3, "p2", "differ only in case or spacing"),
        ("power", slice(0, 199), None, "power is missing in 10% of the rows"),
    ],
)
def test_a_planted_fault_is_the_one_problem(clean, column, row, value, said):
    data = clean.astype({column: object}) if isinstance(value, str) else clean.copy()
    data.loc[data["ClaimNb"].idxmax() if row is None else row, column] = value
    (problem,) = explore(data).problems
    assert said in problem


def test_identifiers_leaks_repeated_rows_and_repeated_columns(clean):
    data = clean.assign(
        policy=np.arange(ROWS),
        at_fault=np.where(clean["ClaimNb"] > 0, "yes", "n/a?"),
        make=clean["model"].str[-1] + "x",
        licence=clean["age"] - 18 + np.random.default_rng(1).normal(0, 2, ROWS),
        country="BE",
    )
    look = explore(pd.concat([data, data[:2]], ignore_index=True))
    said = [
        "repeated in every column by 2 rows",
        "policy looks like an",
        "at_fault all but",
        "'BE' in",
    ]
    assert len(look.problems) == len(said)
    assert all(text in problem for text, problem in zip(said, look.problems, strict=True))
    assert look.repeats[["first", "second"]].to_numpy().tolist() == [
        ["model", "make"],
        ["age", "licence"],
    ]


@pytest.mark.parametrize("columns", [["power"], ["power", "claim_amount"], ["Exposure", "ClaimNb"]])
def test_whatever_the_table_lacks_there_is_a_page(clean, columns):
    for rows in (1, 300):
        text = words(explore(clean[columns][:rows]).to_html())
        assert "No column was found for" in text
        assert " nan" not in text


def test_cells_that_cannot_be_read_are_listed_and_stop_nothing():
    rows = ["n/a;1;01/02/2024;1.200", *["0,5;0;03/04/2024;2.500", "1;1;03/04/2024;2.500"] * 10]
    table = from_text("\n".join(["exposure;claims;start;value", *rows]), thousands=".")
    look = explore(table)
    assert look.overall[["volume", "claims"]].tolist() == [15, 11]
    said = ["holds 'n/a' in line 2", "the day or the month", "exposure is missing in 1 row"]
    assert all(text in problem for text, problem in zip(said, look.problems, strict=True))
    unclear = from_text("claims;paid\n1;1.200\n2;2.500")
    assert explore(unclear).columns["kind"].tolist() == ["number", "text"]
    with pytest.raises(DataError, match="decimals or thousands"):
        explore(unclear, amount="paid")


def test_a_role_that_is_named_must_hold_numbers(clean):
    with pytest.raises(DataError, match="Did you mean 'Exposure'"):
        explore(clean, exposure="exposur")
    with pytest.raises(DataError, match="must hold numbers"):
        explore(clean, claims="power")
