"""The manual and the examples: their commands run, their links resolve, and nothing is left out."""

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
from gpuens.models.registry import METHODS, method_of
from gpuens.verification.metrics import SCORES
from tests import public_interface
from tests.data.agencies.servers import Agencies, as_the_agencies_have, official_forecast
from tests.products.diagnostics.fields import noise_field

TOP = Path(__file__).parents[1]
PROJECT = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
DOCS = TOP / "docs"
PAGES = {"README": TOP / "README.md"} | {
    page.relative_to(DOCS).with_suffix("").as_posix(): page for page in sorted(DOCS.rglob("*.md"))
}
NOT_RUN = (
    "pytest",  # this suite
    "python -m benchmarks",  # they take an hour
    "mkdocs",  # it has a test of its own
    "export GPUENS_",  # the test sets these variables itself
)
QUICK_PAGES = ("archive", "methods/local-regression")
PAGES_THAT_NEED_NO_FILES = ("benchmarks", "gpu", "install", "methods/local-regression", "tutorial")
CODE_BLOCK = re.compile(r"(?ms)^```(\w+)\n(.*?)^```")


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page):
    """Return the language and the text of each of a page's code blocks."""
    return CODE_BLOCK.findall(text_of(page))


def pages_with_code():
    return [
        pytest.param(page, marks=() if page in QUICK_PAGES else pytest.mark.slow)
        for page in PAGES
        if {"sh", "python"} & dict(blocks(page)).keys()
    ]


def write_readers_files(basin, folder):
    """Write the files that the manual speaks of as the reader's own."""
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


@pytest.mark.parametrize("page", pages_with_code())
def test_a_pages_commands_and_code_run_in_order(page, basin, run, tmp_path, monkeypatch, request):
    if page == "traces":
        for file in TOP.glob("examples/colorado/*.*"):
            shutil.copy(file, tmp_path)
        (tmp_path / "data").symlink_to(request.getfixturevalue("real_data"))
        job = tmp_path / "job.toml"
        smaller = job.read_text().replace("[1992, 2020]", "[2004, 2006]")
        job.write_text(smaller.replace("members = 1000", "members = 20"))
    elif page not in PAGES_THAT_NEED_NO_FILES:
        write_readers_files(basin, tmp_path)
    if page == "exports":
        request.getfixturevalue("climpred_offline")
    monkeypatch.setenv("GPUENS_TOKEN", TOKEN)

    outputs = []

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
            outputs.append(printed)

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
            elif language == "text" and page == "tutorial":  # it quotes the last output
                for line in text.splitlines():
                    assert " ".join(line.split()) in " ".join(outputs[-1].split())
    if page == "traces":
        assert "coverage" in run_example("colorado/season_skill.py", "traces.zarr")


def run_example(name, *arguments):
    command = [sys.executable, TOP / "examples" / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_sst_example_finds_that_sst_adds_nothing(real_data):
    rows = run_example("truckee_carson_sst.py", real_data).partition("with snow")[2].splitlines()
    assert [float(row.split()[-2]) for row in rows] == pytest.approx([0.70] * 3, abs=0.02)


@pytest.mark.slow
def test_the_example_reservoirs_are_those_that_their_script_derives(real_data, tmp_path):
    shutil.copy(TOP / "examples/colorado/derive_reservoirs.py", tmp_path)
    (tmp_path / "data").symlink_to(real_data)
    run_example(tmp_path / "derive_reservoirs.py")
    kept = (TOP / "examples/colorado/reservoirs.toml").read_text()
    assert (tmp_path / "reservoirs.toml").read_text() == kept


def test_the_job_files_are_valid():
    texts = [text for page in PAGES for kind, text in blocks(page) if kind == "toml"]
    jobs = [tomllib.loads(text) for text in texts if not text.startswith("[project")]
    assert len(jobs) > 3
    for job in jobs:
        if not {"table", "seasonal", "monthly"} & job.setdefault("data", {}).keys():
            job["data"]["seasonal"] = "volumes.csv"
        method_of(load_job(job), "the docs")


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    prose = CODE_BLOCK.sub("", text_of(page))
    for name, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[page].parent / (name or PAGES[page].name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_source_files_that_the_manual_names_exist():
    folders = "benchmarks|cluster|docs|examples|gpuens|kernels|tests"
    manual = "\n".join(map(text_of, PAGES))
    paths = [Path(name) for name in re.findall(rf"`(?:python )?((?:{folders})/[\w./]*)`", manual)]
    assert len(paths) > 30
    # Outside a checkout, as when a wheel is tested, some of the folders are absent.
    missing = [
        path for path in paths if (TOP / path.parts[0]).exists() and not (TOP / path).exists()
    ]
    assert not missing


def listed_for_hooks(page):
    """Return the names in a page's placeholders, which docs/hooks.py expands."""
    return sorted(" ".join(re.findall(r"<!-- \w+: (.*?) -->", text_of(page))).split())


def test_the_reference_has_every_public_name_once():
    assert listed_for_hooks("reference/python") == sorted(set(gpuens.__all__) - {"__version__"})


def test_the_reference_has_every_command_once():
    commands = [line.split()[0] for line in public_interface.commands()]
    assert listed_for_hooks("reference/commands") == sorted(commands)


def test_the_reference_has_every_route():
    routes = re.findall(r"(?m)^[A-Z]+ /\S+", "\n".join(public_interface.routes()))
    assert set(re.findall(r"`([A-Z]+ /\S+)`", text_of("reference/http"))) == set(routes)


@pytest.mark.parametrize(("page", "names"), [("methods", METHODS), ("reference/scores", SCORES)])
def test_every_method_and_score_is_described(page, names):
    assert not [name for name in names if f"`{name}`" not in text_of(page)]


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_the_network(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=TOP, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert 'id="gpuens.hindcast"' in (tmp_path / "reference/python.html").read_text("utf-8")
    assert "--year-block" in (tmp_path / "reference/commands.html").read_text("utf-8")
    remote = re.compile(r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//""")
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert not [file.name for file in files if remote.search(file.read_text("utf-8"))]
