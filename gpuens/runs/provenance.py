"""What an archive records of its making, and whether a new run may carry it on."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import xarray as xr

from gpuens import __version__
from gpuens.archive.store import Store
from gpuens.data.job import JobSpec
from gpuens.errors import InputError, format_list

WAYS_OUT = "Choose another output, or replace it with --overwrite."


def provenance(job: JobSpec, records: xr.Dataset, method_fingerprint: str) -> dict[str, Any]:
    described = job.model_dump(mode="json", exclude_none=True)
    described["hindcast"]["issues"] = list(job.issues)
    if method_fingerprint:
        described["hindcast"]["method_source"] = method_fingerprint
    return {
        "title": job.title,
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} created by gpuens {__version__}",
        "gpuens_version": __version__,
        "method": job.hindcast.method,
        "validation": job.hindcast.validation,
        "job": json.dumps(described),
        "input_sha256": json.dumps(records.attrs["sha256"]),
        "screened": json.dumps(records.attrs["screened"]),
    }


def file_name(job: Mapping[str, Any], role: str) -> str:
    """From a stored job, for a key of its input hashes."""
    section, _, name = role.partition(".")
    if section == "traces":
        return name
    return str(job[section][name]["file"] if name else job["data"][role])


def check_same_run(store: Store, stored: dict[str, Any], asked: Mapping[str, Any]) -> None:
    def flattened(attributes: Mapping[str, Any]) -> dict[str, Any]:
        job = json.loads(attributes["job"])
        job["climate"] = {f"climate.{name}": part for name, part in job.get("climate", {}).items()}
        return {
            key: value for part in job.values() if type(part) is dict for key, value in part.items()
        }

    was, now = flattened(stored), flattened(asked)
    if changed := [key for key in was | now if was.get(key) != now.get(key)]:
        changes = [
            f"{key} was {was.get(key, 'unset')}, now {now.get(key, 'unset')}" for key in changed
        ]
        raise InputError(f"{store} holds another job ({'; '.join(changes)}). {WAYS_OUT}")
    job = json.loads(asked["job"])
    was, digests = json.loads(stored["input_sha256"]), json.loads(asked["input_sha256"])
    if changed := [file_name(job, role) for role in digests if digests[role] != was.get(role)]:
        raise InputError(f"{store} was made before {format_list(changed)} changed. {WAYS_OUT}")


def check_same_version(store: Store, stored: dict[str, Any]) -> None:
    if stored["gpuens_version"] != __version__:
        raise InputError(
            f"{store} was begun by gpuens {stored['gpuens_version']}, whose members may differ "
            f"from those of {__version__}. {WAYS_OUT}"
        )
