import numpy as np
import pytest

from glmcred.errors import DataWarning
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


def test_an_unlabelled_total_of_a_single_claim():
    rows = [["make", "claims", "age"], ["Audi", 0, 30], ["BMW", 1, 40], ["", 1, ""]]
    assert without_totals(rows, "line 4")["claims"] == [0, 1]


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
