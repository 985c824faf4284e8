"""A large synthetic job: more workers, sites and members, and where its time goes."""

from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import Run, run_hindcast

ROUNDS = 2
MAX_MEGABYTES = 1024


def measure(scratch: Path) -> Iterator[Figure]:
    large, small = synthetic_job(scratch, 2000), synthetic_job(scratch, 200)
    archive = scratch / "scaling.zarr"

    def run(job: Path, workers: int, members: int = 1000) -> Run:
        options = "--backend", "cpu", "--workers", workers, "--members", members
        return run_hindcast(job, archive, *options)

    base, more_members = run(small, 2), run(small, 2, 10_000)
    # Taken in turn, so that a slow spell of the machine does not fall on one side alone.
    rounds = [(run(large, 2), run(large, 1)) for _ in range(ROUNDS)]
    two_workers, one_worker = (
        min(runs, key=attrgetter("seconds")) for runs in zip(*rounds, strict=True)
    )
    gain = one_worker.seconds / two_workers.seconds
    yield Figure("2,000 sites, 2 workers", two_workers.seconds, "s")
    yield Figure("2,000 sites, 2 workers against 1", gain, "×", at_least=1.8)
    yield Figure("200 sites, 2 workers", base.seconds, "s")
    yield Figure("200 sites, memory", base.client_megabytes, "MB", at_most=MAX_MEGABYTES)
    for name, larger in (("sites", two_workers), ("members", more_members)):
        yield Figure(f"ten times the {name}, time", larger.seconds / base.seconds, "×", at_most=11)
        memory = larger.client_megabytes
        yield Figure(f"ten times the {name}, memory", memory, "MB", at_most=MAX_MEGABYTES)

    # The last run had one worker, whose waits for the disk overlap with its computing.
    shares = 100 * gpuens.status(archive)["seconds"].sum("task") / rounds[-1][1].seconds
    for stage, share in shares.to_series().items():
        yield Figure(f"2,000 sites, 1 worker, time to {stage}", share, "%")
