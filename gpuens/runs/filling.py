"""Bring an archive to completion: start or resume it, and run the tasks that it lacks."""

import json
import logging
from dataclasses import replace
from functools import partial
from typing import Any

from gpuens.archive.lock import SAME_VIEW, Lock
from gpuens.archive.place import Place
from gpuens.archive.receipts import TaskReceipt, receipt_key
from gpuens.archive.root import RECEIPTS, update_attributes
from gpuens.archive.starting import start_archive, write_labels
from gpuens.archive.tiling import Tiling
from gpuens.errors import InputError, RunError, format_bytes, format_count, format_list
from gpuens.members.status import Status
from gpuens.runs.clusters import Cluster
from gpuens.runs.execution import Execution
from gpuens.runs.planning import Plan
from gpuens.runs.provenance import check_same_run, check_same_version
from gpuens.runs.surveying import Survey, failed_sites, status_counts, survey_archive
from gpuens.runs.task import run_task

log = logging.getLogger(__name__)


def as_resumed(plan: Plan, place: Place, stored: dict[str, Any]) -> Plan:
    check_same_run(place, stored, plan.attributes)
    return replace(plan, tiling=Tiling(**stored["tiling"]))


def check_disk_space(place: Place, needed: int, freed: int = 0) -> None:
    if (free := place.free_bytes()) is not None and needed > free + freed:
        raise InputError(
            f"{place}: the run needs about {format_bytes(needed)}, and the disk has "
            f"{format_bytes(free + freed)} for it. Make room, or store less with fewer members or "
            "keep_bits."
        )


def start(lock: Lock, plan: Plan) -> dict[str, TaskReceipt]:
    """Replace any archive that is there with an empty one, which has no receipts."""
    old = survey_archive(lock.place, None)
    check_disk_space(lock.place, plan.stored_bytes(plan.tiling.blocks), old.stored_bytes)
    lock.has_written = True
    start_archive(lock, plan.layout)
    return {}


def resume(
    lock: Lock, plan: Plan, stored: dict[str, Any], cluster: Cluster
) -> dict[str, TaskReceipt] | None:
    """The receipts that stand, or None if the archive is finished and whole."""
    place, blocks = lock.place, plan.tiling.blocks
    survey = survey_archive(place, cluster)
    kept = survey.sound_receipts
    pending = [block for block in blocks if block.name not in kept]
    if stored["complete"] and not pending and survey.labels_are_sound:
        log.info("The archive is finished, and every file matches its checksum.")
        return None
    check_same_version(place, stored)
    unwritten = [block for block in pending if block.name not in survey.receipts]
    check_disk_space(place, plan.stored_bytes(unwritten))
    _say_what_is_left(survey, len(kept), len(blocks))
    lock.has_written = True
    update_attributes(place, complete=False)
    place.remove_debris()
    if not survey.labels_are_sound:
        write_labels(place, plan.layout)
    for block in pending:
        if block.name in survey.receipts:
            place.remove(receipt_key(block.name))
    return kept


def _say_what_is_left(survey: Survey, done: int, tasks: int) -> None:
    if survey.damage:
        faults = [f"{key} is {fault}" for key, fault in survey.damage.items()]
        log.warning(f"Repairing {format_count(len(faults), 'file')}: {format_list(faults, 3)}.")
    if failed := failed_sites(survey.receipts):
        log.info(f"Trying again {format_count(len(failed), 'site')} that failed.")
    log.info(f"Resuming: {done:,} of {format_count(tasks, 'task')} already done.")


def fill(
    lock: Lock, plan: Plan, receipts: dict[str, TaskReceipt], cluster: Cluster, how: Execution
) -> None:
    blocks, progress = plan.tiling.blocks, how.progress or (lambda *_: None)
    pending = [block for block in blocks if block.name not in receipts]
    progress(len(receipts), len(blocks))
    if pending:
        cluster.prepare(len(pending))
        tasks = (plan.task(block, how.backend) for block in pending)
        for name, receipt in cluster.run(partial(run_task, lock), tasks):
            receipts[name] = receipt
            progress(len(receipts), len(blocks))
    _finish(lock, plan.tiling, receipts)


def _finish(lock: Lock, tiling: Tiling, receipts: dict[str, TaskReceipt]) -> None:
    lock.confirm()
    arrived = {f"{RECEIPTS}/{name}" for name in lock.place.children(RECEIPTS)}
    if not arrived.issuperset(map(receipt_key, receipts)):
        raise InputError(f"{lock.place}: the workers' files did not arrive. {SAME_VIEW}")
    counts, failed = status_counts(tiling, receipts), failed_sites(receipts)
    if list(counts) == [Status.FAILED.name.lower()]:
        raise _first_failure(receipts[tiling.blocks[0].name])
    if failed:
        causes = [f"{site} ({cause})" for site, cause in failed.items()]
        log.warning(f"{format_count(len(failed), 'site')} failed: {format_list(causes, 3)}.")
    lock.place.remove_debris()
    update_attributes(
        lock.place,
        complete=True,
        backend=", ".join(sorted({receipt.backend for receipt in receipts.values()})),
        status_counts=json.dumps(counts),
        failed_sites=json.dumps(failed),
    )


def _first_failure(receipt: TaskReceipt) -> Exception:
    failure = next(iter(receipt.failures.values()))
    error = (InputError if failure.is_bad_input else RunError)(failure.cause)
    error.add_note(receipt.traceback)
    return error
