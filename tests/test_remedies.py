"""A remedy that a message suggests works when it is followed, as the message spells it."""

import inspect
import re
import shlex
import subprocess
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import gpuens
from gpuens.data.files import how_to_set
from tests.basins import river_job
from tests.products.diagnostics.fields import noise_field
from tests.remedies import functions_that_offer_settings, remedies_in, suggested_remedies

YEARS = range(2001, 2017)
# The first setting that is offered: as a shell needs it if that differs, or as a job does.
IN_A_SHELL = r"""Add (?:::.*? to the file's name \(in a shell, )?((?:'.*?'|"'")+|::\S+)"""
IN_A_JOB = r"Add (::.*?) (?:or ::|to the file's name)"
VERIFY = "verify forecasts.csv --observed"
JOB = "[data]\nseasonal = 'volumes.csv'\n"
SERIES = f"{JOB}[series.soil]\nfile = 'x.csv'\n"
SNOW = f"{JOB}station_daily = 'x.csv<>'"
TRACES = "[data]\nmonthly = 'x.csv'\n[hindcast]\nmembers = 4\n"


def rows(header, row, years=YEARS):
    """Write a table with some lines for each year `y`, in which `v` is the year's volume."""
    return "\n".join([header, *(row.format(y=y, v=50 + y * y % 23) for y in years)])


def months(sign=""):
    year = "\n".join(f"{{y}},{month},{sign}{{v}}" for month in range(1, 13))
    return rows("year,month,volume_kaf", year, range(1990, 2017))


def months_across(names):
    return rows("year," + ",".join(f"{name}_kaf" for name in names.split()), "{y}" + ",{v}" * 12)


def field_of(change):
    return lambda path: change(noise_field()[:, :2, :2].sel(time=slice("1999", None))).to_netcdf(
        path
    )


def two_sheets(path):
    with pd.ExcelWriter(path) as book:
        for name in ("Upper basin's flow", "Lower"):
            pd.read_csv("volumes.csv").to_excel(book, sheet_name=name, index=False)


def archive(**options):
    return lambda path: gpuens.hindcast(
        "volumes.csv", path, target="volume_kaf", members=4, **options
    )


FILES = {
    "volumes.csv": rows("year,volume_kaf", "{y},{v}"),
    "forecasts.csv": rows("issue_date,forecast_kaf", "{y}-04-01,{v}"),
    "two.csv": rows("year,North Fork (kaf),South Fork (kaf)", "{y},{v},1{v}"),
    "index.csv": rows("date,index", "{y}-01-01,{v}\n{y}-02-01,{v}"),
}


@dataclass
class Case:
    """A command that draws a message, and where to put the remedy that `pattern` takes from it.

    The command, and any file, has <> where the remedy goes. It is put there as `form`, in which
    each {} is a group of the pattern, and the rest is what only the user can know.
    """

    module: str  # whose message it is
    command: str
    files: dict = field(default_factory=dict)  # texts, bytes, or functions that write to a path
    pattern: str = IN_A_SHELL
    form: str = "{}"


def in_job(module, job, table="", pattern=IN_A_JOB, form="{}", command="check job.toml", **files):
    tables = {f"{name}.csv": text for name, text in ({"x": table} | files).items()}
    return Case(module, command, {"job.toml": job} | tables, pattern, form)


def observed(module, table, *more):
    return Case(module, f"{VERIFY} x.csv<>", {"x.csv": table}, *more)


def climate(module, name, content):
    box = " --box 120,130,50,60" * name.endswith(".nc")
    return Case(module, f"climate {name}<> --observed volumes.csv{box}", {name: content})


def flag(module, command, pattern, form=" {}", **files):
    return Case(module, f"{command}<>", files, pattern, form)


CASES = [
    # Settings
    observed(
        "data/tables/series.py", rows("site_id,year,grade,Depth (in),Sum (AF)", "a,{y},A,1,{v}000")
    ),
    observed("data/tables/series.py", rows("year,Volume (kaf),volume_af", "{y},{v},{v}000")),
    in_job(
        "data/tables/series.py",
        "[data]\nseasonal = 'x.csv<>'",
        rows("site_id,year,rank,My $um (af)", "a,{y},1,{v}"),
    ),
    observed(
        "data/flows.py",
        rows("date,stage,Gauged (cfs)", "\n".join(f"{{y}}-0{m}-01,2,{{v}}" for m in range(4, 8))),
        IN_A_SHELL,
        "{}::season=4-7",
    ),
    observed("data/tables/cells.py", rows("date,volume_kaf", "04/07/{y},{v}")),
    observed("data/tables/table.py", rows("year;volume_kaf", "{y};{v},125")),
    observed(
        "data/tables/delimited.py",
        rows("", "a,{y},{v},A"),
        r"Add (::header=)year,NAME",
        "{}site_id,year,volume_kaf,grade",
    ),
    *(
        observed("data/tables/years.py", table, IN_A_SHELL, "{}::season=4-7")
        for table in (
            months_across("Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep Oct"),
            months_across("Apr Aug Dec Feb Jan Jul Jun Mar May Nov Oct Sep"),
            f"Volumes by water year\n{months()}",
        )
    ),
    observed(
        "data/files.py",
        rows("Река\nyear,volume_kaf", "{y},{v}").encode("cp1251"),
        r"(::encoding=\w+)",
    ),
    observed("data/observations.py", months()),
    Case("data/tables/sheets.py", f"{VERIFY} x.xlsx<>", {"x.xlsx": two_sheets}),
    Case(
        "data/external_forecasts.py",
        "verify x.csv<> --observed volumes.csv",
        {"x.csv": rows("issue_date,run,Our guess (kaf)", "{y}-04-01,1,{v}")},
    ),
    Case("verification/observations.py", "verify forecasts.csv<> --observed two.csv"),
    Case(
        "verification/observations.py",
        "verify x.csv --observed volumes.csv<>",
        {"x.csv": rows("site_id,issue_date,forecast_kaf", "a,{y}-04-01,{v}\nb,{y}-04-01,9")},
    ),
    climate(
        "data/climate.py", "x.csv", rows("date,east,west 2", "{y}-01-01,1,{v}\n{y}-02-01,1,{v}")
    ),
    climate("data/climate_fields.py", "x.csv", rows("year,index", "{y},{v}")),
    climate("data/climate_fields.py", "x.nc", field_of(lambda f: f.to_dataset().assign(z=f))),
    climate("data/climate_fields.py", "x.nc", field_of(lambda f: f.expand_dims(level=[500, 850]))),
    in_job("data/flows.py", "[data]\nsites = 'x.csv'\nseasonal = 'volumes.csv<>'", "site_id\na\nb"),
    in_job("data/flows.py", "[data]\nsites = 'x.csv'\nseasonal = 'two.csv<>'", "site_id\na\nb"),
    in_job(
        "data/seasons.py",
        "[data]\nseasonal = 'x.csv<>'\n[hindcast]\nseason = [4, 7]",
        rows("year,season,volume_kaf", "{y},Apr-Sep,{v}"),
        r"add (::\S+) to its name",
    ),
    in_job(
        "data/user_series.py",
        "[data]\nseasonal = 'two.csv'\n[series.soil]\nfile = ['x.csv', 'y.csv<>']",
        rows("site_id,date,soil", "South Fork,{y}-03-30,1"),
        y=rows("date,soil", "{y}-03-30,1"),
    ),
    observed(
        "data/tables/years.py",
        "water_" + months_across("Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep Oct"),
    ),
    in_job(
        "data/station_conventions.py", SNOW, rows("station_id,year,month,swe_in", "s,{y},3,{v}")
    ),
    in_job("data/station_conventions.py", SNOW, rows("station_id,date,swe_in", "s,{y}-03-01,{v}")),
    # Keys
    in_job(
        "data/station_conventions.py",
        f"{JOB}station_daily = 'x.csv'\n<>",
        rows("station_id,date,swe_in", "s,{y}-04-03,{v}"),
        r"set later '(\w+)' under (\[\S+\])",
        "{1}\n{0} = ['04-05']",
    ),
    in_job(
        "data/tables/series.py",
        "[data]\nseasonal = 'x.csv'\n<>",
        rows("year,volume", "{y},{v}"),
        r"set '(\w+)' under (\[\S+\])",
        "{1}\n{0} = 'kaf'",
    ),
    in_job(
        "data/tables/grid.py",
        "[data]\nseasonal = 'x.csv'\n[hindcast]\n<>",
        FILES["volumes.csv"] + "\n1017,5",
        r"set '(\w+)' and '(\w+)'",
        "{} = [2001, 2016]\n{} = [2001, 2016]",
    ),
    in_job(
        "data/user_series.py",
        f"{SERIES}<>",
        rows("date,top,deep", "{y}-03-30,1,2"),
        r"needs '(\w+)'.* has: (\w+)",
        "{} = '{}'",
    ),
    in_job(
        "data/user_series.py",
        f"{SERIES}<>",
        rows("site_id,date,soil", "far,{y}-03-30,1"),
        r"set (\w+ = \w+)",
    ),
    in_job("data/series_dates.py", f"{SERIES}<>", FILES["index.csv"], r'set (\w+ = "\w+")'),
    in_job(
        "data/series_dates.py",
        f"{SERIES}<>",
        rows("date,known_on,soil", "{y}-03-20,,1"),
        r"give '(\w+)'",
        "{} = 2",
    ),
    in_job(
        "data/job.py",
        "[data]\ntable = 'volumes.csv'\n<>",
        "",
        r"needs '(target)'",
        "{} = 'volume_kaf'",
    ),
    in_job(
        "data/job.py",
        "[data]\n<>",
        "",
        r"give '(table)'",
        "{} = 'volumes.csv'\ntarget = 'volume_kaf'",
    ),
    in_job(
        "data/job.py",
        f"{JOB}exclude_stations = ['t']\n<>",
        rows("station_id,date,swe_in", "s,{y}-03-30,1\nt,{y}-03-30,1"),
        r"give '(\w+)'",
        "{} = 'x.csv'",
    ),
    in_job(
        "data/job.py",
        f"{JOB}sites = 'at.csv'\nstation_daily = 'x.csv'\nsearch_km = 9\n<>",
        rows("date,swe_in,station_id", "{y}-03-30,1,volumes"),
        r"give '(\w+)'",
        "{} = 'at.csv'",
        at="id,latitude,longitude\nvolumes,40,-110",
    ),
    in_job(
        "data/station_links.py",
        f"{JOB}station_daily = 'x.csv'\n<>",
        rows("station_id,date,swe_in", "s{y},2005-03-30,1", range(151)),
        r"Give 'stations' or '(\w+)'",
        "{} = 'pairs.csv'",
        pairs="site_id,station_id\nvolumes,s1",
    ),
    in_job(
        "data/load.py",
        "[data]\nsites = 'at.csv'\nseasonal = 'volumes.csv'\n"
        "[region]\nsites = 'at.csv'\nseasonal = 'x.csv'\n[hindcast]\n<>",
        rows("site_id,year,volume_kaf", "volumes,{y},{v}", (1510, 2001, 2002)),
        r"Set '(\w+)'",
        "{} = [2001, 2016]",
        at="site_id,latitude,longitude\nvolumes,40,-110",
    ),
    Case(
        "data/climate.py",
        "check job.toml",
        {"job.toml": f"{JOB}[climate.c]\nfile = 'x.nc'\n<>", "x.nc": field_of(lambda f: f)},
        r"needs (box = )",
        "{}[120, 130, 50, 60]",
    ),
    Case(
        "products/text/inputs.py",
        "climate x.nc --observed volumes.csv --size 5,5 && check job.toml",
        {
            "job.toml": f"{JOB}[climate.c]\nfile = 'x.nc'\nsize = [5, 5]\n<>",
            "x.nc": field_of(lambda f: f),
        },
        r"set (search = \w+)",
    ),
    in_job(
        "simulation/trace_model.py",
        f"{TRACES}years = [2010, 2010]\n<>",
        months("-"),
        r"Set (\w+ = \S+) under (\[\w+\])",
        "{1}\n{0}",
        "traces job.toml -o out",
    ),
    in_job(
        "simulation/trace_model.py",
        f"{TRACES}validation = 'retroactive'\n<>",
        months(),
        r"Set later '(\w+)'",
        "{} = [2015, 2015]",
        "traces job.toml -o out",
    ),
    *(
        Case(
            module,
            "traces job.toml -o out --year 2015",
            {
                "job.toml": f"{TRACES}[traces]\nreservoirs = 'net.toml'",
                "x.csv": months(),
                "lake.csv": "year,month,storage_kaf\n2001,1,5",
                "net.toml": f"[reservoirs.lake]\ninflow = 'x'\n"
                f"elevation = [0, 9]\nstorage = [0, 9]\n{record}\n<>",
            },
            r"[Gg]ive (?:its )?'(\w+)'",
            "{} = 5",
        )
        for module, record in (
            ("simulation/reservoir_files.py", ""),
            ("runs/traces.py", "record = 'lake.csv'"),
        )
    ),
    # Flags
    flag(
        "data/job.py",
        "hindcast volumes.csv -o out --members 4",
        r"\((--target) COLUMN",
        " {} volume_kaf",
    ),
    flag(
        "data/observations.py",
        f"{VERIFY} x",
        r"give (--site-table) with (\w+) and (\w+)",
        " {} at",
        x="site_id," + months().replace("\n", "\na,"),
        at="site_id,season_start_month,season_end_month\na,4,7",
    ),
    flag("data/agencies/fetch.py", "fetch out --dry-run", r"(--site \d+), (--state \w+)", " {} {}"),
    flag(
        "errors.py",
        "hindcast volumes.csv --target volume_kaf --members 5 -o x",
        r"with (--overwrite)",
        x=archive(),
    ),
    flag(
        "runs/forecast.py",
        "forecast x.toml",
        r"with (--year)",
        " {} 2016",
        **{"x.toml": "[data]\nmonthly = 'x'", "x": months()},
    ),
    flag(
        "products/exports/export.py",
        "export x -o out.csv",
        r"with (--format): (\w+)",
        " {} {}",
        x=archive(),
    ),
    flag(
        "products/exports/export.py",
        "export x -o out.xml",
        r"with (--repeat)",
        " {} 0",
        x=archive(validation="drop10"),
    ),
    flag(
        "verification/observations.py",
        "verify forecasts.csv",
        r"with (--observed)",
        " {} volumes.csv",
    ),
    flag(
        "verification/observations.py",
        f"{VERIFY} two.csv",
        r"with (--target)",
        " {} 'North Fork (kaf)'",
    ),
    flag(
        "verification/observations.py",
        "climate index.csv --observed two.csv",
        r"with (--site): (.*?),",
        " {} '{}'",
    ),
    flag(
        "verification/groups.py",
        f"{VERIFY} x --by elevation",
        r"as (--site-table)",
        " {} at",
        x=rows("site_id,year,volume_kaf", "a,{y},{v}"),
        at="site_id,elevation_ft\na,9000",
    ),
    flag(
        "verification/compare.py",
        "compare x y",
        r"with (--observed)",
        " {} volumes.csv",
        x=archive(),
        y=lambda path: (
            Path("volumes.csv").write_text(rows("year,volume_kaf", "{y},1{v}")),
            archive()(path),
        ),
    ),
    flag(
        "verification/compare.py",
        "compare x.toml -o out",
        r"JOB (--methods)",
        " {} ols,climatology",
        **{"x.toml": JOB},
    ),
]

# Remedies that no case above follows, and why.
NOT_FOLLOWED = {
    "It asks for less: to leave an option out, or to give one of two": {
        "cli/results.py --csv",
        "cli/results.py --json",
        "cli/runs.py --output",
        "cli/runs.py --synthetic",
        "data/job.py box",
        "data/job.py sum_over",
        "verification/sources.py --units",
    },
    "It only names the option that it is about, or another program's": {
        "data/option_lists.py --years",
        "products/demo/synthetic.py --synthetic",
        "runs/dask_clients.py --format",
        "runs/dask_clients.py --scheduler",
        "runs/runner.py --overwrite",
        "verification/verify.py --levels",
    },
    "It says where to read more": {
        "archive/read.py gpuens status",
        "data/job.py gpuens check",
        "data/quality/flags.py gpuens check",
        "products/text/inputs.py --json",
        "products/text/runs.py --json",
        "products/text/runs.py gpuens status",
        "runs/pools.py gpuens doctor",
    },
    "It takes a GPU or a cluster that fails": {
        "runs/pools.py --backend",
        "runs/pools.py --memory-limit",
        "runs/pools.py --workers",
        "runs/runner.py --backend",
        "runs/stalls.py --memory-limit",
    },
    "It takes a damaged or older archive, which tests/archive and tests/runs replace": {
        "archive/metadata.py --overwrite",
        "runs/resume.py --overwrite",
    },
    "It takes the agencies' servers, which tests/data/agencies has": {
        "data/agencies/downloads.py --skip",
        "data/agencies/fetch.py --skip",
        "data/agencies/nrcs.py --season",
        "data/agencies/places.py --skip",
        "products/text/inputs.py --verify",
        "products/text/inputs.py gpuens hindcast",
    },
    "A test below follows it": {
        "products/exports/riverware.py --issues",
        "products/exports/riverware.py --years",
        "products/pages/hindcast.py --site",
        "products/pages/hindcast.py --years",
        "products/plots/guidance.py site=",
        "products/plots/plot.py site=",
        "products/plots/traces.py site=",
    },
}


def through_a_shell(command):
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {command}"], text=True)
    return words.splitlines()


def follow(case, run):
    """Run a case without its remedy and then with it. Return the remedies that were offered."""

    def attempt(remedy):
        for name, content in case.files.items():
            if isinstance(content, str):
                Path(name).write_text(content.replace("<>", remedy))
        command = case.command.split(" && ")[-bool(remedy)]
        status, out, log = run(*through_a_shell(command.replace("<>", remedy)))
        return status, out + log

    for name, content in (FILES | case.files).items():
        if callable(content):
            content(name)
        else:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    _, message = attempt("")
    advice = re.search(case.pattern, message)
    assert advice, message
    status, after = attempt(case.form.format(*advice.groups()))
    assert status == 0, f"{message}\n{after}"
    assert advice[0] not in after
    assert "has no effect" not in after
    return {f"{case.module} {remedy}" for remedy in remedies_in(advice[0])}


@pytest.mark.slow
def test_each_remedy_works_and_none_is_left_untested(run, tmp_path, monkeypatch, subtests):
    followed, not_reached = set(), functions_that_offer_settings()

    def noting_its_caller(*arguments):
        caller = inspect.currentframe().f_back
        not_reached.discard((caller.f_globals["__name__"], caller.f_code.co_name))
        return how_to_set(*arguments)

    for module, _ in not_reached:
        monkeypatch.setattr(import_module(module), "how_to_set", noting_its_caller)
    for number, case in enumerate(CASES):
        (folder := tmp_path / str(number)).mkdir()
        monkeypatch.chdir(folder)
        with subtests.test(f"{number} {case.module}: {case.command}"):
            followed |= follow(case, run)
    assert suggested_remedies() - followed == set().union(*NOT_FOLLOWED.values())
    assert not not_reached


def flags_in(log):
    return re.findall(r"--[a-z]+", log.rpartition("error: ")[2])


def test_the_start_and_site_of_traces_can_be_chosen_as_advised(basin, run):
    gpuens.traces(river_job(basin)(months=6), "traces", members=2)
    command = "export", "traces", "-o", "out", "--format", "riverware"
    years, issues = flags_in(run(*command)[2])
    assert run(*command, years, 2006, issues, "04-01")[0] == 0
    with pytest.raises(gpuens.InputError) as refusal:
        gpuens.plot("traces", "elevation")
    assert gpuens.plot(
        "traces", "elevation", **dict(re.findall(r"(\w+)=: (\w+)", str(refusal.value)))
    )


def test_a_report_or_plot_can_be_narrowed_as_advised(run, monkeypatch):
    Path("two.csv").write_text(FILES["two.csv"])
    job = {"data": {"seasonal": "two.csv"}, "hindcast": {"method": "climatology", "members": 4}}
    results = {"boxes": gpuens.hindcast(job, "out"), "daily": gpuens.guidance(job, year=2016)}
    for kind, result in results.items():
        with pytest.raises(gpuens.InputError) as refusal:
            gpuens.plot(result, kind)
        assert gpuens.plot(
            result, kind, **{re.search(r"with (\w+)=", str(refusal.value))[1]: "North Fork"}
        )
    monkeypatch.setattr("gpuens.products.pages.hindcast.MAX_PLOTTED_FORECASTS", len(YEARS))
    monkeypatch.setattr("gpuens.products.pages.vega.vega_script", str)
    command = "report", "out", "-o", "out.html"
    site, years = flags_in(run(*command)[2])
    assert run(*command, site, "North Fork", years, "2001-2010")[0] == 0


@pytest.mark.parametrize(
    "command",
    ["compare job.toml --methods ols,knn -o out", "demo -o out", "traces volumes.csv -o out"],
)
def test_no_flag_is_suggested_that_the_command_lacks(run, command):
    Path("volumes.csv").write_text(FILES["volumes.csv"])
    Path("job.toml").write_text(JOB)
    archive()("out/ols.zarr" if "compare" in command else "out/hindcast.zarr")
    status, _, log = run(*shlex.split(command))
    assert (status, flags_in(log)) == (2, [])


def test_readings_on_their_own_days_are_not_offered_a_setting_for_labels(run):
    late = "".join(f"\ns,{year}-04-{year - 2000:02},9" for year in YEARS)
    firsts = rows("station_id,date,swe_in", "s,{y}-02-01,{v}\ns,{y}-03-01,{v}")
    for name, text in (FILES | {"x.csv": firsts + late, "job.toml": SNOW}).items():
        Path(name).write_text(text.replace("<>", ""))
    log = run("check", "job.toml")[2]
    assert ("dated the 1st" in log, "::readings" in log) == (True, False)


def test_a_misspelt_column_is_offered_only_columns_of_values(run):
    Path("x.csv").write_text(rows("year,years_flow", "{y},{v}"))
    assert "Did you mean 'years_flow'?" in run("check", "x.csv", "--target", "years")[2]
