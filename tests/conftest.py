import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.basins import Basin

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def basin(tmp_path):
    return Basin(tmp_path / "basin")


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("GPUENS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real records are absent; set GPUENS_DATA to their folder")
    return folder.resolve()


@pytest.fixture(autouse=True)
def _log_as_found():
    """The command line installs a handler, which must not outlive its test."""
    log = logging.getLogger("gpuens")
    yield
    log.handlers.clear()
    log.setLevel(logging.NOTSET)
