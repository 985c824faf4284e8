"""`gpuens.fetch`: check a request, and bring a folder's files up to it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.agencies import cdec, gaps, noaa, nrcs
from gpuens.data.agencies.cache import DownloadCache
from gpuens.data.agencies.downloads import OPTIONAL_SOURCES, download_records, skip_advice
from gpuens.data.agencies.folder import (
    FLOW,
    FORECASTS,
    FORMAT_VERSION,
    JOB_FILE,
    SITES,
    SNOW,
    STATIONS,
    VOLUMES,
    Download,
    State,
    job_text,
    locked,
    merge_downloads,
    read_state,
    read_stored,
    stage_files,
    swap_in,
)
from gpuens.data.agencies.places import find_sites, find_stations
from gpuens.data.agencies.web import Web
from gpuens.data.calendar import (
    DAYS,
    first_of_month,
    month_position,
    monthly_sums,
    water_year,
    year_and_day,
)
from gpuens.data.units import CFS_DAY_IN_KAF
from gpuens.errors import InputError, RunError, format_count, format_list, suggestion

WEST = ("AZ", "CA", "CO", "ID", "MT", "NM", "NV", "OR", "UT", "WA", "WY")
STATES = (*WEST, "AK", "NE", "SD", "TX")
SITE_PATTERN = re.compile(r"[0-9A-Za-z_]+(:[A-Z]{2}:[A-Z]+)?")
FIRST_YEAR = 1880


def fetch(
    folder: str | PathLike[str],
    *,
    sites: str | Iterable[str] = (),
    states: str | Iterable[str] = (),
    since: int | None = None,
    season: tuple[int, int] | None = None,
    skip: Iterable[str] | None = None,
    refresh: bool = False,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Download the agencies' records into a folder, with a job that is ready to run.

    Adjusted volumes, SNOTEL records and official forecasts come from the NRCS, gauged flow from
    the USGS, California's snow sensors from CDEC, and climate indices from NOAA. The snow
    stations are those that `blend` would use, and several sites are also their job's `[region]`.

    The folder remembers the arguments. A later call adds any new sites, and downloads again from
    the start of the water year before that of the last download, to take in revised values.

    Requests that fail are retried, and more slowly if an agency refuses them. If a download still
    fails, or the process is killed, the folder's files stay as they were. The finished downloads
    are kept for a week, and the same call resumes from them.

    Where a reply has an error or nothing for a site or station, or a climate index fails, the
    fetch warns and goes on. Any earlier values are kept, and the next call asks for them again.

    Parameters
    ----------
    folder : str or path
        A new or empty folder, or one that `fetch` has written.
    sites : str or iterable of str, optional
        USGS gauge numbers such as "09361500", or NRCS triplets such as "09361500:CO:USGS".
    states : str or iterable of str, optional
        States whose NRCS forecast points are all taken: "AZ", "CA", "CO", "ID", "MT", "NM", "NV",
        "OR", "UT", "WA" and "WY", or "west" for these eleven; also "AK", "NE", "SD" and "TX".
        A new folder needs at least one site or state.
    since : int, optional
        The first water year, from 1880 to the present one. By default the folder's, which at
        first is 1981.
    season : tuple of (int, int), optional
        The first and last calendar month of the season, within one water year, for the job and
        the official forecasts. By default the folder's, which at first is (4, 7).
    skip : iterable of str, optional
        Sources to leave out, among "cdec", "usgs", "noaa" and "forecasts". By default the
        folder's, which at first is none.
    refresh : bool, default False
        Download every year from `since` again.
    dry_run : bool, default False
        Only check the arguments and the folder. Nothing is requested or written.
    progress : callable, optional
        Called as `progress(done, total)` each time a request for records finishes.

    Returns
    -------
    xarray.Dataset
        On the dimension `file`, for each table in the folder: its number of `rows`, its number
        of `places` (sites or stations), and its `first` and `last` date as text, empty for a
        table without dates. The attribute `job` is the path of the job file, and `notes` is
        text that says what was not fetched. After a dry run the Dataset is empty.

    Raises
    ------
    InputError
        If an argument is not allowed, a site is unknown, the sites have no volumes, the
        folder holds other files, or another fetch is writing to it.
    RunError
        If an agency still fails after the retries, or writing fails partway.

    Notes
    -----
    For a gauge that the NRCS lacks, monthly volumes are summed from gauged flow, with a warning:
    below a dam or a diversion that is not natural flow.

    This function has been tested against local imitations of the agencies' services, and has not
    run against the live ones.

    Examples
    --------
    Check a request for the Animas River at Durango, without using the network:

    >>> import gpuens
    >>> fetched = gpuens.fetch("animas", sites="09361500", since=1991, dry_run=True)
    >>> dict(fetched.sizes)
    {}

    Without `dry_run`, the same call fills the folder `animas`, and
    `gpuens.hindcast(fetched.attrs["job"])` then runs the job that it wrote.
    """
    folder = Path(folder)
    sites, states = _site_ids(sites), _state_codes(states)
    skip = None if skip is None else _as_list(skip)

    def requested(before: State) -> State:
        state = before.model_copy(deep=True)
        state.sites = sorted({*before.sites, *sites})
        state.states = sorted({*before.states, *states})
        state.since = before.since if since is None else since
        state.season = season or before.season
        state.skip = before.skip if skip is None else skip
        return state

    _check_request(requested(read_state(folder)))
    if dry_run:
        return xr.Dataset()
    with locked(folder):
        before = read_state(folder)  # again, since another fetch may just have finished
        files, notes = _update_folder(folder, before, requested(before), refresh, progress)
    return _summary(files).assign_attrs(job=str(folder / JOB_FILE), notes="\n".join(notes))


def _update_folder(
    folder: Path,
    before: State,
    state: State,
    refresh: bool,
    progress: Callable[[int, int], None] | None,
) -> tuple[dict[str, pd.DataFrame | bytes], list[str]]:
    """Take a folder from the state `before` to `state`. Return its new files, and notes on them."""
    if refresh or state.since < before.since or state.season != before.season:
        state.through = {}
    stored = {name: read_stored(folder / name) for name in (SNOW, FLOW, VOLUMES, FORECASTS)}
    state.through = {name: ids for name, ids in state.through.items() if len(stored[name])}
    gaps.forget_unrecorded_gaps(state, stored)
    state.format_version, state.not_fetched = FORMAT_VERSION, {}
    if state.season != before.season:
        stored[FORECASTS] = pd.DataFrame()
    cache = DownloadCache(folder, date.today(), state.since, state.season, refresh, before.through)
    try:
        files, notes = _download_files(folder, before, state, stored, cache, progress)
        if FORECASTS not in files and (folder / FORECASTS).exists():
            # Leave only the header, or another season's forecasts would pass for this one's.
            files[FORECASTS] = (folder / FORECASTS).read_bytes().partition(b"\n")[0] + b"\n"
        title = format_list([*state.sites, *state.states], 4)
        stage_files(folder, files, job_text(title, files, state.season), state)
    except (RunError, OSError) as error:
        kept = f", with the {format_count(len(cache), 'download')} kept so far" if cache else ""
        raise RunError(
            f"{error} The folder {folder} is as it was. Run the same command to resume{kept}."
            f"{skip_advice(error, state)}"
        ) from error
    swap_in(folder)
    return files, notes


def _as_list(words: str | Iterable[str]) -> list[str]:
    return [str(word).strip() for word in ([words] if isinstance(words, str) else words)]


def _site_ids(sites: str | Iterable[str]) -> list[str]:
    return [site.upper().removeprefix("USGS-") for site in _as_list(sites)]


def _state_codes(states: str | Iterable[str]) -> list[str]:
    names = [name.upper() for name in _as_list(states)]
    return [code for name in names for code in (WEST if name == "WEST" else [name])]


def _check_request(state: State) -> None:
    if invalid := [site for site in state.sites if not SITE_PATTERN.fullmatch(site)]:
        raise InputError(
            f"'{invalid[0]}' is not a gauge number, or a triplet such as 09361500:CO:USGS."
        )
    for kind, words, choices in (
        ("state", state.states, (*STATES, "west")),
        ("source", state.skip, OPTIONAL_SOURCES),
    ):
        if invalid := [word for word in words if word not in choices]:
            raise InputError(
                f"There is no {kind} '{invalid[0]}' here. {suggestion(invalid[0], choices)}"
            )
    if not (state.sites or state.states):
        raise InputError("Say what to fetch: --site 09361500, --state CO or --state west.")
    this_year = water_year(date.today())
    if not FIRST_YEAR <= state.since <= this_year:
        raise InputError(f"The first water year must be from {FIRST_YEAR} to {this_year}.")
    if not set(state.season) <= set(range(1, 13)) or np.diff(month_position(state.season))[0] < 0:
        raise InputError("A season is its first and last month, within one water year, as 4-7.")


def _download_files(
    folder: Path,
    before: State,
    state: State,
    stored: dict[str, pd.DataFrame],
    cache: DownloadCache,
    progress: Callable[[int, int], None] | None,
) -> tuple[dict[str, pd.DataFrame | bytes], list[str]]:
    """Return each file's new content and lines of notes, and record in `state` what came."""
    with closing(Web()) as web:
        sites = find_sites(web, folder, state)
        stations = find_stations(web, folder, state, sites)
        indices = {} if "noaa" in state.skip else _download_indices(web, folder, state)
        older, downloads = download_records(web, state, sites, stations, cache, progress)
    tables = dict(stored)

    def merge(group: list[Download]) -> None:
        for name, rows in tables.items():
            tables[name] = merge_downloads(rows, [d for d in group if d.file == name])

    if older:
        merge(older)
    merge(gaps.record_downloads(state, before, downloads, tables, cache.today))
    gauged = sites["site_id"][sites["volumes"] == "gauged"]
    if len(gauged) and len(tables[FLOW]):
        months = _gauged_volumes(tables[FLOW][tables[FLOW]["site_id"].isin(gauged)])
        tables[VOLUMES] = merge_downloads(
            tables[VOLUMES], [Download(VOLUMES, list(gauged), date(FIRST_YEAR, 1, 1), months)]
        )
    if tables[VOLUMES].empty:
        message = (
            f"There are no volumes since {state.since} for {format_list(sites['site_id'], 4)}."
        )
        errors = [why for d in downloads if d.file == VOLUMES for why in d.reasons.values()]
        raise RunError(f"{message} {errors[0]}") if errors else InputError(message)
    tables = {SITES: sites, STATIONS: stations} | tables
    return {
        **{name: table for name, table in tables.items() if len(table)},
        **{file: index.content for file, index in indices.items() if index.content},
    }, _notes(state, stations, indices)


def _download_indices(web: Web, folder: Path, state: State) -> dict[str, noaa.Index]:
    """Download the climate indices, by file, and record those that fail."""
    files = {f"{name}.txt": name for name in noaa.INDICES}
    requests = [partial(noaa.index, web, name, folder / file) for file, name in files.items()]
    indices = dict(zip(files, web.run(requests), strict=True))
    for file, index in indices.items():
        if index.fault:
            what = f"the months after {index.last_month}" if index.content else "the index"
            gaps.record_gap(
                state, file, what, f"{index.fault} Only a job that uses it is affected."
            )
    return indices


def _notes(state: State, stations: pd.DataFrame, indices: dict[str, noaa.Index]) -> list[str]:
    """List what someone who uses the files should know of them."""
    return [
        *gaps.describe_gaps(state),
        *([f"Left out by --skip: {format_list(state.skip)}."] if state.skip else []),
        *(f"{file} is from {index.version}." for file, index in indices.items() if index.version),
        *([cdec.TIMING] if (stations["network"] == "CDEC").any() else []),
    ]


def _gauged_volumes(flow: pd.DataFrame) -> pd.DataFrame:
    """Sum rows of daily flow to rows of monthly volume, by the rule that a job's files follow."""
    if flow.empty:
        return pd.DataFrame()
    site, site_ids = pd.factorize(flow["site_id"])
    row_years, day = year_and_day(flow["date"].to_numpy().astype("datetime64[D]"))
    years, year = np.unique(row_years, return_inverse=True)
    cfs = np.full((DAYS, len(site_ids), len(years)), np.nan)
    cfs[day, site, year] = flow["flow_cfs"]
    kaf = (monthly_sums(cfs, years) * CFS_DAY_IN_KAF).round(nrcs.DECIMALS)
    month, site, year = np.nonzero(~np.isnan(kaf))
    return pd.DataFrame(
        {
            "site_id": site_ids[site],
            "date": first_of_month(years[year], month),
            "volume_kaf": kaf[month, site, year],
        }
    )


def _summary(files: dict[str, pd.DataFrame | bytes]) -> xr.Dataset:
    rows = {
        name: {
            "rows": len(table),
            "places": table.iloc[:, 0].nunique(),
            "first": f"{table['date'].min():%Y-%m-%d}" if "date" in table else "",
            "last": f"{table['date'].max():%Y-%m-%d}" if "date" in table else "",
        }
        for name, table in files.items()
        if not isinstance(table, bytes)
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("file").to_xarray()
