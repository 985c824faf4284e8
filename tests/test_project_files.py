"""The project's own files: its metadata, its contributor guide, and the settings in cluster/."""

import re
import shutil
import subprocess
import tomllib
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

import gpuens

TOP = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((TOP / "pyproject.toml").read_text("utf-8"))
KUBERNETES_JOB = TOP / "cluster/kubernetes/hindcast.yaml"


def test_every_file_states_the_same_version():
    citation = yaml.safe_load((TOP / "CITATION.cff").read_text())
    image_tags = set(re.findall(r"image: gpuens:(\S+)", KUBERNETES_JOB.read_text()))
    assert PYPROJECT["project"]["version"] == citation["version"] == gpuens.__version__
    assert image_tags == {gpuens.__version__}


def test_the_contributor_guide_lists_the_packages_in_their_order():
    guide = (TOP / "CONTRIBUTING.md").read_text("utf-8")
    table = guide.partition("| Package in")[2].partition("\n\n")[0]
    layers = PYPROJECT["tool"]["importlinter"]["contracts"][0]["layers"]
    packages = [name for name in reversed(layers) if name not in ("errors", "__main__")]
    assert re.findall(r"(?m)^\| `(\w+)`", table) == packages


def without_extra_keys(schema):
    """Make a schema reject unknown keys, since Kubernetes silently drops a misspelt one."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: without_extra_keys(value) for key, value in schema.items()}
    if schema.get("x-kubernetes-int-or-string") or schema.get("format") == "int-or-string":
        schema.pop("type", None)
    if schema.get("type") == "object" and schema.get("properties"):
        schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.skipif(not find_spec("dask_kubernetes"), reason="dask-kubernetes is absent")
@pytest.mark.slow
def test_the_kubernetes_job_fits_the_operators_schema():
    package = Path(find_spec("dask_kubernetes").origin).parent
    definition = yaml.safe_load(next(package.rglob("crds/daskjob.yaml")).read_text())
    schema = without_extra_keys(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"])
    job = yaml.safe_load(KUBERNETES_JOB.read_text())["spec"]
    validator = jsonschema.Draft7Validator(schema["properties"]["spec"])
    validator.validate(job)
    job["cluster"]["spec"]["worker"]["replica"] = 1
    assert not validator.is_valid(job)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is absent")
def test_systemd_accepts_the_units():
    units = sorted((TOP / "cluster/systemd").iterdir())
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (done.returncode, "gpuens" in done.stderr) == (0, False)
