import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real and independently simulated data, which is not part of the project."""
    folder = os.environ.get("TORCHCR_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("TORCHCR_SHARED does not name the folder of reference data")
    return Path(folder)
