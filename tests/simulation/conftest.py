import pytest

from tests.basins import river_job


@pytest.fixture
def river(basin):
    """The basin's three sites as one river, with two reservoirs. Call it for the job."""
    return river_job(basin)
