import os
from pathlib import Path

import pytest

# Test processes run side by side, and threads that wait on each other's cores are many times slower.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of real and independently simulated data, which is not part of the project."""
    folder = os.environ.get("TORCHCR_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("TORCHCR_SHARED does not name the folder of reference data")
    return Path(folder)
