"""Make a checked job from a TOML file, a lone table or a dictionary."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gpuens.confinement import confining_folder
from gpuens.errors import InputError
from gpuens.job.schema import JobSpec
from gpuens.text_files import decode, read_bytes

JobSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]
MAX_JOB_BYTES = 1 << 20


def load_job(source: JobSource, **overrides: Mapping[str, object]) -> JobSpec:
    """`overrides` are sections, whose values replace the job's own unless they are None."""
    given = {
        section: {key: value for key, value in values.items() if value is not None}
        for section, values in overrides.items()
    }
    if isinstance(source, Mapping):
        folder, content = confining_folder() or Path(), dict(source)
    elif is_job(source):
        folder, content = Path(source).parent, read_toml(Path(source))
    elif "target" in given.get("data", {}):
        folder, content = Path(), {"data": {"table": source}}
    else:
        raise InputError(
            f"{source}: give a job file that ends in .toml, or a table with the column to forecast "
            "(--target COLUMN). gpuens check lists a table's columns."
        )
    for section, values in given.items():
        if (values or section == "traces") and isinstance(own := content.get(section, {}), Mapping):
            content[section] = {**own, **values}
    try:
        return JobSpec.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain_invalid(error, source_name(source), given)) from None


def is_job(source: JobSource) -> bool:
    """Notepad adds .txt to the name."""
    return isinstance(source, Mapping) or str(source).lower().endswith((".toml", ".toml.txt"))


def explain_invalid(
    error: ValidationError, name: str, given: Mapping[str, Mapping[str, object]], section: str = ""
) -> str:
    """The first fault, blamed on the file unless the value was `given` over the file's head."""
    fault = error.errors()[0]
    keys = [part for part in (section, *fault["loc"]) if isinstance(part, str) and part]
    keys = [key for key in keys if key != "[key]"]
    if len(keys) > 1 and keys[1] in given.get(keys[0], {}):
        return f"{keys[1]}: {_cause(fault)}"
    place = f"[{keys[0]}] {'.'.join(keys[1:])}".strip() + ": " if keys else ""
    return f"{name}: {place}{_cause(fault)}"


def source_name(source: JobSource) -> str:
    return "the job" if isinstance(source, Mapping) else str(source)


def _cause(fault: ErrorDetails) -> str:
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "missing":
        cause = "needs more values" if isinstance(fault["loc"][-1], int) else "is missing"
    else:
        expected = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        cause = f"{expected.replace('Tuple', 'the list')}, but is {fault['input']!r}"
    return cause if cause.endswith((".", "?")) else f"{cause}."


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_JOB_BYTES), path)
    text = re.sub(r"(?m)^[^\"'\n]*", lambda key: key[0].replace("\xa0", " "), text)  # if pasted
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " It has curly quotes; TOML needs straight ones."
        elif "\\" in text:
            hint = " Write paths with / in place of \\."
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None
