"""The folder that `fetch` keeps: its tables, what was asked for, and the job."""

import hashlib
import logging
from collections.abc import Mapping, Sized
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import BaseModel, ValidationError

from gpuens.data.files import atomic_write, check_confined
from gpuens.data.tables.cells import escape_formula
from gpuens.errors import InputError, describe_error, format_list

STATE_FILE, JOB_FILE = "fetch.json", "job.toml"
SITES, STATIONS = "sites.csv", "stations.csv"
SNOW, FLOW = "station_daily.parquet", "daily_flow.parquet"
VOLUMES, FORECASTS = "monthly_volume.csv", "nrcs_forecasts.csv"

log = logging.getLogger(__name__)


class State(BaseModel):
    """What a folder was asked to hold and how far it has been fetched, kept in fetch.json."""

    format_version: Literal[1] = 1
    sites: list[str] = []
    states: list[str] = []
    since: int = 1981
    season: tuple[int, int] = (4, 7)
    skip: list[str] = []
    through: dict[str, dict[str, date]] = {}  # by file and ID: the day of its last download
    job_sha256: str = ""  # as it was written, so that the user's changes are known and kept


@dataclass(frozen=True)
class Download:
    """The rows that one request gave for a file's `ids`, from the day `first` on."""

    file: str
    ids: list[str]
    first: date
    rows: pd.DataFrame  # the ID, `date`, and values


def read_state(folder: Path) -> State:
    """Read a folder's state. A folder that has none must be new or empty."""
    for path in (folder, *folder.glob("*")):
        check_confined(path)
    if not (folder / STATE_FILE).is_file():
        if folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
            raise InputError(f"{folder} already holds other files. Name a new or empty folder.")
        return State()
    try:
        return State.model_validate_json((folder / STATE_FILE).read_bytes())
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(
            f"{folder / STATE_FILE} is damaged, or from a later gpuens ({cause})."
        ) from None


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
        if unanswered := sorted(set(ids[is_covered].unique()) - answered):
            log.warning(
                f"Nothing came for {format_list(unanswered, 5)}, so the earlier rows are kept."
            )
        stored = stored[~(is_covered & ids.isin(answered))]
    parts = [rows for rows in (stored, *(download.rows for download in nonempty)) if len(rows)]
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts).astype({"date": "datetime64[ms]"})
    keys = [name for name in table.columns if name.endswith(("_id", "date", "_percent"))]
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


def write_folder(
    folder: Path, files: dict[str, pd.DataFrame | bytes], job: str, state: State
) -> None:
    """Write the files, the state, and the job unless the user has edited it.

    Every file is written in full before any replaces its old version.
    """
    old = (folder / JOB_FILE).read_bytes() if (folder / JOB_FILE).exists() else None
    if old is None or hashlib.sha256(old).hexdigest() == state.job_sha256:
        files = files | {JOB_FILE: job.encode()}
        state.job_sha256 = hashlib.sha256(job.encode()).hexdigest()
    # The stack unwinds in reverse, so the state is the last file to be replaced.
    files = {STATE_FILE: state.model_dump_json(indent=1).encode()} | files
    with ExitStack() as replacements:
        for name, content in files.items():
            scratch = replacements.enter_context(atomic_write(folder / name))
            if isinstance(content, bytes):
                scratch.write_bytes(content)
            elif name.endswith(".parquet"):
                content.to_parquet(scratch, index=False)
            else:
                names = {"name": content["name"].map(escape_formula)} if "name" in content else {}
                content.assign(**names).to_csv(scratch, index=False)
