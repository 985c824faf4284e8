import numpy as np
import pytest
import xarray as xr

import gpuens
from gpuens.archive.forecast_rows import forecast_rows
from gpuens.archive.read import stored_positions


def changed_in_place(archive):
    archive.volume[1] = 2.0
    return archive


STILL_STORED = [
    lambda archive: archive,
    lambda archive: archive.isel(site=[2, 0], issue=[1], year=slice(3, None, 2), repeat=[7, 1]),
    lambda archive: archive.isel(site=slice(1, None)).sel(site=["gamma"], year=[2020, 2019]),
]
READ_BY_XARRAY = [
    lambda archive: archive.compute(),
    lambda archive: archive.isel(site=[1, 1]),
    lambda archive: archive.isel(member=slice(5)),
    lambda archive: archive.isel(repeat=3),
    lambda archive: archive.assign(volume=archive.volume + 1),
    changed_in_place,
]


def test_rows_are_the_values_of_any_selection_or_change(basin, tmp_path):
    basin.run(tmp_path / "a.zarr", method="ols", validation="drop10", year_block=16)
    for change in STILL_STORED + READ_BY_XARRAY:
        archive = change(gpuens.open_archive(tmp_path / "a.zarr"))
        assert bool(stored_positions(archive.volume)) == (change in STILL_STORED)
        found = np.full(archive.volume.shape, np.nan, np.float32)
        for rows in forecast_rows(archive):
            found[rows.index] = rows.values
            np.testing.assert_array_equal(rows.in_training, archive.in_training.values[rows.index])
        assert np.isfinite(found).any()
        np.testing.assert_array_equal(found, archive.volume)


@pytest.mark.filterwarnings("ignore:Consolidated metadata|.*FixedLengthUTF32")
@pytest.mark.parametrize("change", [{}, {"tiling": "as text"}])
def test_every_forecast_is_scored_in_archives_that_were_joined(basin, tmp_path, change):
    """The join keeps the first one's attributes, whose tiling ends before the later years."""
    parts = [basin.run(settings={"years": years}) for years in ([2001, 2010], [2011, 2020])]
    joined = xr.concat(parts, "year", data_vars="minimal").assign_attrs(change)
    joined.drop_encoding().to_zarr(tmp_path / "joined.zarr")
    assert gpuens.verify(tmp_path / "joined.zarr").forecasts.max() == joined.point.size
