"""Start an archive, or check that the one which is there can be resumed, and what it lacks."""

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpuens import __version__
from gpuens.archive.checks import Checks, metadata_files
from gpuens.archive.lock import Lock
from gpuens.archive.manifests import (
    LAYOUT,
    Failure,
    Manifest,
    TaskManifest,
    damaged_files,
    manifest_key,
    read_manifest,
    task_manifests,
)
from gpuens.archive.metadata import (
    FOREIGN,
    Root,
    is_of_this_version,
    maker,
    possible_roots,
    read_root,
    update_attributes,
)
from gpuens.archive.store import Store
from gpuens.archive.tiling import Tiling
from gpuens.archive.write import start_archive, write_labels
from gpuens.data.job import JobSpec
from gpuens.data.quality.flags import flags_as_json
from gpuens.errors import OVERWRITE_ADVICE, InputError, format_bytes, format_count, format_list
from gpuens.models.base import Method
from gpuens.models.custom import UserMethod
from gpuens.models.fingerprint import ITSELF, UNREADABLE, source_digest
from gpuens.runs.cluster import Cluster
from gpuens.runs.tasks import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IntegrityReport:
    """An archive's manifests, and the files that do not match them."""

    labels: Manifest | None
    manifests: dict[str, TaskManifest]  # by block name
    damage: dict[str, str]  # what is wrong, by key
    strays: set[str]  # the names of manifests that are another archive's or block's

    @property
    def labels_are_intact(self) -> bool:
        return self.labels is not None and self.damage.keys().isdisjoint(self.labels.files)

    @property
    def intact_manifests(self) -> dict[str, TaskManifest]:
        """Those of the blocks that need no more work: no site failed, and no file is damaged."""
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


def start_anew(lock: Lock, plan: Plan) -> dict[str, TaskManifest]:
    """Replace any archive that is there with an empty one. Return its manifests: none."""
    old = inspect_archive(lock.store, read_root(lock.store), None)
    check_disk_space(lock.store, plan.stored_bytes(plan.tiling.blocks), old.stored_bytes)
    lock.has_written = True
    start_archive(lock, plan.layout)
    return {}


def resume(lock: Lock, plan: Plan, cluster: Cluster) -> dict[str, TaskManifest] | None:
    """Make an archive ready to be carried on, and return the manifests of its intact blocks.

    The other blocks' manifests are removed, so that they are computed again. If the archive is
    finished and whole, nothing is written and the result is None.
    """
    store, blocks = lock.store, plan.tiling.blocks
    root = _root_of_job(store, plan)
    stored, integrity = root.attributes, inspect_archive(store, root, cluster)
    kept = integrity.intact_manifests
    pending = [block for block in blocks if block.name not in kept]
    if stored["complete"] and not pending and not integrity.damage:
        log.info("The archive is finished, and every file matches its checksum.")
        if not is_of_this_version(stored):
            log.warning(
                f"{store} was made by {maker(stored)}, and is left as it is. "
                f"To make it with {__version__}, whose members may differ, add --overwrite."
            )
        return None
    check_same_version(store, stored)
    unwritten = [block for block in pending if block.name not in integrity.manifests]
    check_disk_space(store, plan.stored_bytes(unwritten))
    _log_remaining_work(integrity, len(kept), len(blocks))
    lock.has_written, lock.archive_id = True, root.archive_id
    update_attributes(store, root, complete=False)
    store.remove_temp_files()
    for name in (*integrity.manifests.keys() - kept.keys(), *integrity.strays):
        store.remove(manifest_key(name))
    if not integrity.labels_are_intact:
        write_labels(lock, plan.layout)
    return kept


def resumed_plan(plan: Plan, store: Store) -> Plan:
    """Check that the stored archive is of the same job, and give the plan its tiling."""
    return replace(plan, tiling=Tiling(**_root_of_job(store, plan).attributes["tiling"]))


def _root_of_job(store: Store, plan: Plan) -> Root:
    """Return the archive's root, and raise unless it is of the plan's job.

    Where the root and its copy are of different runs, the job says which is the archive's own.
    """
    likeliest, *others = possible_roots(store)
    try:
        _check_same_job(store, likeliest.attributes, plan)
    except InputError:
        for root in others:
            with suppress(InputError):
                _check_same_job(store, root.attributes, plan)
                return root
        raise
    return likeliest


def inspect_archive(store: Store, root: Root | None, cluster: Cluster | None) -> IntegrityReport:
    """Test an archive's manifests and metadata. With a `cluster`, test every other file too."""
    labels, manifests = read_manifest(store, LAYOUT, Manifest), task_manifests(store)
    damage = dict(root.damage) if root else {}
    strays: set[str] = set()
    if root and root.has_manifests:
        owns, found = Checks(store, root).owns, {LAYOUT: labels, **manifests}
        strays = {name for name, manifest in found.items() if manifest and not owns(name, manifest)}
        labels = None if LAYOUT in strays else labels
        manifests = {name: manifests[name] for name in manifests if name not in strays}
    if cluster is not None:
        expected = (manifest.files for manifest in (labels, *manifests.values()) if manifest)
        for faults in cluster.run(partial(damaged_files, store), expected):
            damage |= faults
        if labels is None:
            damage[manifest_key(LAYOUT)] = "missing"
    elif labels:
        damage |= damaged_files(store, metadata_files(labels.files))
    damage |= {manifest_key(name): FOREIGN for name in strays}
    return IntegrityReport(labels, manifests, dict(sorted(damage.items())), strays)


def failed_sites(manifests: Mapping[str, TaskManifest]) -> dict[str, str]:
    """Map each site where a forecast failed to its earliest error, and any later years of one."""
    by_site: dict[str, list[Failure]] = {}
    for name in sorted(manifests, key=lambda name: int(name.split("-")[1])):
        for site, failure in manifests[name].failures.items():
            by_site.setdefault(site, []).append(failure)
    causes = {}
    for site, failures in sorted(by_site.items()):
        later = sorted({year for failure in failures for year in failure.years})[1:]
        also = f"; it also failed in {format_list(later)}" if later else ""
        causes[site] = failures[0].cause.removesuffix(".") + also
    return causes


def status_counts(
    tiling: Tiling, manifests: Mapping[str, TaskManifest]
) -> dict[str, dict[str, int]]:
    """Count, for each status, the forecasts that have it and the sites that have any such."""
    by_site: dict[str, np.ndarray] = {}
    for block in tiling.blocks:
        for status, counts in manifests[block.name].status_by_site.items():
            by_site.setdefault(status, np.zeros(tiling.sites, int))[block.sites] += counts
    return {
        status: {"forecasts": int(counts.sum()), "sites": int(np.count_nonzero(counts))}
        for status, counts in by_site.items()
    }


def provenance(
    job: JobSpec, records: xr.Dataset, method_fingerprint: Mapping[str, str]
) -> dict[str, Any]:
    """Build the root attributes that say how an archive was made, and from which inputs."""
    settings = job.model_dump(mode="json", exclude_none=True)
    settings["hindcast"]["issues"] = list(job.issues)
    if method_fingerprint:
        settings["hindcast"]["method_source"] = method_fingerprint
    return {
        "title": job.title,
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} created by gpuens {__version__}",
        "gpuens_version": __version__,
        "method": job.hindcast.method,
        "validation": job.hindcast.validation,
        "job": json.dumps(settings),
        "input_sha256": json.dumps(records.attrs["sha256"]),
        "screened": json.dumps(records.attrs["screened"]),
        "quality_flags": flags_as_json(records.attrs["quality_flags"]),
    }


def file_name(job: Mapping[str, Any], role: str) -> str:
    """Look up an input's file name in a stored job. `role` is a key of `input_sha256`."""
    section, _, name = role.partition(".")
    if section == "traces":
        return name
    if section == "region":
        return str(job[section][name])
    return str(job[section][name]["file"] if name else job["data"][role])


def check_same_version(store: Store, stored: Mapping[str, Any]) -> None:
    """Raise unless this version began the archive, for two versions' members must not be mixed."""
    if not is_of_this_version(stored):
        raise InputError(
            f"{store} was begun by {maker(stored)}, whose members may differ "
            f"from those of {__version__}, so it cannot be completed or repaired. "
            f"{OVERWRITE_ADVICE}"
        )


def check_disk_space(store: Store, needed: int, freed: int = 0) -> None:
    """Raise if the bytes `needed` exceed those free, plus those `freed` by an overwrite."""
    if (free := store.free_bytes()) is not None and needed > free + freed:
        raise InputError(
            f"{store}: the run needs about {format_bytes(needed)}, and the disk has "
            f"{format_bytes(free + freed)} for it. Make room, or store less with fewer members or "
            "keep_bits."
        )


def _check_same_job(store: Store, stored: dict[str, Any], plan: Plan) -> None:
    """Raise unless the stored root attributes have the plan's settings, method and input files."""
    requested = plan.attributes
    old, new = _flat_settings(stored), _flat_settings(requested)
    changes = [
        f"{key} was {old.get(key, 'unset')}, now {new.get(key, 'unset')}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]
    if changes:
        raise InputError(f"{store} holds another job ({'; '.join(changes)}). {OVERWRITE_ADVICE}")
    job = json.loads(requested["job"])
    _check_same_method(
        store, json.loads(stored["job"])["hindcast"], job["hindcast"], plan.config.method
    )
    old, new = json.loads(stored["input_sha256"]), json.loads(requested["input_sha256"])
    # A region often names the job's own files, and each is listed once.
    if changed := dict.fromkeys(file_name(job, role) for role in new if new[role] != old.get(role)):
        raise InputError(
            f"{store} was made before {format_list(changed)} changed. {OVERWRITE_ADVICE}"
        )


def _check_same_method(
    store: Store, stored: dict[str, Any], requested: dict[str, Any], method: Method
) -> None:
    """Raise unless a user's method is known to be as it was, given two [hindcast] sections."""
    old, new = stored.get("method_source", {}), requested.get("method_source", {})

    def listed(parts: list[str]) -> str:
        names = ("its own code or values" if part == ITSELF else part for part in parts)
        return format_list(names, 4)

    if unreadable := [part for part, digest in new.items() if digest == UNREADABLE]:
        reason = f"there is no telling whether {listed(unreadable)} changed"
    elif not isinstance(old, dict):
        digest = source_digest(method.function) if isinstance(method, UserMethod) else None
        if digest == old:
            return
        reason = "its code changed" if digest else "gpuens 0.1 did not keep the values that it uses"
    elif changed := [part for part in old | new if old.get(part) != new.get(part)]:
        reason = f"{listed(changed)} changed"
    else:
        return
    raise InputError(
        f"{store} holds another job (the method '{requested['method']}' does not match its "
        f"method_source: {reason}). {OVERWRITE_ADVICE}"
    )


def _flat_settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Name each setting of a stored job: `seed`, `region.sites`, `series.NAME.lag_days`.

    The title may change, and a user's method is compared apart. The order of the named predictors
    counts, since it is that of the archive's `predictor` axis.
    """
    job = json.loads(attributes["job"])
    job["hindcast"].pop("method_source", None)
    sections = {name: section for name, section in job.items() if isinstance(section, dict)}
    settings = _dotted(sections.pop("data") | sections.pop("hindcast") | sections)
    return settings | {name: list(job[name]) for name in ("series", "climate") if job.get(name)}


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables, joining their keys with dots."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = f"{prefix}{key}"
        flat |= _dotted(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def _log_remaining_work(integrity: IntegrityReport, done: int, tasks: int) -> None:
    if integrity.damage:
        faults = [f"{key} is {fault}" for key, fault in integrity.damage.items()]
        log.warning(f"Repairing {format_count(len(faults), 'file')}: {format_list(faults, 3)}.")
    if failed := failed_sites(integrity.manifests):
        log.info(f"Trying again {format_count(len(failed), 'site')} that failed.")
    log.info(f"Resuming: {done:,} of {format_count(tasks, 'task')} already done.")
