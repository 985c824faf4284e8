import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpuens import InputError
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.region import positions_in_region, region_of
from tests.basins import NEIGHBOURS, SITES, with_region
from tests.data.reading import records_of


@pytest.fixture
def basin(basin):
    basin.tables = {role: basin.tables[role] for role in ("sites", "seasonal")}
    return with_region(basin, ["seasonal"])


def test_a_regions_records_are_those_of_a_job_of_its_sites(basin):
    records = records_of(with_region(basin, ["seasonal", "monthly"]))
    assert records.site.values.tolist() == SITES
    basin.tables, basin.region = basin.region, {}
    xr.testing.assert_equal(region_of(records), records_of(basin))


def test_a_site_that_is_listed_twice_counts_once_and_is_found_among_the_jobs(basin):
    job = basin.job()
    for role, file in job["region"].items():
        job["region"][role] = [file, job["data"][role], file]
    records = read_records(load_job(job))
    sites = records.region_site.values
    assert sites.tolist() == sorted(SITES + NEIGHBOURS)
    assert sites[positions_in_region(records)].tolist() == SITES
    np.testing.assert_array_equal(records.region_outcome.sel(region_site=SITES), records.outcome)


def test_a_site_is_found_in_the_region_by_its_agencys_number(basin):
    basin.region = {r: t.replace("north", "09361500:CO:USGS") for r, t in basin.region.items()}
    assert positions_in_region(records_of(basin)).tolist() == [0, -1, -1]


def test_the_years_take_in_the_regions_but_only_the_sites_own_are_forecast(basin):
    basin.tables["seasonal"] = basin.tables["seasonal"].query("year >= 2005")
    records = records_of(basin)
    assert (records.year[0], records.attrs["forecast_years"]) == (1996, (2005, 2020))
    assert records.outcome.sel(year=2004).isnull().all()
    assert records.region_outcome.notnull().all()


def test_a_site_with_no_position_is_left_out_and_codes_are_counted_apart(basin, caplog):
    basin.region["sites"].loc[1, "latitude"] = np.nan
    basin.region["seasonal"].loc[0, "volume_kaf"] = -9999
    records = records_of(basin)
    assert records.region_site.values.tolist() == ["east", "south", "west"]
    assert "the region leaves out 1 site with no position: north" in caplog.text
    assert records.attrs["screened"] == {
        "[region] region_seasonal.csv: volume_kaf": {"missing-value codes": 1}
    }


def test_each_of_the_regions_files_has_a_digest(basin):
    before = records_of(basin).attrs["sha256"]
    basin.region["seasonal"].loc[0, "volume_kaf"] += 1
    after = records_of(basin).attrs["sha256"]
    assert [role for role in before if before[role] != after[role]] == ["region.seasonal"]


@pytest.mark.parametrize(
    ("section", "role", "change", "message"),
    [
        ("region", "sites", lambda t: t.drop(columns="latitude"), "no column 'latitude'"),
        ("region", "sites", lambda t: t.assign(latitude=np.nan), "no site has a latitude"),
        ("tables", "sites", lambda t: t[["site_id"]], "needs its sites' 'latitude'"),
        ("region", "seasonal", lambda t: t.assign(site_id=t.site_id + "x"), "has none of the"),
        ("region", "seasonal", lambda t: t.assign(year=t.year - 500), "limit of 500"),
        ("region", "seasonal", lambda t: pd.concat([t, t.assign(volume_kaf=1)]), "record twice"),
    ],
)
def test_a_bad_region_is_explained(basin, section, role, change, message):
    tables = getattr(basin, section)
    tables[role] = change(tables[role])
    with pytest.raises(InputError, match=message):
        records_of(basin)
