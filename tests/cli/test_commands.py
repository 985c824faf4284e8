import json
import subprocess
import sys

import pytest
import xarray as xr

import gpuens
from gpuens.products.demo.synthetic import write_synthetic
from tests.basins import AMERICAN_FORK, AMERICAN_FORK_JOB


def test_the_demo_prints_scores_and_leaves_no_file(run, tmp_path):
    status, out, _ = run("demo")
    assert status == 0
    assert "American Fork" in out
    assert "quantile loss" in out
    assert not list(tmp_path.iterdir())


def test_synthetic_data_says_that_it_is(tmp_path):
    archive = gpuens.hindcast(write_synthetic(tmp_path / "made_up", sites=6, stations=20))
    scores = gpuens.verify(archive)
    assert "SYNTHETIC" in scores.attrs["title"]
    assert all(site.startswith("synthetic") for site in archive.site.values)
    assert scores.nse.sel(issue="04-01") > 0.3
    with pytest.raises(gpuens.InputError, match="other files"):
        write_synthetic(tmp_path)


def test_a_lone_table_is_hindcast_and_verified(run):
    command = "hindcast", AMERICAN_FORK, "--target", "flow_apr_sep", "-o", "out.zarr"
    status, out, err = run(*command, "--method", "knn", "--members", 20, "--units", "kaf")
    assert (status, "1 site, 1 issue date, 26 years, 20 members" in out) == (0, True)
    assert "'flow_apr_jul' is nearly the target itself" in err
    assert xr.open_zarr("out.zarr").site.values.tolist() == ["american_fork"]
    scores = json.loads(run("verify", "out.zarr", "--json")[1])
    assert scores["quantile_loss"] == scores["by_issue"]["04-01"]["quantile_loss"] > 0
    assert run(*command)[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hindcast", "absent.toml"], "absent.toml: cannot be read"),
        (["hindcast", AMERICAN_FORK], "--target COLUMN"),
        (["hindcast", AMERICAN_FORK, "--target", "flow_apr_spe"], "Did you mean 'flow_apr_sep'"),
        (["hindcast", AMERICAN_FORK_JOB, "--method", "blnd"], "Did you mean 'blend'"),
        (["hindcast", AMERICAN_FORK_JOB, "--workers", 0], "1 or more"),
        (["hindcast", AMERICAN_FORK_JOB, "--members", 10**9], "1000000"),
        (["verify", AMERICAN_FORK.parent], "not a gpuens archive"),
        (["status", "absent.zarr"], "absent.zarr: no such archive"),
        (["status", "ftp://127.0.0.1/out.zarr"], "or begin with s3://"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, arguments, message):
    status, out, err = run(*arguments, *["-o", "out.zarr"] * (arguments[0] == "hindcast"))
    assert (status, out) == (2, "")
    assert message in err
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gpuens", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hindcast" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "xarray", "zarr", "dask", "pydantic", "cupy"}


def test_a_hindcast_imports_only_the_large_libraries_that_it_uses(tmp_path):
    job = write_synthetic(tmp_path / "made_up", sites=3, stations=5, years=15)
    arguments = "hindcast", job, "-o", tmp_path / "out.zarr", "--backend", "cpu"
    script = (
        "import atexit, sys; from gpuens.cli.main import main\n"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True
    )
    imported = set(done.stdout.splitlines()[-1].split())
    assert (done.returncode, "zarr" in imported) == (0, True)
    unused = {"scipy", "dask", "distributed", "cupy", "altair", "openpyxl", "httpx"}
    assert not imported & unused


@pytest.mark.slow
def test_xarray_still_finds_a_library_that_it_was_spared_from_importing():
    script = (
        "from gpuens.cli.startup import with_light_imports; with_light_imports(print)()\n"
        "from xarray.namedarray.pycompat import array_type, mod_version\n"
        "assert not array_type('dask') and mod_version('dask').major and array_type('dask')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
