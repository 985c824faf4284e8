"""Whole commands on the real records, in turn with their limits and with another installation."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path

from benchmarks.common.figures import Figure
from benchmarks.common.jobs import archive_size, real_files, real_job
from benchmarks.common.measuring import Run, one_core, plain_write_seconds, run_command, run_program

BARE_SCRIPT = Path(__file__).with_name("bare_script.py")
REPEATS = 3


@dataclass(frozen=True)
class Row:
    """A command. It runs a real job, or else it reads the archive that another row makes."""

    command: str
    options: tuple[str, ...] = ()
    job: str = "westwide"
    reads: str | None = None
    has_limits: bool = False  # the bare script and a plain write are timed beside it


# A row that reads an archive follows the one that makes it, so that one archive is kept at a time.
ROWS = {
    "hindcast": Row("hindcast", has_limits=True),
    "verify": Row("verify", reads="hindcast"),
    "report": Row("report", reads="hindcast"),
    "hindcast_verify": Row("hindcast", ("--verify",)),
    "members": Row("hindcast", ("--members", "10000"), has_limits=True),
    "drop10": Row("hindcast", ("--validation", "drop10"), has_limits=True),
    "verify_drop10": Row("verify", reads="drop10"),
    "zscore": Row("hindcast", ("--method", "zscore")),
    "pcr": Row("hindcast", ("--method", "pcr")),
    "guidance": Row("guidance", ("--year", "2023", "--issue", "04-01")),
    **{
        job: Row("hindcast", job=job)
        for job in ("american_fork", "rodeo", "rodeo_contest", "westwide_full")
    },
}


class Installation:
    """One gpuens, with a folder for what it writes. It reads only archives of its own making."""

    def __init__(self, run: Callable[..., Run], folder: Path) -> None:
        self.run, self.folder, self.archive = run, folder, folder / "archive.zarr"
        self.last_made: Row | None = None

    def time(self, row: Row) -> Run:
        """Run a row's command, after deleting every earlier output that it does not need."""
        if row.reads:
            if self.last_made != ROWS[row.reads]:
                self.time(ROWS[row.reads])
            arguments = [self.archive]
            if row.command == "report":
                (page := self.folder / "report.html").unlink(missing_ok=True)
                arguments += [Path("-o"), page]
            return self.run(row.command, *arguments, *row.options)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        os.sync()
        self.last_made = row
        output = self.archive if row.command == "hindcast" else self.folder / row.command
        return self.run(row.command, real_job(row.job), "-o", output, *row.options)


def _run_other(program: Path, *arguments: object) -> Run:
    """Run another installation's command, which PYTHONPATH could turn to this one's code."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return run_program([program, *arguments], environment)


def _limits(row: Row, archive: Path, scratch: Path) -> dict[str, float]:
    """Time the bare script and a plain write, for as much as an archive holds."""
    members, size = archive_size(archive)
    snow, output = real_files(row.job)["station_daily"], scratch / "bare_script"
    with one_core():
        script = run_program([sys.executable, BARE_SCRIPT, snow, output, members])
    output.unlink()
    return {"the bare script": script.seconds, "a plain write": plain_write_seconds(scratch, size)}


def _measure_row(
    name: str, sides: list[Installation], repeats: int, scratch: Path
) -> Iterator[Figure]:
    """Take the sides and the limits in turn, and report the shortest time of each."""
    row, rounds, limits = ROWS[name], [], []
    for _ in range(repeats):
        rounds.append([side.time(row) for side in sides])
        limits.append(_limits(row, sides[0].archive, scratch) if row.has_limits else {})
    ours, *others = (min(runs, key=attrgetter("seconds")) for runs in zip(*rounds, strict=True))
    yield Figure(name, ours.seconds, "s")
    yield Figure(f"{name}, peak memory", ours.client_megabytes, "MB", at_most=1000)
    if ours.worker_megabytes:
        yield Figure(f"{name}, peak memory of a child process", ours.worker_megabytes, "MB")
    for limit in limits[0]:
        seconds = min(times[limit] for times in limits)
        yield Figure(f"{name}, {limit}", seconds, "s")
        yield Figure(f"{name}, as a multiple of {limit}", ours.seconds / seconds, "×")
    for other in others:
        yield Figure(f"{name}, the other installation", other.seconds, "s")
        yield Figure(f"{name}, against the other installation", other.seconds / ours.seconds, "×")


def measure(
    scratch: Path,
    rows: Sequence[str] = tuple(ROWS),
    repeats: int = REPEATS,
    against: Path | None = None,
) -> Iterator[Figure]:
    sides = [Installation(run_command, scratch / "ours")]
    if against:
        sides.append(Installation(partial(_run_other, against), scratch / "other"))
    for name in ROWS:
        if name in rows:
            yield from _measure_row(name, sides, repeats, scratch)
    for side in sides:
        shutil.rmtree(side.folder)
