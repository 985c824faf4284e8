"""Read finished jobs for many readers at once: cached answers, and pages of forecasts."""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from anyio import CapacityLimiter, to_thread

import gpuens
from gpuens.archive.read import Labels, Years, select
from gpuens.data.files import atomic_write
from gpuens.errors import InputError, suggestion
from gpuens.service.root import Root
from gpuens.service.schemas import Job, RefusedError

OPEN_ARCHIVES = 32
CACHE_SECONDS = 3600


MAX_VALUES_PER_PAGE = 1_000_000


@lru_cache(OPEN_ARCHIVES)
def _opened(path: Path, ended: object) -> xr.Dataset:
    archive = gpuens.open_archive(path)
    archive.encoding["source"] = f"Job {path.parent.name}"  # its name in messages
    return archive


class Results:
    """Each kind of slow work waits in its own line, so that the quick routes stay quick."""

    def __init__(self, root: Root) -> None:
        self.root = root
        self.slicing, self.scoring = CapacityLimiter(2), CapacityLimiter(2)
        self.exporting, self.reading_inputs = CapacityLimiter(1), CapacityLimiter(1)

    def archive(self, job: Job) -> xr.Dataset:
        if job.archive is None:
            reason = "it keeps none" if job.state == "finished" else f"its state is {job.state}"
            raise RefusedError(409, f"Job {job.id} has no finished archive: {reason}.")
        return _opened(self.root.job(job.id).archive, job.ended)

    async def cached(
        self,
        jobs: Sequence[Job],
        question: object,
        ending: str,
        write: Callable[[Path], object],
        line: CapacityLimiter,
    ) -> Path:
        key = repr(([(job.id, job.ended) for job in jobs], question)).encode(errors="replace")
        path = self.root.scratch / "answers" / f"{hashlib.sha256(key).hexdigest()}{ending}"

        def make() -> None:
            for old in path.parent.glob("[!.]*"):
                with suppress(FileNotFoundError):
                    if time.time() - old.stat().st_mtime > CACHE_SECONDS:
                        old.unlink()
            if not path.exists():  # it may have been made while this request waited
                with atomic_write(path) as scratch:
                    write(scratch)

        if path.exists():
            path.touch()
        else:
            await to_thread.run_sync(make, limiter=line)
        return path


def ensembles(
    archive: xr.Dataset, variable: str, sites: Labels, years: Years, issues: Labels
) -> xr.DataArray:
    """Of traces, `sites` may be gauges or reservoirs."""
    held = [str(name) for name, values in archive.items() if values.dims[-1:] == ("member",)]
    if variable not in held:
        raise InputError(f"The archive has no variable '{variable}'. {suggestion(variable, held)}")
    values = archive[variable].reset_coords(drop=True)
    if values.dims[0] in ("gauge", "reservoir"):
        values = values.rename({values.dims[0]: "site"})
    elif sites and "site" not in values.dims:
        raise InputError(f"'{variable}' has no sites to choose from.")
    chosen = select(values.to_dataset(), "The archive", sites, years, issues)
    return chosen[variable]


def page_of(
    values: xr.DataArray, levels: Sequence[float] | None, limit: int, offset: int
) -> dict[str, Any]:
    """With no `levels`, the members. A missing forecast has null."""
    *dimensions, _ = values.dims
    total, members = math.prod(values.shape[:-1]), values.shape[-1]
    end = min(total, offset + min(limit, max(1, MAX_VALUES_PER_PAGE // members)))
    items = []
    if offset < end:
        places = np.unravel_index(np.arange(offset, end), values.shape[:-1])
        wanted, among = zip(*(np.unique(at, return_inverse=True) for at in places), strict=True)
        rows = values.variable[wanted].to_numpy()[among]
        is_missing = np.isnan(rows).any(axis=-1)
        if levels is not None:
            rows = np.quantile(np.nan_to_num(rows), levels, axis=-1).T
        labels = [
            values[d].to_numpy()[at].tolist() for d, at in zip(dimensions, places, strict=True)
        ]
        key = "members" if levels is None else "quantiles"
        items = [
            dict(zip(dimensions, label, strict=True)) | {key: None if missing else row}
            for *label, row, missing in zip(*labels, rows.tolist(), is_missing, strict=True)
        ]
    return {
        "units": values.attrs.get("units"),
        **({} if levels is None else {"levels": list(levels)}),
        "items": items,
        "total": total,
        "next_offset": end if end < total else None,
    }
