import numpy as np
import xarray as xr

import gpuens
from tests.verification.ensembles import tiny_archive


def shuffled(*records):
    """The members 1 to 4 at each site, in the order of the first site's."""
    sites = [tiny_archive([[1, 2, 3, 4]], [0], one, str(n)) for n, one in enumerate(records)]
    members = gpuens.schaake_shuffle(xr.concat(sites, "site"), backend="numpy").volume.squeeze()
    return members.values[:, members.values[0].argsort()].tolist()


def test_members_take_the_ranks_of_past_years():
    assert shuffled([10, 20, 30, 40], [7, 5, 8, 6]) == [[1, 2, 3, 4], [3, 1, 4, 2]]


def test_a_site_that_lacks_a_year_takes_the_others_rank():
    assert shuffled([10, 20, 30, 40], [7, 5, 6, np.nan]) == [[1, 2, 3, 4], [3, 1, 2, 4]]
