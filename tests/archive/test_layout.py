import json
import subprocess
import sys

import numpy as np
import pytest

import gpuens

READER = """
import sys
sys.modules["gpuens"] = None
import xarray
archive = xarray.open_zarr(sys.argv[1])
assert archive.volume.dims == ("site", "issue", "year", "member")
assert archive.observed.dims == ("site", "year")
assert archive.volume.notnull().all()
print(archive.site.values.astype(str), archive.issue.values, archive.volume.units)
print(archive.attrs["format_version"], archive.status.dtype, "latitude" in archive.coords)
"""


@pytest.mark.slow
def test_plain_xarray_reads_the_archive_without_a_warning(basin, tmp_path):
    basin.run(tmp_path / "out.zarr")
    command = [sys.executable, "-W", "error", "-c", READER, tmp_path / "out.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout == "['09361500' 'beta' 'gamma'] ['02-01' '05-08'] kaf\n2 int8 True\n"


def test_the_archive_records_its_making(basin):
    archive = basin.run()
    assert json.loads(archive.attrs["job"])["hindcast"]["seed"] == 3
    assert set(json.loads(archive.attrs["input_sha256"])) == set(basin.tables)
    assert archive.attrs["gpuens_version"] == gpuens.__version__
    np.testing.assert_allclose(archive.station_weight.sel(element="swe").sum("slot")[0], 1, 1e-6)


def test_rounding_is_asked_for_bounded_and_smaller(basin, tmp_path):
    basin.settings |= {"members": 500, "issues": ["02-01", "08-01"]}
    exact = basin.run(tmp_path / "exact").volume
    rounded = basin.run(tmp_path / "rounded", settings={"keep_bits": 7}).volume
    np.testing.assert_allclose(rounded, exact, rtol=2.0**-8)
    sizes = [(tmp_path / name / "volume/c.0.0.0.0").stat().st_size for name in ("rounded", "exact")]
    assert sizes[0] < 0.5 * sizes[1]
