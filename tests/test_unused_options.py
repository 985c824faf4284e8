"""No setting, key or option is accepted and then ignored."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.climate_fields import field_by_month
from gpuens.data.files import SETTINGS, TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.simulation.reservoir_files import load_network, reservoir_record
from tests.basins import AMERICAN_FORK, river_job
from tests.products.diagnostics.fields import noise_field

YEARS = range(2001, 2013)
VOLUMES = "site_id,year,volume_kaf\n" + "".join(f"a,{y},{50 + y % 7}.5\n" for y in YEARS)
FILES = {
    "sites": "site_id,latitude,longitude\na,40.5,-110\n",
    "stations": "station_id,latitude,longitude\ns,40.5,-110\n",
    "site_stations": "site_id,station_id\na,s\n",
    "seasonal": VOLUMES,
    "monthly": "site_id,year,month,volume_kaf\na,2002,1,40.5\n",
    "daily_flow": "site_id,date,flow_cfs\na,1/13/2002,40.5\n",
    "station_daily": "station_id,date,swe_in\ns,1/13/2002,40.5\n",
    "series": "date,soil\n12/30/2001,40.5\n",
    "climate": "year,month,index\n2002,1,40.5\n",
    "forecasts": "site_id,issue_date,forecast_kaf\na,1/13/2002,40.5\n",
}
# Values that would spoil any reading in which they acted.
SPOILERS = dict.fromkeys(SETTINGS, "x") | {
    "dates": "dmy",
    "decimal": ",",
    "encoding": "utf-32",
    "missing": "40.5|50.5",
    "readings": "end",
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for role, text in FILES.items():
        Path(f"{role}.csv").write_text(text)
    return {role: f"{role}.csv" for role in FILES}


def unused(caplog):
    """List what the log says has no effect."""
    return re.findall(r"(?m)^(.*) has no effect here", "\n".join(caplog.messages))


def read_job(files):
    data = {role: files[role] for role in list(FILES)[:7]}
    others = {kind: {kind[:3]: {"file": files[kind]}} for kind in ("series", "climate")}
    return read_records(load_job({"data": data, **others}))


def assert_each_setting_acts_or_is_named(read, name, caplog):
    plain = read(name)
    for key, value in SPOILERS.items():
        caplog.clear()
        try:
            acts = not read(f"{name}::{key}={value}").equals(plain)
        except gpuens.InputError:
            continue
        assert unused(caplog) == ([] if acts else [f"{name}: ::{key}={value}"])


@pytest.mark.parametrize("role", [role for role in FILES if role != "forecasts"])
@pytest.mark.slow
def test_each_setting_of_a_jobs_file_acts_or_is_named(files, role, caplog):
    if role in ("sites", "stations"):  # whose positions then decide the stations' weights
        Path("site_stations.csv").unlink()
        files["site_stations"] = None
    assert_each_setting_acts_or_is_named(
        lambda name: read_job(files | {role: name}), files[role], caplog
    )


@pytest.mark.parametrize(
    ("role", "read"),
    [
        ("forecasts", lambda name: gpuens.verify(name, "seasonal.csv")),
        ("seasonal", lambda name: gpuens.verify("forecasts.csv", name)),
        ("daily_flow", gpuens.check),
    ],
)
def test_each_setting_of_a_commands_file_acts_or_is_named(files, role, read, caplog):
    assert_each_setting_acts_or_is_named(read, files[role], caplog)


def test_each_module_that_opens_a_file_looks_for_unused_settings():
    """Or it leaves that to its one caller, which is named here."""
    left_to_caller = {"climate.py": "load.py"}
    sources = {path: path.read_text() for path in Path(gpuens.__file__).parent.rglob("*.py")}
    opening = {p for p, text in sources.items() if re.search(r"(?<!def )read_table\(", text)}
    silent = {p.name for p in opening if "warn_of_unused_settings(" not in sources[p]}
    assert silent == left_to_caller.keys()


def test_a_setting_that_one_file_of_a_pattern_takes_is_used(files, caplog):
    Path("seasonal_2.csv").write_text("year,volume_kaf\n2013,60\n")
    records = read_records(load_job({"data": {"seasonal": "seasonal*.csv::id=a::level=5"}}))
    assert records["outcome"].sel(site="a", year=2013) == 60
    assert unused(caplog) == ["seasonal.csv: ::level=5"]


def test_a_repeated_setting_adds_a_code_or_gives_way(caplog):
    source = TableSource.parse("a.csv::missing=0::id=a::missing=-9::id=b")
    assert source.settings == {"missing": "0|-9", "id": "b"}
    assert unused(caplog) == ["a.csv: ::id=a"]


@pytest.mark.parametrize(
    ("table", "column", "level"),
    [
        ("year,forecast_kaf,revised_kaf\n2002,40,47.5", "Revised (kaf)", 0.5),
        ("year,q10,q50,mine\n2002,30,40,47.5", "mine", 0.5),
        ("year,f90,f50\n2002,47.5,60", "f90", 0.1),
        ("year,quantile,volume,new\n2002,0.9,40,47.5", "new", 0.9),
    ],
)
def test_the_named_column_of_forecasts_is_scored(files, table, column, level):
    Path("f.csv").write_text(table)
    scores = gpuens.verify(f"f.csv::column={column}", "seasonal.csv")  # 50.5 was observed
    assert scores["quantile_loss"][-1] == pytest.approx(2 * 3 * level)


def test_a_field_takes_a_missing_code_and_refuses_a_level_that_it_lacks(tmp_path):
    field = noise_field()[:3, :2, :2].expand_dims(level=[850]).astype(np.float32)
    field[0, 0, 0, 0] = -99.9
    field.to_netcdf(path := tmp_path / "z.nc")
    assert field_by_month(TableSource.parse(f"{path}::missing=-99.9")).isnull().sum() == 1
    with pytest.raises(gpuens.InputError, match="has the levels 850"):
        field_by_month(TableSource.parse(f"{path}::level=500"))


def test_the_column_of_a_reservoirs_record_is_its_storage_alone(files, caplog):
    Path("lake.csv").write_text("year,month,pool_kaf,inflow_kaf\n2001,10,500,7\n")
    Path("net.toml").write_text(
        "[reservoirs.lake]\ninflow = 'a'\nelevation = [0, 9]\nstorage = [0, 900]\ntier_month = 1\n"
        "record = 'lake.csv::column=pool_kaf::sheet=x'"
    )
    network = load_network(TableSource.parse("net.toml::id=x"))
    record = reservoir_record(network.reservoirs["lake"], None)[0].isel(year=0, month=0)
    assert (record.storage, record.inflow) == (500, 7)
    expected = ["net.toml: ::id=x", "'tier_month' of the reservoir on a", "lake.csv: ::sheet=x"]
    assert unused(caplog) == expected


def test_check_lists_what_the_files_of_traces_leave_unused(basin, caplog):
    job = river_job(basin)()
    for name in ("dam", "lower"):
        path = basin.folder / f"{name}.csv"
        pd.read_csv(path).assign(remark="x").to_csv(path, index=False)
    job["traces"]["early"] = {"11-01": f"{basin.folder}/monthly.csv::level=1"}
    read = json.loads(gpuens.check(job).attrs["read"])
    assert {file["role"]: file["ignored"] for file in read if "traces" in file["role"]} == {
        "traces.early": [],
        "traces.unregulated": ["remark"],
        "traces.reservoirs": ["remark"],
    }
    assert unused(caplog) == [f"{basin.folder}/monthly.csv: ::level=1"]


def run_job(run, command, keys):
    Path("job.toml").write_text(f"[data]\nseasonal = 'seasonal.csv'\n{keys}")
    status, _, log = run(*command.split(), "job.toml")
    assert status == 0, log
    return log


@pytest.mark.parametrize(
    ("command", "keys", "named"),
    [
        ("check", "units = {swe = 'mm'}", "The unit of 'swe'"),
        ("check", "[climate.c]\nfile = 'climate.csv'\nsize = [5, 5]", "[climate.c] size"),
        (
            "check",
            "[series.s]\nfile = 'climate.csv::column=index'\ncolumn = 'x'",
            "climate.csv: [series.s] column",
        ),
        ("hindcast -o out --dry-run --verify", "", "--verify"),
        ("forecast --year 2012 --overwrite", "", "--overwrite"),
    ],
)
def test_a_key_or_flag_with_no_effect_is_named(files, run, caplog, command, keys, named):
    run_job(run, command, keys)
    assert unused(caplog) == [named]


@pytest.mark.parametrize(
    ("command", "keys", "listed"),
    [
        ("check", "[hindcast]\nvalidation = 'drop10'\nrepeats = 3\n[traces]\nmonths = 9", None),
        ("check", "[hindcast]\nrepeats = 3", "[hindcast] repeats"),
        (
            "check",
            "[climate.c]\nfile = 'climate.csv'\n[hindcast]\nmethod = 'zscore'",
            "[climate.c]",
        ),
        (
            "check",
            "[series.s]\nfile = 'series.csv'\n[hindcast]\nmethod = 'climatology'",
            "[series.s]",
        ),
        ("hindcast -o out", "[traces]\nmonths = 9", "[traces]"),
        ("compare --methods ols,knn", "[options.knn]\ndegree = 2", None),
        (
            "forecast --year 2012",
            "[hindcast]\nvalidation = 'loo'\nyears = [2005, 2006]\n[options.knn]\ndegree = 2",
            "[hindcast] validation, [hindcast] years, [options.knn]",
        ),
    ],
)
def test_keys_for_other_runs_get_one_line_and_no_warning(files, run, caplog, command, keys, listed):
    log = run_job(run, command, keys)
    lines = re.findall(r"\d Not used by this command or method: (.*)\.", log)
    assert (lines, unused(caplog)) == ([listed] if listed else [], [])


def test_shares_for_dates_that_are_still_to_come_draw_no_warning(caplog):
    job = tomllib.loads((Path(__file__).parents[1] / "examples/huber_1986.toml").read_text())
    job["data"]["table"] = AMERICAN_FORK
    for issues in (["01-01"], ["01-01", "03-01"]):
        gpuens.forecast(job | {"hindcast": {"issues": issues}}, 1986, method="salt_lake_city")
    assert unused(caplog) == ["[options.salt_lake_city] accumulated on 02-01"]


def test_the_arguments_of_other_functions_that_have_no_effect_are_named(files, caplog):
    months = pd.date_range("1999-01", "2012-12", freq="MS")
    index = np.random.default_rng(0).normal(size=len(months))
    pd.DataFrame({"date": months, "index": index}).to_csv("index.csv", index=False)
    result = gpuens.climate("index.csv::level=5", "seasonal.csv", box=(0, 9, 0, 9), size=(5, 5))
    gpuens.plot(result, "lead", year=2005)
    gpuens.check("seasonal.csv", units="af")
    archive = gpuens.hindcast(AMERICAN_FORK, target="flow_apr_sep", units="kaf", members=9)
    gpuens.export(archive, "out.csv", "rodeo", shuffle=True)
    named = ["index.csv: ::level=5", "--box", "--size", "year=", "--units", "--shuffle"]
    assert unused(caplog) == named
