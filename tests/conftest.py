import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def pytest_configure(config):
    # Many tests price extreme values on purpose. Those of the warning itself ask for it.
    config.addinivalue_line("filterwarnings", "ignore:.* is far outside the data")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real portfolios, which are under the GPL and so not in this repository."""
    folder = Path(os.environ.get("GLMCRED_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real portfolios here: point GLMCRED_DATA at their folder")
    return folder


@pytest.fixture(scope="session")
def book():
    """A simulated portfolio with plenty of claims and plain text columns. Not to be modified."""
    import glmcred

    data = glmcred.simulate(
        4_000, seed=11, makes=8, models=40, districts=6, postcodes=24, frequency=0.6
    ).data
    return data.astype(dict.fromkeys(data.select_dtypes("category"), object))
