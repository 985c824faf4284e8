"""Read finished jobs for many readers at once, without making the same answer twice."""

import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import xarray as xr
from anyio import CapacityLimiter, to_thread

import gpuens
from gpuens.data.files import atomic_write
from gpuens.service.bodies import Job
from gpuens.service.refusals import RefusedError
from gpuens.service.root import Root

OPEN_ARCHIVES = 32
CACHE_SECONDS = 3600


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
