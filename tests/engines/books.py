"""A portfolio, and what it means for two fits to be the same. The oracle is the fit in memory."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import GlmcredError
from glmcred.fitting.result import fitted_of
from glmcred.tariff.core import model_of

FREQUENCY = {"family": "poisson", "exposure": "exposure"}
SEVERITY = {"family": "gamma", "exposure": "claims"}
_NEEDS_ROWS = re.compile("dominate|repeats, and the rows of one value")
"""Warnings that need single rows, or a column that no term reads."""
PREMIUM = {"family": "tweedie", "exposure": "exposure"}


@cache
def _book():
    book = glmcred.simulate(3_000, seed=4, makes=6, models=20, frequency=0.6).data
    rng = np.random.default_rng(4)
    book = book.astype(dict.fromkeys(book.select_dtypes("category"), str))
    book["value"] = rng.lognormal(9, 1, len(book))
    book["weight"] = rng.uniform(0.5, 2, len(book))
    book["days"] = np.ceil(book["exposure"] * 365).astype(int)
    book["claimed"] = np.where(book["claims"] > 0, "yes", "no")
    book["trials"] = book["claims"] + rng.integers(1, 4, len(book))
    return book


def book():
    return _book().copy()


def spoilt():
    """The book with every kind of unusable row."""
    data = book().astype({"claims": float, "power": float, "area": object})
    data.loc[0:6, ["exposure", "claims", "amount"]] = 0.0
    data.loc[7:8, ["exposure", "claims"]] = [0.0, np.nan]
    data.loc[10:12, "exposure"] = np.nan
    data.loc[13:14, "exposure"] = np.inf
    data.loc[20:23, "exposure"] = -0.5
    data.loc[30:31, ["exposure", "claims", "amount"]] = [0.0, 1.0, 100.0]
    data.loc[40:44, ["claims", "amount"]] = np.nan
    data.loc[50:52, ["claims", "amount"]] = -1.0
    data.loc[55:56, "claims"] = 0.5
    data.loc[60:62, "area"] = None
    data.loc[63:66, "area"] = " "
    data.loc[70:75, "value"] = np.nan
    data.loc[76:77, "value"] = -np.inf
    data.loc[80:84, "power"] = 0.0
    # Enough of the dearest cars to move equal-volume bands, if they were counted.
    data.loc[data["value"] > 30_000, "area"] = ""
    return data


def fit_both(formula, data, lazy, **options):
    """The fits in memory and on the engine, after checking that they warn of the same things."""
    fits, categories = [], []
    for each in (data, lazy):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", glmcred.errors.GlmcredWarning)
            fits.append(glmcred.fit(formula, each, **options))
        categories.append([w.category for w in caught if not _NEEDS_ROWS.search(str(w.message))])
    assert categories[0] == categories[1]
    return fits


def check_same(formula, data, lazy, *, rtol=1e-7, **options):
    whole, summed = fit_both(formula, data, lazy, **options)
    close = {"rtol": rtol, "atol": rtol / 10}
    for name in ("params", "bse", "variances"):
        pd.testing.assert_series_equal(getattr(summed, name), getattr(whole, name), **close)
    for name in ("dispersion", "loglik", "deviance", "aic", "bic", "actual_over_expected"):
        undefined = name in ("loglik", "aic", "bic") and not whole.family.has_likelihood
        expected = pytest.approx(getattr(whole, name), rel=rtol, nan_ok=undefined)
        assert getattr(summed, name) == expected, name
    # A shape that runs off to infinity stops anywhere, in memory too if the rows are shuffled.
    shapes = [
        {name: min(value, 1e8) for name, value in fit.family.parameters.items()}
        for fit in (summed, whole)
    ]
    assert shapes[0] == pytest.approx(shapes[1], rel=max(rtol, 1e-6))
    assert (summed.nobs, summed.converged) == (whole.nobs, whole.converged)
    assert model_of(summed.tariff).factors == model_of(whole.tariff).factors
    assert summed.tariff.tables.keys() == whole.tariff.tables.keys()
    for term, table in whole.tariff.tables.items():
        pd.testing.assert_frame_equal(summed.tariff.table(term), table, **close)
    notes = [
        [unplaced(n) for n in f.tariff.notes if not _NEEDS_ROWS.search(n)] for f in (whole, summed)
    ]
    assert notes[0] == notes[1]
    return summed


def check_same_error(formula, data, lazy, **options):
    with pytest.raises(GlmcredError) as whole:
        glmcred.fit(formula, data, **options)
    with pytest.raises(type(whole.value)) as summed:
        glmcred.fit(formula, lazy, **options)
    assert unplaced(str(summed.value)) == unplaced(str(whole.value))
    return str(summed.value)


def unplaced(message):
    """A message with its counts of rows, but not their numbers or examples."""
    message = re.sub(r"above all .*?\. Their", "above all some. Their", message)
    message = re.sub(r"(rows?): rows? [\d, ]+(and [\d,]+ more)?\.", r"\1.", message)
    return re.sub(r"(?<=\d )(rows?)( of book)?( \(one has .*?\))?\.", r"\1.", message)


def records(fit):
    return len(fitted_of(fit).portfolio.table)
