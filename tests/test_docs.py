"""The docs' commands, code, job files and links, and the examples, as a reader would use them."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuens
from benchmarks.processes import TOKEN, Processes
from gpuens.data.job import load_job
from gpuens.models.registry import method_of
from tests.data.agencies.servers import Agencies, as_the_agencies_have, official_forecast
from tests.products.diagnostics.fields import noise_field

TOP = Path(__file__).parents[1]
PROJECT = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
PAGES = {page.stem: page for page in (TOP / "README.md", *sorted(TOP.glob("docs/*.md")))}
# The first is this suite. The benchmarks take an hour. The test sets the variables itself.
NOT_RUN = ("pytest", "python -m benchmarks", "export GPUENS_")


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"))


def write_readers_files(basin, folder):
    """Those that the docs speak of as the reader's own."""
    job = basin.job()
    lines = [f'{role} = "{path}"' for role, path in job["data"].items()]
    (folder / "job.toml").write_text("\n".join(["[data]", *lines, "[hindcast]", "members = 50"]))
    archive = gpuens.hindcast(folder / "job.toml", folder / "out.zarr", method="ols")
    for name in ("theirs.csv", "nrcs_forecasts.csv"):
        gpuens.export(archive, folder / name, "rodeo")
    shutil.copy(job["data"]["seasonal"], folder / "volumes.csv")
    noise_field().to_netcdf(folder / "sst.nc")
    snow = np.random.default_rng(0).gamma(9, 2, 30)
    table = pd.DataFrame({"year": range(1995, 2025), "swe_in": snow, "flow_kaf": 9 * snow})
    table["flow_kaf"] += np.append(np.arange(29) % 7 * 9, np.nan)
    table.to_csv(folder / "basin.csv", index=False)


@pytest.mark.parametrize("page", [p for p in PAGES if {"sh", "python"} & dict(blocks(p)).keys()])
def test_a_pages_commands_and_code_run_in_order(page, basin, run, tmp_path, monkeypatch, request):
    if page == "traces":
        for file in TOP.glob("examples/colorado/*.*"):
            shutil.copy(file, tmp_path)
        (tmp_path / "data").symlink_to(request.getfixturevalue("real_data"))
        job = tmp_path / "job.toml"
        smaller = job.read_text().replace("[1992, 2020]", "[2004, 2006]")
        job.write_text(smaller.replace("members = 1000", "members = 20"))
    elif page not in ("tutorial", "benchmarks", "gpu"):
        write_readers_files(basin, tmp_path)
    if page == "verification":
        request.getfixturevalue("climpred_offline")
    monkeypatch.setenv("GPUENS_TOKEN", TOKEN)

    def follow(command):
        program, *words = shlex.split(command)
        if program == "pip":  # .ci/run installs for real
            extras = re.fullmatch(r"install \.\[(.*)]", " ".join(words))[1].split(",")
            assert set(extras) <= PROJECT["optional-dependencies"].keys()
        elif program == "cd":
            monkeypatch.chdir(*words)
        elif program != "gpuens":
            subprocess.run(command, shell=True, check=True)
        elif words[0] == "serve":
            processes.service(*words[1:], "--port", 0)
            monkeypatch.setenv("GPUENS_URL", processes.url)
            assert processes.client().get("/").is_success
        else:
            status, printed, logged = run(*words)
            assert (status, bool(printed)) == (0, True), f"{command}\n{logged}"

    with Agencies(as_the_agencies_have(basin)) as agencies, Processes(tmp_path) as processes:
        agencies.forecasts["09361500:CO:USGS"] = list(map(official_forecast, range(2006, 2021)))
        for name, url in agencies.environment.items():
            monkeypatch.setenv(name, url)
        for language, text in blocks(page):
            if language == "python":
                exec(text, {})
            elif language == "sh":
                for command in re.split(r"\n| && ", re.sub(r" +# .*", "", text).strip()):
                    if not command.startswith(NOT_RUN):
                        follow(command)
    if page == "traces":
        assert "coverage" in script("colorado/season_skill.py", "traces.zarr")


def script(name, *arguments):
    command = [sys.executable, TOP / "examples" / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_sst_example_finds_that_sst_adds_nothing(real_data):
    rows = script("truckee_carson_sst.py", real_data).partition("with snow")[2].splitlines()
    assert [float(row.split()[-2]) for row in rows] == pytest.approx([0.70] * 3, abs=0.02)


def test_the_example_reservoirs_are_those_that_their_script_derives(real_data, tmp_path):
    shutil.copy(TOP / "examples/colorado/derive_reservoirs.py", tmp_path)
    (tmp_path / "data").symlink_to(real_data)
    script(tmp_path / "derive_reservoirs.py")
    kept = (TOP / "examples/colorado/reservoirs.toml").read_text()
    assert (tmp_path / "reservoirs.toml").read_text() == kept


def test_the_job_files_are_valid():
    texts = [text for page in PAGES for kind, text in blocks(page) if kind == "toml"]
    jobs = [tomllib.loads(text) for text in texts if not text.startswith("[project")]
    assert len(jobs) > 3
    for job in jobs:
        if not {"table", "seasonal"} & job.setdefault("data", {}).keys():
            job["data"]["seasonal"] = "volumes.csv"
        method_of(load_job(job), "the docs")


@pytest.mark.parametrize("page", PAGES)
def test_its_links_lead_somewhere(page):
    for name, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        target = PAGES[page].parent / (name or PAGES[page].name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
