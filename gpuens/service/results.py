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
from gpuens.archive.read import Labels, Years, quantile_method, select
from gpuens.data.calendar import issue_dates
from gpuens.data.files import atomic_write
from gpuens.errors import InputError, suggestion
from gpuens.products.data_notes import DataNotes, notes_by_site
from gpuens.service.root import Root
from gpuens.service.schemas import Job, Paged, RefusedError

OPEN_ARCHIVES = 32
CACHE_SECONDS = 3600
MAX_VALUES_PER_PAGE = 1_000_000


class Results:
    """Access to finished jobs' archives, and a cache on disk of what is computed from them.

    Each kind of slow work has its own limit on threads, so that the quick routes stay quick.
    """

    def __init__(self, root: Root) -> None:
        self.root = root
        self.slicing, self.scoring = CapacityLimiter(2), CapacityLimiter(2)
        self.exporting, self.reading_inputs = CapacityLimiter(1), CapacityLimiter(1)

    def archive(self, job: Job) -> xr.Dataset:
        """Open a finished job's archive, or refuse if it has none."""
        if job.archive is None:
            reason = "it keeps none" if job.state == "finished" else f"its state is {job.state}"
            raise RefusedError(409, f"Job {job.id} has no finished archive: {reason}.")
        return _open_archive(self.root.job(job.id).archive, job.ended)

    async def cached(
        self,
        jobs: Sequence[Job],
        query: object,
        suffix: str,
        write: Callable[[Path], object],
        limiter: CapacityLimiter,
    ) -> Path:
        """Return the file that answers a `query` about some jobs.

        If there is none yet, `write(path)` makes it, in a thread that waits its turn at `limiter`.
        """
        key = repr(([(job.id, job.ended) for job in jobs], query)).encode(errors="replace")
        path = self.root.scratch / "answers" / f"{hashlib.sha256(key).hexdigest()}{suffix}"

        def evict_and_write() -> None:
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
            await to_thread.run_sync(evict_and_write, limiter=limiter)
        return path


@lru_cache(OPEN_ARCHIVES)
def _open_archive(path: Path, ended: object) -> xr.Dataset:
    """Open a job's archive. `ended` is only a key of the cache, so a resumed job's is reopened."""
    archive = gpuens.open_archive(path)
    archive.encoding["source"] = f"Job {path.parent.name}"  # its name in messages
    return archive


def select_ensembles(
    archive: xr.Dataset, variable: str, sites: Labels, years: Years, issues: Labels
) -> xr.DataArray:
    """Select from a variable that has members. In traces, `sites` may be gauges or reservoirs."""
    names = [str(name) for name, values in archive.items() if values.dims[-1:] == ("member",)]
    if variable not in names:
        raise InputError(f"The archive has no variable '{variable}'. {suggestion(variable, names)}")
    values = archive[variable].reset_coords(drop=True)
    if values.dims[0] in ("gauge", "reservoir"):
        values = values.rename({values.dims[0]: "site"})
    elif sites and "site" not in values.dims:
        raise InputError(f"'{variable}' has no sites to choose from.")
    return select(values.to_dataset(), "The archive", sites, years, issues)[variable]


def page_of_forecasts(
    values: xr.DataArray, levels: Sequence[float] | None, limit: int, offset: int
) -> dict[str, Any]:
    """Make a page of the forecasts in `values` [..., member], in the form of `schemas.Forecasts`.

    Forecasts are numbered in row-major order. Each has its quantiles at `levels` or, if that is
    None, its members. The page is plain data, since validating a million numbers would be slow.
    """
    total, n_members = math.prod(values.shape[:-1]), values.shape[-1]
    limit = min(limit, max(1, MAX_VALUES_PER_PAGE // n_members))
    items = (
        _forecast_items(values, levels, offset, min(total, offset + limit))
        if offset < total
        else []
    )
    header: dict[str, Any] = {"units": values.attrs.get("units")}
    if levels is not None:
        header["levels"] = list(levels)
    return header | dict(Paged[Any].of(items, total, offset))


def with_data_notes(page: dict[str, Any], archive: xr.Dataset) -> dict[str, Any]:
    """Add any outages and quality flags to a page's forecasts of the archive's last year.

    A gauge, a reservoir or the whole basin has the outages of every site.
    """
    if "outages" not in archive.attrs:
        return page
    year, issues = int(archive["year"][-1]), archive["issue"].to_numpy().tolist()
    dates = dict(zip(issues, issue_dates(archive)[:, -1].astype(str).tolist(), strict=True))
    notes = notes_by_site(archive, year)
    of_all = DataNotes([outage for own in notes.values() for outage in own.outages])
    for item in page["items"]:
        if item["year"] == year:
            listed = notes.get(item.get("site"), of_all).on(dates[item["issue"]]).as_dict()
            item.update({name: found for name, found in listed.items() if found})
    return page | ({"data_end": end} if (end := archive.attrs.get("data_end")) else {})


def _forecast_items(
    values: xr.DataArray, levels: Sequence[float] | None, start: int, stop: int
) -> list[dict[str, Any]]:
    """Label the forecasts numbered from `start` up to `stop`. A missing one has None."""
    dimensions = values.dims[:-1]
    indices = np.unravel_index(np.arange(start, stop), values.shape[:-1])  # [dimension][forecast]
    # Read the smallest block that holds these forecasts, and then pick each out of it.
    block, within_block = zip(*(np.unique(i, return_inverse=True) for i in indices), strict=True)
    rows = values.variable[block].to_numpy()[within_block]  # [forecast, member]
    is_missing = np.isnan(rows).any(axis=-1)
    if levels is not None:
        method = quantile_method(values)
        rows = np.quantile(np.nan_to_num(rows), levels, -1, method=method).T  # [forecast, level]
    labels = {
        str(dimension): values[dimension].to_numpy()[index].tolist()
        for dimension, index in zip(dimensions, indices, strict=True)
    }
    key = "members" if levels is None else "quantiles"
    return [
        {dimension: column[n] for dimension, column in labels.items()}
        | {key: None if is_missing[n] else row}
        for n, row in enumerate(rows.tolist())
    ]
