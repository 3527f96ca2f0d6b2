"""`prepare(..., into=)` against the book that the same extracts give in memory."""

import errno
import logging
import os
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

import glmcred
from glmcred.errors import DataError, GlmcredError
from glmcred.io import batches
from glmcred.ratemaking import indicate
from tests.extracts.books import PERILS, check_same_book, extracts, heard, on_disk


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 900)


def same(tmp_path, policies, claims, options, given=lambda path: path):
    paths = on_disk(tmp_path, policies, claims)
    whole, said = heard(lambda: glmcred.prepare(*map(given, paths), **options))
    stored, told = heard(
        lambda: glmcred.prepare(*map(given, paths), **options, into=tmp_path / "book")
    )
    assert len(list(stored.policies.glob("*.parquet"))) > 1
    assert told == said
    check_same_book(stored, whole)
    return stored, whole


@pytest.mark.parametrize("engine", ["files", "duckdb", "polars"])
def test_every_engine_gives_the_book_of_memory(tmp_path, engine):
    given = {
        "files": lambda path: path,
        "duckdb": lambda path: duckdb.connect().read_parquet(str(path)),
        "polars": lambda path: pytest.importorskip("polars").scan_parquet(path),
    }[engine]
    policies, claims, options = extracts()
    same(tmp_path, policies, claims, options | PERILS, given)


def test_typed_factors_reserves_and_few_columns(tmp_path):
    policies, claims, options = extracts()
    year = options["valuation"].year
    options |= {"reserve": "reserve", "columns": ["area"], "period": "quarter", "cap": 4_000}
    options |= {"development": {year: 1.4}, "reported": {year: 0.8}, "excess": "exclude"}
    same(tmp_path, policies, claims.assign(reserve=10.0), options)


@pytest.mark.parametrize("additional", [None, True, False])
def test_one_return_premium_makes_the_changes_of_every_part_add_up(tmp_path, additional):
    terms = pd.DataFrame({"policy": range(2_000), "start": "2024-01-01", "premium": 366.0})
    changes = terms[::3].assign(start="2024-07-01", premium=40.0)
    changes.iloc[0, 2] = -20.0
    policies = pd.concat([terms, changes]).assign(end="2024-12-31")
    claims = pd.DataFrame({"policy": ["3", "8", "009"], "date": "2024-08-01", "paid": 50.0})
    options = {name: name for name in ("start", "end", "premium", "date")}
    options |= {"key": "policy", "amount": "paid", "additional_premium": additional}
    stored, _ = same(tmp_path, policies, claims, options)
    if additional is not False:
        total = stored.reconciliation["premium"].iloc[-1]
        assert total == pytest.approx(policies["premium"].sum())


def test_summed_claims_are_dealt_out_among_a_year_s_rows_as_in_memory(tmp_path):
    halves = np.arange(3_000)
    policies = pd.DataFrame({"policy": halves // 2, "year": 2024, "half": halves % 2})
    claims = pd.DataFrame({"policy": halves[:700], "year": 2024, "n": 1 + halves[:700] % 2})
    claims = pd.concat([claims, claims[100:110]]).assign(paid=300.0)
    options = {"key": "policy", "year": "year", "amount": "paid", "count": "n"}
    stored, _ = same(tmp_path, policies.assign(exposure=0.5), claims, options)
    assert any("dealt out" in note for note in stored.notes)
    assert any("pasted in twice" in note for note in stored.notes)


def test_no_claims_and_parts_that_earn_nothing(tmp_path):
    policies, claims, options = extracts()
    same(tmp_path, policies, claims[:0], options)
    policies.loc[1:, "start"] = None
    same(tmp_path, policies, claims, options | {"period": "year"})


@pytest.mark.parametrize("in_files", [[], ["policies"]])
def test_extracts_in_memory(tmp_path, in_files):
    policies, claims, options = extracts()
    policies = on_disk(tmp_path, policies, claims)[0] if in_files else policies
    claims.to_csv(tmp_path / "claims.csv", index=False)
    claims = tmp_path / "claims.csv"
    whole, _ = heard(lambda: glmcred.prepare(policies, claims, **options))
    stored, _ = heard(lambda: glmcred.prepare(policies, claims, **options, into=tmp_path / "b"))
    check_same_book(stored, whole)


@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
def test_the_indication_and_the_basis_are_those_of_memory(tmp_path):
    policies, claims, options = extracts()
    books = same(tmp_path, policies, claims, options | PERILS)
    year = options["valuation"].year
    plan = {"effective": f"{year + 1}-07-01", "fixed": 0.1, "variable": 0.2}
    stored, whole = (indicate(b, rate_changes={f"{year - 1}-03-01": 0.1}, **plan) for b in books)
    assert [stored.change, *stored.interval] == pytest.approx([whole.change, *whole.interval])
    risk = {"family": "tweedie", "power": 1.5, "exposure": "exposure"}
    tariffs = [glmcred.fit("amount ~ area", book.policies, **risk).tariff for book in books]
    assert tariffs[0].basis == tariffs[1].basis
    assert tariffs[0].basis.costs_at == "2030-07-01"
    levels = [need.applied_to(tariffs[1]).predict({"area": "A"}) for need in (stored, whole)]
    assert levels[0] == pytest.approx(levels[1])


@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
class TestTheFolder:
    @pytest.fixture
    def prepare(self, tmp_path):
        policies, claims, options = extracts()
        paths = on_disk(tmp_path, policies, claims)
        return lambda into, **more: glmcred.prepare(*paths, **options | more, into=tmp_path / into)

    def test_a_full_disk_leaves_the_earlier_book(self, tmp_path, prepare, monkeypatch):
        before, write = pd.read_parquet(prepare("book").policies), parquet.write_table
        written = []

        def filling(*arguments, **options):
            written.append(write(*arguments, **options))
            if len(written) > 5:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(parquet, "write_table", filling)
            for into in ("book", "new"):
                with pytest.raises(OSError, match="No space"):
                    prepare(into, period="month")
        assert sorted(os.listdir(tmp_path)) == ["book", "claims.parquet", "policies.parquet"]
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "book/policies"), before)
        assert "month" in pd.read_parquet(prepare("book", period="month").policies)

    @pytest.mark.skipif(sys.platform == "win32", reason="only age shows there that a run is dead")
    def test_a_killed_run_leaves_no_book_and_the_next_clears_up(self, tmp_path, prepare):
        script = (
            "import os, glmcred; from glmcred.portfolio.extracts import in_parts\n"
            "in_parts._check_files = lambda *_: os._exit(9)\n"
            f"os.chdir({str(tmp_path)!r})\n"
            "glmcred.prepare('policies.parquet', 'claims.parquet', key='policy', amount='amount',"
            " start='start', end='end', date='date', valuation='2030-01-01', into='book')"
        )
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
        assert done.returncode == 9
        assert not (tmp_path / "book").exists()
        prepare("book")
        assert sorted(os.listdir(tmp_path)) == ["book", "claims.parquet", "policies.parquet"]

    def test_nothing_else_is_replaced(self, tmp_path, prepare):
        (tmp_path / "mine/policies").mkdir(parents=True)
        (prepare("book").policies.parent / "review.xlsx").touch()
        for into, cause in (("mine", "not a prepared"), ("book", "review.xlsx"), (".", "overlaps")):
            with pytest.raises(GlmcredError, match=cause):
                prepare(into)

    def test_progress_is_logged(self, prepare, caplog):
        with caplog.at_level(logging.INFO, "glmcred"):
            prepare("book")
        assert "Writing the book: 100%" in caplog.messages


def test_an_error_names_the_row_of_the_extract(tmp_path):
    policies, claims, options = extracts()
    policies.loc[1_999, "premium"] = np.inf
    with pytest.raises(DataError, match="infinite in row 2000 of pol"):
        glmcred.prepare(*on_disk(tmp_path, policies, claims), **options, into=tmp_path / "book")
