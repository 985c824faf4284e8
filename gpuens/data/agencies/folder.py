"""The folder that `fetch` keeps: its tables, what was asked for, and the job."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Final, Literal

import filelock
import pandas as pd
from pydantic import BaseModel, ValidationError

from gpuens.data.files import check_confined, explain_write_error
from gpuens.data.tables.cells import escape_formula
from gpuens.errors import InputError, RunError, describe_error

FORMAT_VERSION: Final = 2  # 1 had no `not_fetched`, and counted an ID as downloaded whatever came
STATE_FILE, JOB_FILE = "fetch.json", "job.toml"
SITES, STATIONS = "sites.csv", "stations.csv"
SNOW, FLOW = "station_daily.parquet", "daily_flow.parquet"
VOLUMES, FORECASTS = "monthly_volume.csv", "nrcs_forecasts.csv"
# What an unfinished fetch has: downloads, then new files being written, then whole new files.
WORK = Path(".fetch")
LOCK, CACHE, STAGED, READY = (WORK / name for name in ("lock", "downloads", "staged", "ready"))


class State(BaseModel):
    """What a folder was asked to hold and how far it has been fetched, kept in fetch.json."""

    format_version: Literal[1, 2] = FORMAT_VERSION
    sites: list[str] = []
    states: list[str] = []
    since: int = 1981
    season: tuple[int, int] = (4, 7)
    skip: list[str] = []
    through: dict[str, dict[str, date]] = {}  # by file and ID: the day of its last whole download
    not_fetched: dict[str, dict[str, str]] = {}  # by file and ID: why the last fetch lacks it
    job_sha256: str = ""  # as it was written, so that the user's changes are known and kept


@dataclass(frozen=True)
class Download:
    """The rows that one request gave for a file's `ids`, from the day `first` on."""

    file: str
    ids: list[str]
    first: date
    rows: pd.DataFrame  # the ID, `date`, and values
    reasons: Mapping[str, str] = field(default_factory=dict)  # by ID: why values are lacking


def read_state(folder: Path) -> State:
    """Read a folder's state. A folder that has none must be new or empty."""
    for path in (folder, *folder.glob("*"), *(folder / WORK).rglob("*")):
        check_confined(path)
    for path in (folder / READY / STATE_FILE, folder / STATE_FILE):
        if path.is_file():
            return _parse_state(path)
    if folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
        raise InputError(f"{folder} already holds other files. Name a new or empty folder.")
    return State()


def _parse_state(path: Path) -> State:
    try:
        return State.model_validate_json(path.read_bytes())
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(f"{path} is damaged, or from a later gpuens ({cause}).") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other fetches out of a folder, and first finish the renames of one that was killed.

    The system frees the lock of a process that dies. A new folder that stays empty is removed.
    """
    is_new, lock = not folder.exists(), filelock.FileLock(folder / LOCK, blocking=False)
    try:
        (folder / WORK).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another fetch is writing to {folder}. Wait for it, or stop it."
        ) from None
    except OSError as error:
        raise explain_write_error(folder, error) from error
    try:
        shutil.rmtree(folder / STAGED, ignore_errors=True)
        swap_in(folder)
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()  # while it is held, or it might be the next fetch's
        lock.release()
        with suppress(OSError):
            (folder / WORK).rmdir()
            if is_new:
                folder.rmdir()


def read_stored(path: Path) -> pd.DataFrame:
    """Read a table that an earlier fetch wrote, or return an empty one."""
    if not path.exists():
        return pd.DataFrame()
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path)
        table = pd.read_csv(path, dtype={"site_id": str})
        return table.assign(date=pd.to_datetime(table["date"], format="%Y-%m-%d"))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is not as fetch wrote it ({describe_error(error)[:200]}). Remove it, and "
            "rerun."
        ) from None


def merge_downloads(stored: pd.DataFrame, downloads: list[Download]) -> pd.DataFrame:
    """Replace the stored rows of each download's IDs, from its first day on.

    So revised values come in, and withdrawn ones go. An ID for which nothing at all came keeps its
    stored rows, since the agency may be at fault.
    """
    nonempty = [download for download in downloads if len(download.rows)]
    if len(stored):
        ids, first_day = stored.iloc[:, 0], dict[str, pd.Timestamp]()
        for download in downloads:
            first_day |= dict.fromkeys(download.ids, pd.Timestamp(download.first))
        answered = {id for download in nonempty for id in download.rows.iloc[:, 0].unique()}
        is_covered = stored["date"] >= pd.to_datetime(ids.map(first_day))
        stored = stored[~(is_covered & ids.isin(answered))]
    parts = [rows for rows in (stored, *(download.rows for download in nonempty)) if len(rows)]
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts).astype({"date": "datetime64[ms]"})
    keys = [name for name in table.columns if name.endswith(("_id", "date", "_percent"))]
    # The order of the columns must not depend on which download came first.
    table = table[sorted(table.columns, key=lambda name: name.startswith("precip"))]
    return table.drop_duplicates(keys, keep="last").sort_values(keys, ignore_index=True)


def job_text(title: str, files: Mapping[str, Sized], season: tuple[int, int]) -> str:
    """Write the TOML of a job that uses the fetched `files`.

    If there are several sites they are also its region, so that each learns from the others.
    """
    roles = {"sites": SITES, "monthly": VOLUMES, "daily_flow": FLOW}
    flows = [f'{role} = "{name}"' for role, name in roles.items() if name in files]
    lines = [f'title = "{title}"', "\n[data]", *flows]
    if SNOW in files:
        lines += [f'stations = "{STATIONS}"', f'station_daily = "{SNOW}"']
    if len(files[SITES]) > 1:
        lines += ["\n[region]", *flows]
    lines += [
        "\n[hindcast]",
        'issues = ["01-01", "02-01", "03-01", "04-01"]',
        f"season = {list(season)}",
    ]
    if "oni.txt" in files:
        lines += ["\n# [climate.oni]", '# file = "oni.txt"']
    return "\n".join(lines) + "\n"


def stage_files(
    folder: Path, files: dict[str, pd.DataFrame | bytes], job: str, state: State
) -> None:
    """Write the files, the state, and the job unless the user has edited it, for `swap_in`.

    They count as ready only once all are on the disk. Until then the folder is as it was.
    """
    if not _is_job_edited(folder, state):
        files = files | {JOB_FILE: job.encode()}
        state.job_sha256 = hashlib.sha256(job.encode()).hexdigest()
    state.through = {file: dict(sorted(ids.items())) for file, ids in sorted(state.through.items())}
    files = files | {STATE_FILE: state.model_dump_json(indent=1).encode()}
    try:
        (folder / STAGED).mkdir(parents=True)
        for name, content in files.items():
            _write_file(folder / STAGED / name, content)
        (folder / STAGED).rename(folder / READY)
    except OSError as error:
        raise explain_write_error(folder, error) from error
    finally:
        shutil.rmtree(folder / STAGED, ignore_errors=True)


def swap_in(folder: Path) -> None:
    """Rename any ready files into the folder, and drop the downloads that they were made from.

    Records go before the lists and the job that refer to them, so that the job runs between any
    two renames. If the process is killed, the next fetch renames the rest.
    """
    if not (ready := folder / READY).is_dir():
        return
    last = {STATIONS: 1, SITES: 2, JOB_FILE: 3, STATE_FILE: 4}
    before = _parse_state(folder / STATE_FILE) if (folder / STATE_FILE).is_file() else State()
    try:
        for path in sorted(ready.iterdir(), key=lambda path: last.get(path.name, 0)):
            if path.name != JOB_FILE or not _is_job_edited(folder, before):
                path.replace(folder / path.name)
        shutil.rmtree(folder / CACHE, ignore_errors=True)
        shutil.rmtree(ready)
    except OSError as error:
        raise RunError(
            f"{folder}: not all the new files could be moved in ({describe_error(error)}). Put "
            "that right, and fetch again to move the rest."
        ) from error


def _is_job_edited(folder: Path, state: State) -> bool:
    job = folder / JOB_FILE
    return job.exists() and hashlib.sha256(job.read_bytes()).hexdigest() != state.job_sha256


def _write_file(path: Path, content: pd.DataFrame | bytes) -> None:
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif path.suffix == ".parquet":
        content.to_parquet(path, index=False)
    else:
        names = {"name": content["name"].map(escape_formula)} if "name" in content else {}
        content.assign(**names).to_csv(path, index=False)
    with path.open("r+b") as file:
        os.fsync(file.fileno())
