"""Bring an archive to completion: start or resume it, and run the tasks that it lacks."""

import json
import logging
from dataclasses import replace
from functools import partial
from typing import Any

from gpuens.archive.lock import SAME_VIEW, Lock
from gpuens.archive.metadata import MANIFEST_FOLDER, TaskManifest, manifest_key, update_attributes
from gpuens.archive.store import Store
from gpuens.archive.tiling import Tiling
from gpuens.archive.write import start_archive, write_labels
from gpuens.errors import InputError, RunError, format_bytes, format_count, format_list
from gpuens.models.variables import Status
from gpuens.runs.clusters import Cluster
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.planning import Plan
from gpuens.runs.provenance import check_same_run, check_same_version
from gpuens.runs.surveying import IntegrityReport, failed_sites, inspect_archive, status_counts
from gpuens.runs.task import run_task

log = logging.getLogger(__name__)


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


def fill(
    lock: Lock,
    plan: Plan,
    manifests: dict[str, TaskManifest],
    cluster: Cluster,
    options: ExecutionOptions,
) -> None:
    blocks, progress = plan.tiling.blocks, options.progress or (lambda *_: None)
    pending = [block for block in blocks if block.name not in manifests]
    progress(len(manifests), len(blocks))
    if pending:
        cluster.prepare(len(pending))
        tasks = (plan.task(block, options.backend) for block in pending)
        for name, manifest in cluster.run(partial(run_task, lock), tasks):
            manifests[name] = manifest
            progress(len(manifests), len(blocks))
    _finish(lock, plan.tiling, manifests)


def _finish(lock: Lock, tiling: Tiling, manifests: dict[str, TaskManifest]) -> None:
    lock.confirm()
    arrived = {f"{MANIFEST_FOLDER}/{name}" for name in lock.store.children(MANIFEST_FOLDER)}
    if not arrived.issuperset(map(manifest_key, manifests)):
        raise InputError(f"{lock.store}: the workers' files did not arrive. {SAME_VIEW}")
    counts, failed = status_counts(tiling, manifests), failed_sites(manifests)
    if list(counts) == [Status.FAILED.name.lower()]:
        raise _first_failure(manifests[tiling.blocks[0].name])
    if failed:
        causes = [f"{site} ({cause})" for site, cause in failed.items()]
        log.warning(f"{format_count(len(failed), 'site')} failed: {format_list(causes, 3)}.")
    lock.store.remove_temp_files()
    update_attributes(
        lock.store,
        complete=True,
        backend=", ".join(sorted({manifest.backend for manifest in manifests.values()})),
        status_counts=json.dumps(counts),
        failed_sites=json.dumps(failed),
    )


def _first_failure(manifest: TaskManifest) -> Exception:
    failure = next(iter(manifest.failures.values()))
    error = (InputError if failure.is_bad_input else RunError)(failure.cause)
    error.add_note(manifest.traceback)
    return error
