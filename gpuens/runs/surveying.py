"""What an archive's receipts say is done, and whether its files bear that out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuens.archive.place import Place
from gpuens.archive.receipts import (
    LAYOUT,
    Receipt,
    TaskReceipt,
    damaged_files,
    read_receipt,
    receipt_key,
    task_receipts,
)
from gpuens.archive.tiling import Tiling
from gpuens.runs.clusters import Cluster


@dataclass(frozen=True)
class Survey:
    labels: Receipt | None
    receipts: dict[str, TaskReceipt]  # by block name
    damage: dict[str, str]  # what is wrong, by key

    @property
    def labels_are_sound(self) -> bool:
        return self.labels is not None and self.damage.keys().isdisjoint(self.labels.files)

    @property
    def sound_receipts(self) -> dict[str, TaskReceipt]:
        return {
            name: receipt
            for name, receipt in self.receipts.items()
            if not receipt.failures and self.damage.keys().isdisjoint(receipt.files)
        }

    @property
    def stored_bytes(self) -> int:
        return sum(receipt.size for receipt in (self.labels, *self.receipts.values()) if receipt)


def survey_archive(place: Place, checkers: Cluster | None) -> Survey:
    """With `checkers`, every file is read and held to its checksum."""
    labels, receipts = read_receipt(place, LAYOUT, Receipt), task_receipts(place)
    damage: dict[str, str] = {}
    if checkers is not None:
        expected = (receipt.files for receipt in (labels, *receipts.values()) if receipt)
        for found in checkers.run(partial(damaged_files, place), expected):
            damage |= found
        if labels is None:
            damage[receipt_key(LAYOUT)] = "missing"
    return Survey(labels, receipts, dict(sorted(damage.items())))


def failed_sites(receipts: Mapping[str, TaskReceipt]) -> dict[str, str]:
    """Each one's cause, in its earliest years that failed."""
    latest_first = sorted(receipts, key=lambda name: -int(name.split("-")[1]))
    causes = {
        site: failure.cause
        for name in latest_first
        for site, failure in receipts[name].failures.items()
    }
    return dict(sorted(causes.items()))


def status_counts(tiling: Tiling, receipts: Mapping[str, TaskReceipt]) -> dict[str, dict[str, int]]:
    by_site: dict[str, np.ndarray] = {}
    for block in tiling.blocks:
        for status, counts in receipts[block.name].status_by_site.items():
            by_site.setdefault(status, np.zeros(tiling.sites, int))[block.sites] += counts
    return {
        status: {"forecasts": int(counts.sum()), "sites": int(np.count_nonzero(counts))}
        for status, counts in by_site.items()
    }
