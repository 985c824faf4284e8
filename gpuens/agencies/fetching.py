"""`gpuens.fetch`."""

from collections.abc import Callable, Iterable
from datetime import date
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.agencies.downloading import FIRST_YEAR, download_files
from gpuens.agencies.folder import (
    FLOW,
    FORECASTS,
    JOB_FILE,
    SNOW,
    VOLUMES,
    State,
    job_text,
    read_state,
    read_stored,
    write_folder,
)
from gpuens.agencies.places import SITE, STATES, WEST
from gpuens.errors import InputError, RunError, format_list, suggestion
from gpuens.water_year import month_position

OPTIONAL = ("cdec", "usgs", "noaa", "forecasts")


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
    """Download records for `sites` and `states` into `folder`, with a job that is ready to run.

    A site is a USGS gauge number or an NRCS triplet. The state "west" is all eleven. Called again,
    it adds any new sites, and downloads anew from the start of the previous water year, or with
    `refresh` from the water year `since`. `skip` may name cdec, usgs, noaa and forecasts.
    If anything fails, the folder is left as it was. The result has each file's rows and dates.
    `dry_run` only checks the arguments and the folder.
    """
    folder = Path(folder)
    before = read_state(folder)
    state = _asked(before, sites, states, since, season, skip)
    if dry_run:
        return xr.Dataset()
    if refresh or state.since < before.since or state.season != before.season:
        state.through = {}
    stored = {name: read_stored(folder / name) for name in (SNOW, FLOW, VOLUMES, FORECASTS)}
    state.through = {name: ids for name, ids in state.through.items() if len(stored[name])}
    if state.season != before.season:
        stored[FORECASTS] = pd.DataFrame()
    try:
        files = download_files(state, stored, progress)
        title = format_list([*state.sites, *state.states], 4)
        write_folder(folder, files, job_text(title, files, state.season), state)
    except (RunError, OSError) as error:
        raise RunError(f"{error} {folder} is as it was.") from error
    return _summary(files).assign_attrs(job=str(folder / JOB_FILE))


def _asked(
    before: State,
    sites: str | Iterable[str],
    states: str | Iterable[str],
    since: int | None,
    season: tuple[int, int] | None,
    skip: Iterable[str] | None,
) -> State:
    def words(given: str | Iterable[str]) -> list[str]:
        return [str(word).strip() for word in ([given] if isinstance(given, str) else given)]

    state = before.model_copy(deep=True)
    state.sites = sorted({*before.sites, *(w.upper().removeprefix("USGS-") for w in words(sites))})
    codes = [code for w in words(states) for code in (WEST if w.lower() == "west" else [w.upper()])]
    state.states = sorted({*before.states, *codes})
    state.since, state.season = since or before.since, season or before.season
    state.skip = before.skip if skip is None else words(skip)
    if odd := [site for site in state.sites if not SITE.fullmatch(site)]:
        raise InputError(
            f"'{odd[0]}' is not a gauge number, or a triplet such as 09361500:CO:USGS."
        )
    for kind, given, choices in (
        ("state", state.states, (*STATES, "west")),
        ("source", state.skip, OPTIONAL),
    ):
        if odd := [word for word in given if word not in choices]:
            raise InputError(f"There is no {kind} '{odd[0]}' here. {suggestion(odd[0], choices)}")
    if not (state.sites or state.states):
        raise InputError("Say what to fetch: --site 09361500, --state CO or --state west.")
    if not FIRST_YEAR <= state.since <= date.today().year:
        raise InputError(f"The first water year must be from {FIRST_YEAR} to this one.")
    if not set(state.season) <= set(range(1, 13)) or np.diff(month_position(state.season))[0] < 0:
        raise InputError("A season is its first and last month, within one water year, as 4-7.")
    return state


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
