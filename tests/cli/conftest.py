import pytest

import glmcred
from tests.cli.harness import brief_reports, run  # noqa: F401


@pytest.fixture
def policies(book, tmp_path):
    """The shared book as policies.csv, and as the frame that the Python calls are given."""
    book.to_csv(tmp_path / "policies.csv", index=False)
    return book


@pytest.fixture(scope="session")
def fits(book):
    frequency = "claims ~ area + bm + (1 | make/model)"
    return {
        "frequency": glmcred.fit(frequency, book, family="poisson", exposure="exposure"),
        "severity": glmcred.fit("amount ~ coverage", book, family="gamma", exposure="claims"),
    }


@pytest.fixture
def saved(fits, policies, tmp_path):
    """frequency.json and severity.json, beside policies.csv."""
    for name, fit in fits.items():
        fit.tariff.save(tmp_path / f"{name}.json")
    return {name: fit.tariff for name, fit in fits.items()}
