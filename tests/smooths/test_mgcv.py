"""Agreement with mgcv. The expected values are R's, written by mgcv.R beside this file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmcred
from tests.smooths.books import POISSON, book_for_mgcv


def cases(name):
    found = json.loads(Path(__file__).with_name(name).read_text())
    return pytest.mark.parametrize("case", found, ids=[case["name"] for case in found])


def check(case, book, **options):
    book = book.query(case["query"]) if case["query"] else book
    fit = glmcred.fit(case["formula"], book, **case["args"], **options)
    assert fit.converged
    rates = fit.predict(book.iloc[case["rows"]])
    assert rates == pytest.approx(case["expected"]["rates"], rel=case["tolerance"])
    assert fit.edf == pytest.approx(case["expected"]["edf"], rel=0.02, abs=0.2)


@cases("mgcv_simulated.json")
def test_a_simulated_book_gets_mgcvs_rates_and_freedom(case):
    check(case, book_for_mgcv())


@cases("mgcv_books.json")
def test_a_real_book_gets_mgcvs_rates_and_freedom(case, shared_data):
    check(case, pd.read_csv(shared_data / case["data"]))


def test_a_cubic_spline_runs_straight_on_beyond_the_data_as_mgcvs_does():
    fit = glmcred.fit('claims ~ s(age, bs="cr")', book_for_mgcv(), **POISSON)
    logs = np.log(fit.predict({"age": [18.001, 18, 8, -200, 79.999, 80, 90, 400]})).reshape(2, 4)
    slopes = np.diff(logs) / np.array([[0.001, 10, 208], [0.001, 10, 310]])
    assert slopes == pytest.approx(slopes[:, :1] * np.ones(3), rel=1e-4)
    assert slopes[0, 0] > 0.01
