"""Start an archive, or check that the one which is there can be resumed, and what it lacks."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpuens import __version__
from gpuens.archive.lock import Lock
from gpuens.archive.metadata import (
    LAYOUT,
    Manifest,
    TaskManifest,
    damaged_files,
    manifest_key,
    read_manifest,
    task_manifests,
    update_attributes,
)
from gpuens.archive.store import Store
from gpuens.archive.tiling import Tiling
from gpuens.archive.write import start_archive, write_labels
from gpuens.data.job import JobSpec
from gpuens.errors import InputError, format_bytes, format_count, format_list
from gpuens.runs.cluster import Cluster
from gpuens.runs.tasks import Plan

WAYS_OUT = "Choose another output, or replace it with --overwrite."


log = logging.getLogger(__name__)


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


@dataclass(frozen=True)
class IntegrityReport:
    labels: Manifest | None
    manifests: dict[str, TaskManifest]  # by block name
    damage: dict[str, str]  # what is wrong, by key

    @property
    def labels_are_intact(self) -> bool:
        return self.labels is not None and self.damage.keys().isdisjoint(self.labels.files)

    @property
    def intact_manifests(self) -> dict[str, TaskManifest]:
        return {
            name: manifest
            for name, manifest in self.manifests.items()
            if not manifest.failures and self.damage.keys().isdisjoint(manifest.files)
        }

    @property
    def stored_bytes(self) -> int:
        return sum(
            manifest.size for manifest in (self.labels, *self.manifests.values()) if manifest
        )


def inspect_archive(store: Store, checkers: Cluster | None) -> IntegrityReport:
    """With `checkers`, every file is read and held to its checksum."""
    labels, manifests = read_manifest(store, LAYOUT, Manifest), task_manifests(store)
    damage: dict[str, str] = {}
    if checkers is not None:
        expected = (manifest.files for manifest in (labels, *manifests.values()) if manifest)
        for found in checkers.run(partial(damaged_files, store), expected):
            damage |= found
        if labels is None:
            damage[manifest_key(LAYOUT)] = "missing"
    return IntegrityReport(labels, manifests, dict(sorted(damage.items())))


def failed_sites(manifests: Mapping[str, TaskManifest]) -> dict[str, str]:
    """Each one's cause, in its earliest years that failed."""
    latest_first = sorted(manifests, key=lambda name: -int(name.split("-")[1]))
    causes = {
        site: failure.cause
        for name in latest_first
        for site, failure in manifests[name].failures.items()
    }
    return dict(sorted(causes.items()))


def status_counts(
    tiling: Tiling, manifests: Mapping[str, TaskManifest]
) -> dict[str, dict[str, int]]:
    by_site: dict[str, np.ndarray] = {}
    for block in tiling.blocks:
        for status, counts in manifests[block.name].status_by_site.items():
            by_site.setdefault(status, np.zeros(tiling.sites, int))[block.sites] += counts
    return {
        status: {"forecasts": int(counts.sum()), "sites": int(np.count_nonzero(counts))}
        for status, counts in by_site.items()
    }


def as_resumed(plan: Plan, store: Store, stored: dict[str, Any]) -> Plan:
    check_same_run(store, stored, plan.attributes)
    return replace(plan, tiling=Tiling(**stored["tiling"]))


def check_disk_space(store: Store, needed: int, freed: int = 0) -> None:
    if (free := store.free_bytes()) is not None and needed > free + freed:
        raise InputError(
            f"{store}: the run needs about {format_bytes(needed)}, and the disk has "
            f"{format_bytes(free + freed)} for it. Make room, or store less with fewer members or "
            "keep_bits."
        )


def start_anew(lock: Lock, plan: Plan) -> dict[str, TaskManifest]:
    """Replace any archive that is there with an empty one, which has no receipts."""
    old = inspect_archive(lock.store, None)
    check_disk_space(lock.store, plan.stored_bytes(plan.tiling.blocks), old.stored_bytes)
    lock.has_written = True
    start_archive(lock, plan.layout)
    return {}


def resume(
    lock: Lock, plan: Plan, stored: dict[str, Any], cluster: Cluster
) -> dict[str, TaskManifest] | None:
    """The receipts that stand, or None if the archive is finished and whole."""
    store, blocks = lock.store, plan.tiling.blocks
    integrity = inspect_archive(store, cluster)
    kept = integrity.intact_manifests
    pending = [block for block in blocks if block.name not in kept]
    if stored["complete"] and not pending and integrity.labels_are_intact:
        log.info("The archive is finished, and every file matches its checksum.")
        return None
    check_same_version(store, stored)
    unwritten = [block for block in pending if block.name not in integrity.manifests]
    check_disk_space(store, plan.stored_bytes(unwritten))
    _say_what_is_left(integrity, len(kept), len(blocks))
    lock.has_written = True
    update_attributes(store, complete=False)
    store.remove_temp_files()
    if not integrity.labels_are_intact:
        write_labels(store, plan.layout)
    for block in pending:
        if block.name in integrity.manifests:
            store.remove(manifest_key(block.name))
    return kept


def _say_what_is_left(integrity: IntegrityReport, done: int, tasks: int) -> None:
    if integrity.damage:
        faults = [f"{key} is {fault}" for key, fault in integrity.damage.items()]
        log.warning(f"Repairing {format_count(len(faults), 'file')}: {format_list(faults, 3)}.")
    if failed := failed_sites(integrity.manifests):
        log.info(f"Trying again {format_count(len(failed), 'site')} that failed.")
    log.info(f"Resuming: {done:,} of {format_count(tasks, 'task')} already done.")
