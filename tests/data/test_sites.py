import numpy as np
import pytest

from gpuens import InputError
from gpuens.data.sites import site_records
from tests.data.reading import table_of

HEADER = "site_id,year,elevation_m,season_start_month,season_end_month\n"


def test_sites_are_sorted_with_elevations_in_feet_and_the_default_season_where_blank(tmp_path):
    table = table_of(tmp_path, HEADER + "b,2001,3048,Dec,3\na,2001,304.8,,\n")
    sites = site_records(table, (4, 7))
    assert sites.site.values.tolist() == ["a", "b"]
    np.testing.assert_allclose(sites.elevation, [1000, 10_000])
    np.testing.assert_array_equal([sites.season_start, sites.season_end], [[4, 12], [7, 3]])


def test_a_season_may_not_run_into_the_next_water_year(tmp_path):
    with pytest.raises(InputError, match="line 2.*within one water year"):
        site_records(table_of(tmp_path, HEADER + "a,2001,1,9,10\n"), (4, 7))
