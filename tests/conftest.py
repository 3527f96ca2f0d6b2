import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real portfolios, which are under the GPL and so not in this repository."""
    folder = Path(os.environ.get("GLMCRED_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real portfolios here: point GLMCRED_DATA at their folder")
    return folder
