"""The files in cluster/ that cannot be run here, against their own tools' schemas."""

import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

from benchmarks.processes import SETTINGS


def closed(schema):
    """Kubernetes drops a misspelt key in silence, so refuse it here."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    if schema.get("x-kubernetes-int-or-string") or schema.get("format") == "int-or-string":
        schema.pop("type", None)
    if schema.get("type") == "object" and schema.get("properties"):
        schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.skipif(not find_spec("dask_kubernetes"), reason="dask-kubernetes is absent")
def test_the_kubernetes_job_fits_the_operators_schema():
    package = Path(find_spec("dask_kubernetes").origin).parent
    definition = yaml.safe_load(next(package.rglob("crds/daskjob.yaml")).read_text())
    schema = closed(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"])
    job = yaml.safe_load((SETTINGS / "kubernetes/hindcast.yaml").read_text())["spec"]
    validator = jsonschema.Draft7Validator(schema["properties"]["spec"])
    validator.validate(job)
    job["cluster"]["spec"]["worker"]["replica"] = 1
    assert not validator.is_valid(job)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is absent")
def test_systemd_accepts_the_units():
    units = sorted((SETTINGS / "systemd").iterdir())
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (done.returncode, "gpuens" in done.stderr) == (0, False)
