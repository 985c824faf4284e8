"""The public interface as it stands. `python -m tests.public_interface` prints it for the docs."""

import dataclasses
import inspect
import re
import textwrap
import typing
from pathlib import Path
from types import SimpleNamespace

import typer
from pydantic import BaseModel

import gpuens
from gpuens.cli.main import app
from gpuens.data.agencies.web import BASE_URLS
from gpuens.data.files import SETTINGS
from gpuens.data.job import JobSpec
from gpuens.models.registry import METHODS
from gpuens.products.exports.export import FORMATS
from gpuens.service import schemas
from gpuens.service.app import make_app
from gpuens.simulation.reservoir_files import Network
from gpuens.verification.metrics import SCORES


def _signature(name, function):
    """Write a function's signature without its annotations."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


def python():
    for name in gpuens.__all__:
        value = getattr(gpuens, name)
        if not inspect.isclass(value):
            yield _signature(name, value)
        elif issubclass(value, Exception):
            yield f"{name}({value.__base__.__name__})"
        else:
            own = {key: member for key, member in vars(value).items() if key[0] != "_"}
            fields = [field.name for field in dataclasses.fields(value)]
            fields += [key for key, member in own.items() if isinstance(member, property)]
            yield f"{name}: {' '.join(fields)}"
            yield from (_signature(f"{name}.{k}", f) for k, f in own.items() if callable(f))


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        words = [
            "|".join([*p.opts, *p.secondary_opts]) if p.opts[0][0] == "-" else p.name.upper()
            for p in command.params
        ]
        yield " ".join([name, *words])


def _models_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from _models_in(part)


def _keys(model, section):
    """List the keys of a job file's section, and then those of each section within it."""
    yield f"{f'[{section}]' if section else 'top:'} {' '.join(model.model_fields)}".strip()
    for key, field in model.model_fields.items():
        named = ".NAME" * (typing.get_origin(field.annotation) is dict)
        for inner in _models_in(field.annotation):
            yield from _keys(inner, f"{section}.{key}{named}".lstrip("."))


def job_files():
    yield from _keys(JobSpec, "")
    for name, method in METHODS.items():
        yield from _keys(method, f"options.{name}")
    yield from (line.replace("top:", "network's top:") for line in _keys(Network, ""))


def routes():
    service = SimpleNamespace(access=None, root=SimpleNamespace(max_upload_mb=1))
    for path, operations in make_app(service).openapi()["paths"].items():
        for method, operation in operations.items():
            names = [p["name"] for p in operation.get("parameters", ()) if p["in"] != "path"]
            yield " ".join([method.upper(), path, *names])
    models = "JobRequest Fetch Job Progress Schedule StoredFile Log Paged Forecasts Forecast"
    for name in models.split():
        yield f"{name}: {' '.join(getattr(schemas, name).model_fields)}"


def names():
    source = " ".join(path.read_text() for path in Path(gpuens.__file__).parent.rglob("*.py"))
    variables = {
        *re.findall(r'"(GPUENS_[A-Z_]+)"', source),
        *(f"GPUENS_{a}_URL" for a in BASE_URLS),
    }
    yield f"scores: {' '.join(SCORES)}"
    yield f"formats: {' '.join(FORMATS)} riverware"
    yield f"file settings: {' '.join(SETTINGS)}"
    yield f"environment: {' '.join(sorted(variables))}"


SECTIONS = {
    "Python": python,
    "Commands": commands,
    "Job files": job_files,
    "Routes": routes,
    "Other names": names,
}

if __name__ == "__main__":
    for heading, entries in SECTIONS.items():
        wrapped = (
            textwrap.fill(entry, 120, subsequent_indent="    ", break_on_hyphens=False)
            for entry in entries()
        )
        print(f"## {heading}\n\n```text", *wrapped, "```\n", sep="\n")
