from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's public data, which is not part of this repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
