"""Short ways for a test to read a table, or a basin's records."""

from gpuens.data.files import TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.observations import read_observations
from gpuens.data.tables.column_names import YEAR
from gpuens.data.tables.read import read_table
from gpuens.predictors.issue_dates import inputs_as_of_issues


def table_of(tmp_path, content, settings="", key=YEAR):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(TableSource.parse(f"{tmp_path}/t.csv{settings}"), key)


def records_of(basin):
    return read_records(load_job(basin.job()))


def volumes_of(tmp_path, text, settings=""):
    """Read text as observations, and map each site and year to its April-July value."""
    (tmp_path / "t.csv").write_text(text, "utf-8")
    observed = read_observations(TableSource.parse(f"{tmp_path}/t.csv{settings}"), None)
    return observed.to_series().dropna().to_dict()


def stations_of(folder, files, data=None, **job):
    """Read some files of stations' records, beside made-up volumes for 2001 to 2003."""
    (folder / "volumes.csv").write_text("year,volume_kaf\n2001,110\n2002,60\n2003,180\n")
    paths = {"seasonal": f"{folder}/volumes.csv", "station_daily": f"{folder}/{files}"}
    loaded = load_job({"data": paths | (data or {}), **job})
    return read_records(loaded), loaded


def readings_of(folder, files, issues, element="swe", **data):
    """Return what the first station reads on each issue date, as (issue, year)."""
    inputs = inputs_as_of_issues(*stations_of(folder, files, data, hindcast={"issues": issues}))
    return inputs.readings[0, :, inputs.elements.index(element)]
