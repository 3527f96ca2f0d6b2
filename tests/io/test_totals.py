import io

import numpy as np
import pytest

from glmcred.errors import DataWarning
from glmcred.io.reader import read_keeping
from glmcred.portfolio.simulation import simulate
from tests.io.forms import HEADER, POLICIES, ROWS, TOTALS, as_csv, contents, from_text

WORDS = [
    "Total",
    "Grand Total",
    "TOTAL:",
    "Total général",
    "Summe",
    "Totaal",
    "合计",
    "總計",
    "Book",
    "",
]


def without_totals(rows, place, **form):
    with pytest.warns(DataWarning, match=f"Left out {place} of the stream as .*totals row"):
        return contents(from_text(as_csv(rows, **form)))


@pytest.mark.parametrize("word", WORDS)
def test_a_totals_row_is_left_out_whatever_its_label(word):
    assert without_totals([HEADER, *ROWS, [*TOTALS, word, *[""] * 4]], "line 8") == POLICIES


@pytest.mark.parametrize(
    "foot",
    [
        TOTALS,
        [4, 14794, 3.6, "", "", "", "", ""],
        ["Total", 14793.75, "", "", "", "", "", ""],
        ["", "", "", "", "Total", "", "", ""],
        [90, 250000, 700, "", "Total", "", "", ""],
        [*TOTALS, *["All"] * 5],
        [*TOTALS, *["-"] * 5],
    ],
    ids=["short", "rounded", "in a number", "no sums", "of more rows", "filled", "dashes"],
)
def test_shapes_of_totals_row(foot):
    assert without_totals([HEADER, *ROWS, foot], "line 8") == POLICIES


def test_totals_with_decimal_commas_at_the_head():
    rows = [HEADER, [*TOTALS, "Gesamt", *[""] * 4], *ROWS]
    form = {"delimiter": ";", "number": lambda x: str(x).replace(".", ",")}
    assert without_totals(rows, "line 2", **form) == POLICIES


def test_a_total_above_an_average_and_a_footnote():
    foot = [
        [*TOTALS, "Total", *[""] * 4],
        [0.67, 2465.6, 0.6, "Average", *[""] * 4],
        ["Source: us"],
    ]
    with pytest.warns(DataWarning, match="footnote"):
        assert without_totals([HEADER, *ROWS, *foot], "lines 8, 9") == POLICIES


@pytest.mark.parametrize("grand", [[], [["Grand Total", 21, 210]], [["", 21, 210]]])
def test_subtotals(grand):
    rows = [["zone", "claims", "years"], ["A", 1, 10], ["A", 2, 20], ["A", 3, 30]]
    rows += [["A Total", 6, 60], ["B", 4, 40], ["B", 5, 50], ["B", 6, 60], ["B Total", 15, 150]]
    assert without_totals(rows + grand, "lines 5, 9.*")["claims"] == [1, 2, 3, 4, 5, 6]


def test_a_total_of_numbers_alone():
    rows = [["zone", "claims", "years"], [1, 3, 10], [2, 5, 25], [3, 1, 12], ["", 9, 47]]
    assert without_totals(rows, "line 5")["zone"] == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "make,claims,age\nAudi,0,30\nBMW,1,40\n,1,\n",
        "cover,value\nLiability,8000\nPartial,8500\nTotal,16500\n",
    ],
)
def test_a_sum_that_could_be_chance_is_kept_aloud(text):
    with pytest.warns(DataWarning, match="Kept line 4"):
        assert len(from_text(text)) == 3


CLAIMS = [812.4, 1530.25, 96.1, 2210.0, 640.75, 1875.5]
RECORDS = {
    "numbered": "quote,cover,area\n1,Liability,Town\n2,Partial,City\n3,Total,Rural\n",
    "write-off": "peril,paid,reserve\nTPL,100,10\nTPL,200,20\nFire,300,30\nTotal loss,600,60",
    "two covers": "cover,age,power,bm,seats\nPartial,30,80,5,4\nTotal,30,80,5,4\n",
    "few answers": "quote,cover,age,mail,phone,broker\nQ1,Partial,30,a,b,c\nQ2,Total,30,,,\n",
    "sum of ones": "bm,age,area\n"
    + "".join(f"1,{30 + n},Town\n" for n in range(10))
    + "10,45,City",
    "largest claim": "claim,amount,closed\n"
    + "".join(f"C{n},{amount},yes\n" for n, amount in enumerate(CLAIMS))
    + f"C9,{sum(CLAIMS):.2f},\n",
    "reference like a note": "id,age,mail,phone,broker\n#101,30,a,b,c\n#102,40,a,b,c\n#103,50,,,",
    "long name": "client,mail,phone,broker\nAnna de Vries,a,b,c\nJan van Dijk,,,\n",
}


@pytest.mark.parametrize("case", RECORDS)
def test_a_record_is_never_left_out(case):
    assert len(from_text(RECORDS[case])) == len(RECORDS[case].splitlines()) - 1


def test_a_policy_with_the_cover_total_is_no_subtotal():
    text = "policy,cover,area,broker,years\nP1,Partial,Town,A,1.5\nP2,Total,,,1.5\n"
    text += "P3,Partial,City,B,0.25\nP4,Total,,,0.25\n"
    text += "".join(f"P{n},Partial,Town,A,1\n" for n in range(5, 25))
    with pytest.warns(DataWarning, match="Left out line 26 of"):
        assert len(from_text(text + ",Total,,,23.5\n")) == 24


def test_a_caller_can_keep_a_row_that_it_has_a_use_for():
    text = as_csv([HEADER, *ROWS, [*TOTALS, "Total", *[""] * 4]]).encode()
    with pytest.warns(DataWarning, match="Kept line 8"):
        assert len(read_keeping(io.BytesIO(text), lambda rows: rows.numbers("claims") == 4)) == 7
    with pytest.warns(DataWarning, match="Left out line 8"):
        assert len(read_keeping(io.BytesIO(text), lambda rows: rows.numbers("cover") > 0)) == 6


def test_a_total_under_more_rows_than_are_sampled():
    frame = simulate(3_000).data[["make", "claims", "exposure"]]
    rows = [list(frame), *frame.to_numpy().tolist(), ["Book", *frame.iloc[:, 1:].sum()]]
    assert len(without_totals(rows, "line 3002")["make"]) == 3_000


@pytest.mark.parametrize(
    "policy",
    [
        [1, 500, 1, "Total", "Audi", "A3", "75001", "EU"],
        [4, 90000, 1, "Total", "Audi", "", "75001", "EU"],
        [0, 0, 1, "Total loss only", "Total", "Sum", "75001", "EU"],
        [4, 500, 1, "Partial", "Audi", "", "75001", "EU"],
    ],
)
def test_a_policy_that_resembles_a_total_is_kept(policy):
    assert len(from_text(as_csv([HEADER, *ROWS, policy]))) == 7


def test_a_doubtful_row_is_kept_aloud():
    rows = [["zone", "years", "age"], *([zone, 10, 40] for zone in "ABCDEF"), ["Total", 75, 41]]
    with pytest.warns(DataWarning, match="Kept line 8"):
        assert len(from_text(as_csv(rows))) == 7


def test_no_policy_of_many_small_books_is_taken_for_a_total():
    frame = simulate(2_000, frequency=0.6).data
    frame["coverage"] = frame["coverage"].cat.rename_categories({"Partial": "Total"})
    rng = np.random.default_rng(1)
    for _ in range(120):
        columns = ["coverage", "claims", "exposure", *rng.permutation(["amount", "bm", "make"])]
        book = frame.sample(rng.integers(2, 15), random_state=rng)[columns[: rng.integers(3, 7)]]
        assert len(from_text(book.to_csv(index=False))) == len(book)


def test_a_blank_line_in_a_file_of_one_column_is_not_skipped_in_silence():
    assert len(from_text("age\n30\n40\n\n\n")) == 2
    with pytest.warns(DataWarning, match="Skipped line 3 of the stream: blank"):
        assert len(from_text("age\n30\n\n40\n")) == 2
