"""Each format is read back by the tool that it is for."""

import errno
import resource
import warnings
from contextlib import contextmanager

import fewsxml
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens import InputError
from gpuens.archive import read as pieces
from gpuens.data.files import atomic_write
from gpuens.products.exports import tables as quantile_tables
from gpuens.products.exports.export import FORMATS
from tests.basins import AWKWARD_IDS, AWKWARD_NAMES, with_awkward_names

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


@pytest.fixture
def archive(basin, monkeypatch):
    """Gamma's season is over by the second issue date, and every piece is one site's year."""
    basin.tables["sites"]["season_end_month"] = [7, 7, 4]
    basin.tables["sites"]["elevation_ft"] = 5000
    monkeypatch.setattr(pieces, "VALUES_IN_A_PIECE", 1)
    monkeypatch.setattr(pieces, "VALUES_IN_A_BATCH", 1)
    run = with_awkward_names(basin).run(settings={"years": [2011, 2014]}).drop_encoding()
    assert run.volume.isnull().any()
    return run


@contextmanager
def peers_warnings_ignored():
    with warnings.catch_warnings(action="ignore"):
        yield


def our(score, archive):
    return pytest.approx(float(gpuens.verify(archive)[score].sel(issue="all")), rel=1e-6)


@pytest.mark.usefixtures("climpred_offline")
@pytest.mark.slow
def test_climpred_and_xskillscore_give_our_crps(archive, tmp_path):
    gpuens.export(archive, tmp_path / "view.nc", "climpred")
    view = xr.load_dataset(tmp_path / "view.nc", decode_timedelta=False)
    with peers_warnings_ignored():
        import climpred
        import xskillscore

        ensemble = climpred.HindcastEnsemble(view[["volume"]])
        ensemble = ensemble.add_observations(view[["observed"]].rename(observed="volume"))
        theirs = ensemble.verify(
            metric="crps", comparison="m2o", dim="member", alignment="maximize"
        )
        direct = xskillscore.crps_ensemble(view.observed.rename(time="init"), view.volume, dim=[])
    assert float(theirs.volume.mean()) == our("crps", archive)
    assert float(direct.mean()) == our("crps", archive)


@pytest.mark.parametrize("validation", ["loo", "drop10"])
@pytest.mark.slow
def test_a_cf_checker_passes_the_netcdf(basin, tmp_path, validation):
    basin.tables["sites"]["season_end_month"] = [7, 7, 6]
    archive = with_awkward_names(basin).run(validation=validation)
    gpuens.export(archive, path := tmp_path / "cf.nc", years=range(2010, 2013))
    with peers_warnings_ignored():
        from compliance_checker.runner import CheckSuite, ComplianceChecker

        CheckSuite.load_all_available_checkers()
        passed, crashed = ComplianceChecker.run_checker(
            str(path), ["cf:1.11"], 0, "normal", output_filename=str(tmp_path / "verdict")
        )
    assert (passed, crashed) == (True, False), (tmp_path / "verdict").read_text()
    read = xr.load_dataset(path)
    np.testing.assert_array_equal(read.volume, archive.volume.sel(year=slice(2010, 2012)))
    assert read.site_id.values.tolist() == archive.site.values.tolist()
    assert str(read.forecast_reference_time.values[1, 2])[:10] == "2012-05-08"
    assert read.time_bounds[2].dt.strftime("%F").values.tolist() == ["2012-04-01", "2012-08-01"]
    assert (
        read.season_end[:, 0].dt.month.values.tolist() == (archive.season_end + 1).values.tolist()
    )


def test_fewsxml_reads_the_xml(archive, tmp_path):
    gpuens.export(archive, tmp_path / "pi.xml")
    read = fewsxml.read(str(tmp_path / "pi.xml"))
    series = read.series
    assert read.version == "1.5"
    assert len(series) == archive.volume.count()
    for one in series[::37]:
        header, issued = one.header, one.header.forecastDate.date
        place = {"site": header.locationId, "issue": issued[5:], "year": int(issued[:4])}
        member = archive.volume.sel(**place, member=int(header.ensembleMemberIndex))
        assert np.float32(one.event[0].value) == member
    assert {one.header.stationName for one in series} == set(AWKWARD_NAMES)


def test_wres_rows_pair_with_their_observations(archive, tmp_path):
    tables = []
    for name in ("wres", "wres-observed"):
        gpuens.export(archive, tmp_path / f"{name}.csv", name)
        tables.append(pd.read_csv(tmp_path / f"{name}.csv", dtype={"location": str}))
    assert ",".join(tables[0]) == (
        "start_date,value_date,variable_name,location,measurement_unit,value,"
        "ensemble_name,qualifier_id,ensemblemember_id"
    )
    assert set(tables[0].location) == {"09361500", "'=1+1", AWKWARD_IDS["gamma"]}
    pairs = tables[0].merge(tables[1], on=["location", "value_date"])
    medians = pairs.groupby(["location", "start_date"])[["value_x", "value_y"]].median()
    assert {*pairs.measurement_unit_x, *pairs.measurement_unit_y} == {"ac-ft"}
    assert (medians.value_x - medians.value_y).abs().mean() / 1000 == our("mae", archive)


@pytest.mark.parametrize(
    ("name", "format", "score"),
    [
        ("r.csv", "rodeo", "quantile_loss"),
        ("e.csv", "exceedance", "width"),
        ("m.parquet", None, "crps"),
        ("m.parquet", None, "fair_crps"),
    ],
)
def test_our_own_tables_verify_as_the_archive_does(archive, tmp_path, name, format, score):
    gpuens.export(archive, tmp_path / name, format)
    scores = gpuens.verify(tmp_path / name, archive, by="site")
    assert scores.site.values.tolist()[:-1] == archive.site.values.tolist()
    assert float(scores[score][-1]) == our(score, archive)


@pytest.mark.parametrize("format", ["netcdf", "climpred"])
def test_a_netcdf_says_whether_its_members_are_even_quantiles(archive, tmp_path, format):
    gpuens.export(archive, tmp_path / "all.nc", format, years=2012, shuffle=True)
    gpuens.export(archive.isel(member=slice(10)), tmp_path / "some.nc", format, years=2012)
    whole, part = (
        xr.load_dataset(tmp_path / name, decode_timedelta=False) for name in ("all.nc", "some.nc")
    )
    assert (whole.volume.sampling, whole.volume.ensemble_size) == ("even_quantiles", 40)
    assert "evenly spaced quantiles" in whole.comment
    assert "sampling" not in part.volume.attrs
    assert "a random sample" in part.comment


def test_a_workbook_keeps_text_as_text_and_states_its_convention(archive, tmp_path):
    gpuens.export(archive, tmp_path / "e.xlsx", issues="02-01", years=2012)
    book = openpyxl.load_workbook(tmp_path / "e.xlsx")
    header, *rows = book["Forecasts"].iter_rows()
    assert [row[0].value for row in rows] == archive.site.values.tolist()
    assert {cell.data_type for row in rows for cell in row[:2]} == {"s"}
    first = {name.value: cell.value for name, cell in zip(header, rows[0], strict=True)}
    members = archive.volume.sel(site="09361500", issue="02-01", year=2012)
    assert first["exceedance_90"] == pytest.approx(
        np.quantile(members, 0.1, method="hazen"), rel=1e-6
    )
    assert first["normal"] == pytest.approx(archive.record[0].sel(record_year=slice(2013)).median())
    assert "exceedance_90 is the dry end" in book["Notes"]["A2"].value


def test_a_refused_export_leaves_the_old_file(archive, basin, tmp_path, monkeypatch):
    (old := tmp_path / "out" / "e.xlsx").parent.mkdir()
    old.write_text("mine")
    monkeypatch.setattr(quantile_tables, "WORKBOOK_ROWS", 10)
    for source, options, message in (
        (archive, {}, "more than a sheet's"),
        (archive, {"format": "fews"}, r"ends in \.xml"),
        (archive, {"sites": "9361500"}, "Did you mean '09361500'"),
        (archive, {"years": 1900}, "the years 2011 to 2014"),
        (basin.run(validation="drop10"), {}, "--repeat"),
    ):
        with pytest.raises(InputError, match=message):
            gpuens.export(source, old, **options)
    assert [path.read_text() for path in old.parent.iterdir()] == ["mine"]


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_an_export_with_no_room_names_its_file_and_keeps_the_old_one(basin, tmp_path):
    archive = basin.run(settings={"years": [2011, 2014]})
    (folder := tmp_path / "out").mkdir()
    for name, format in FORMATS.items():
        for ending in format.endings:
            (old := folder / f"old{ending}").write_text("mine")
            gpuens.export(archive, whole := tmp_path / old.name, name)
            for room in (0, whole.stat().st_size // 2, whole.stat().st_size * 9 // 10):
                with pytest.raises(gpuens.RunError) as raised, files_limited_to(room):
                    gpuens.export(archive, old, name)
                assert str(raised.value).startswith(f"{old}: cannot be written (File too large).")
                assert [path.read_text() for path in folder.iterdir()] == ["mine"]
            old.unlink()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_or_quota_has_a_remedy(tmp_path, code):
    with (
        pytest.raises(gpuens.RunError, match=r"a\.png: cannot be written .* write to another"),
        atomic_write(tmp_path / "a.png"),
    ):
        raise OSError(code, "no room")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("settings", [{"validation": "drop10"}, {"keep_bits": 5}])
def test_binary_exports_are_no_larger_than_their_archive(basin, tmp_path, settings):
    settings = {"members": 2000, "repeats": 10, **settings}
    archive = basin.run(path := tmp_path / "out.zarr", settings=settings)
    for name in ("out.nc", "out.parquet"):
        gpuens.export(path, tmp_path / name)
        assert (tmp_path / name).stat().st_size < 1.1 * gpuens.status(path).stored_bytes
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").volume, archive.volume)
    members = archive.volume.values
    np.testing.assert_array_equal(
        np.sort(pd.read_parquet(tmp_path / "out.parquet").volume),
        np.sort(members[~np.isnan(members)]),
    )


def test_a_dataset_that_has_lost_a_dimension_is_told_how_to_keep_it(archive, tmp_path):
    for use in (gpuens.schaake_shuffle, lambda part: gpuens.export(part, tmp_path / "a.nc")):
        with pytest.raises(InputError, match=r"as in \.sel\(year=\[2012\]\)"):
            use(archive.sel(year=2012))
        with pytest.raises(InputError, match="lacks 'observed'"):
            use(archive[["volume"]])
        for dimension in ("site", "issue", "member", "record_year"):
            with pytest.raises(InputError, match=f"lost its dimension '{dimension}'"):
                use(archive.isel({dimension: 0}, drop=True))
