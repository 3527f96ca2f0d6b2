"""Small books and tariffs that several test files share."""

from functools import cache

import numpy as np

import glmcred

BOOK = glmcred.simulate(3_000, seed=5, makes=6, models=30, frequency=0.5).data
BOOK = BOOK.astype(dict.fromkeys(BOOK.select_dtypes("category"), object))


@cache
def frequency(terms, **options):
    options = {"family": "poisson", "exposure": "exposure"} | options
    return glmcred.fit(f"claims ~ {terms}", BOOK, **options)


@cache
def severity(terms):
    return glmcred.fit(f"amount ~ {terms}", BOOK, family="gamma", exposure="claims")


def risk():
    counts = frequency("area + bs(driver_age, df=4) + (1 | make/model)")
    return counts.tariff * severity("coverage + log(power)").tariff


def reloaded(tariff, folder):
    tariff.save(folder / "tariff.json")
    return glmcred.load(folder / "tariff.json")


def same(got, wanted, rtol=1e-11):
    np.testing.assert_allclose(np.asarray(got, float), np.asarray(wanted, float), rtol=rtol)
