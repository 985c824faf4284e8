"""What an archive's receipts say is done, and whether its files bear that out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuens.archive.metadata import (
    LAYOUT,
    Manifest,
    TaskManifest,
    damaged_files,
    manifest_key,
    read_manifest,
    task_manifests,
)
from gpuens.archive.store import Store
from gpuens.archive.tiling import Tiling
from gpuens.runs.clusters import Cluster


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
