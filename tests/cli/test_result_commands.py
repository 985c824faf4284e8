import io
import json
import shutil

import pandas as pd
import pytest

import gpuens
from tests.basins import AMERICAN_FORK_JOB, Basin, with_awkward_names


@pytest.mark.parametrize("validation", ["loo", pytest.param("drop10", marks=pytest.mark.slow)])
def test_the_table_csv_and_json_hold_the_same_scores(run, basin, tmp_path, validation):
    with_awkward_names(basin).run(tmp_path / "a.zarr", validation=validation, workers=1)
    scores = gpuens.verify("a.zarr", by=["site", "issue"]).sel(site="=1+1", issue="05-08")
    command = "verify", "a.zarr", "--by", "site,issue", "--scores", "all"
    assert f"{float(scores.crps):.2f}" in run(*command)[1]
    group = json.loads(run(*command, "--json")[1])["by_site"]["=1+1"]["by_issue"]["05-08"]
    assert group["crps"] == scores.crps
    table = pd.read_csv(io.StringIO(run(*command, "--csv")[1]), dtype={"site": str})
    rows = table[(table.site == "'=1+1") & (table.issue == "05-08")]
    assert rows.iloc[-1].pod_high == pytest.approx(float(scores.pod[2]))
    assert "09361500" in set(table.site)
    if validation == "drop10":
        assert rows.crps[:-1].tolist() == pytest.approx(group["by_repeat"]["crps"])
        assert "Over the 12 repeats" in run(*command)[1]


def test_one_command_runs_methods_and_compares_them(run, tmp_path):
    command = "compare", AMERICAN_FORK_JOB, "--methods", "climatology,ols", "-o", "runs"
    status, out, _ = run(*command, "--issues", "04-01")
    assert status == 0
    assert "better than climatology, more than luck" in out
    assert json.loads(run(*command, "--json")[1])["best"] == "ols"
    assert (
        len(run("compare", "runs/ols.zarr", "runs/climatology.zarr", "--csv")[1].splitlines()) == 11
    )


def test_the_protocols_table_has_the_published_rows(run, basin, tmp_path):
    basin.run(tmp_path / "a.zarr", method="ols")
    printed = run("verify", "a.zarr", "--protocol")[1]
    assert "Not like for like" in printed
    assert "No site is matched" in printed
    assert json.loads(run("verify", "a.zarr", "--protocol", "--json")[1])["crpss"]["NRCS"]
    assert "NRCS,04-01,0.465,21" in run("verify", "a.zarr", "--protocol", "--csv")[1]


@pytest.fixture(scope="module")
def hindcast_folder(tmp_path_factory):
    """A folder with the files in `basin`, and their hindcast `a.zarr`."""
    folder = tmp_path_factory.mktemp("hindcast")
    Basin(folder / "basin").run(folder / "a.zarr", method="climatology")
    return folder


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("verify a.zarr --by sites", "Did you mean 'site'"),
        ("verify a.zarr --scores crsp", "Did you mean 'crps'"),
        ("verify a.zarr --years 2010-2001", "not a year, or a range"),
        ("verify a.zarr --threshold 200%", "a percentile like"),
        ("verify a.zarr --levels 10,90", "between 0 and 1"),
        ("verify a.zarr --protocol --by site", "Leave out --by"),
        ("verify basin/seasonal.csv", "--observed"),
        (f"compare {AMERICAN_FORK_JOB} --methods ols,olz -o runs", "no method 'olz'"),
        ("export a.zarr -o out.csv", "--format: wres, wres-observed, rodeo, exceedance"),
        ("export a.zarr -o a.zarr/zarr.json --format rodeo", "would change the input"),
        ("report a.zarr -o basin", "not a file"),
    ],
)
def test_bad_usage_is_explained_and_writes_nothing(
    run, hindcast_folder, tmp_path, arguments, message
):
    shutil.copytree(hindcast_folder, tmp_path, dirs_exist_ok=True)
    status, out, err = run(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert {path.name for path in tmp_path.iterdir()} == {"a.zarr", "basin"}
