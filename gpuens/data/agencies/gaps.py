"""What a reply left out though its request succeeded, so that it is said and asked for again."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import pandas as pd

from gpuens.data.agencies.folder import SNOW, STATE_FILE, Download, State
from gpuens.data.calendar import water_year, year_and_day
from gpuens.errors import format_list

SNOW_QUANTITIES = {"swe_in": "snow water equivalent", "precip_accum_in": "precipitation"}
MAX_WARNINGS_PER_FILE = 6
RECENT_YEARS = 5

log = logging.getLogger(__name__)


def whole_ids(download: Download) -> list[str]:
    """List the IDs for which every quantity has a value."""
    return sorted(
        set(download.ids) - set(_absent_columns(download.file, download.ids, download.rows))
    )


def record_gap(state: State, file: str, what: str, why: str) -> None:
    """Note in the state, and warn, that part of a file other than an ID's records did not come."""
    _gaps_in(state, file)[what] = why
    log.warning(f"{file}: {what} did not come. {why}")


def record_downloads(
    state: State,
    before: State,
    downloads: Sequence[Download],
    stored: Mapping[str, pd.DataFrame],
    today: date,
) -> list[Download]:
    """Note in the state which IDs came whole, and warn of the others.

    Those keep their day in `state.through`, so the next fetch asks for the same days again. The
    downloads are returned with the stored values of any quantity that did not come.
    """
    absences = [_absent_columns(one.file, one.ids, one.rows) for one in downloads]
    # Narrowed once, since a table may have millions of rows.
    lacking = [id for absent in absences for id in absent]
    stored = {file: _rows_of(table, lacking) for file, table in stored.items()}
    completed = []
    gaps: dict[str, dict[str, tuple[str, str]]] = defaultdict(dict)
    for download, absent in zip(downloads, absences, strict=True):
        file, through = download.file, state.through.setdefault(download.file, {})
        if len(earlier := _rows_of(stored[file], list(absent))):
            earlier = earlier[earlier["date"] >= pd.Timestamp(download.first)]
        never_had = _absent_columns(file, list(absent), earlier)
        for id, columns in absent.items():
            # A station that closed before the first day has nothing to send.
            is_closed = id in through and set(columns) <= set(never_had.get(id, ()))
            if id in download.reasons or not is_closed:
                is_part = len(columns) < len(_columns(file, id))
                what = f"No {SNOW_QUANTITIES[columns[0]]}" if is_part else "Nothing"
                gaps[file][id] = what, download.reasons.get(id, "")
        through |= {id: today for id in download.ids if id not in absent}
        completed.append(_with_earlier_values(download, absent, earlier))
    for file, by_id in sorted(gaps.items()):
        known, news = before.not_fetched.get(file, {}), {}
        for id, (what, why) in sorted(by_id.items()):
            _gaps_in(state, file)[id] = reason = f"{what} came. {why}".strip()
            # Many points have no gauge, or no forecast of the season. One warning of that will do.
            if id in state.through[file] or known.get(id) != reason:
                news[id] = what, why
        _warn(file, news)
    return completed


def forget_unrecorded_gaps(state: State, stored: Mapping[str, pd.DataFrame]) -> None:
    """Have the records that release 0.1 may have left with a gap downloaded again, once.

    It marked an ID as downloaded whatever came. That left no values, or else lost whole water
    years before a later update. Records that ended, or began, long ago are taken as they are.
    """
    if state.format_version > 1:
        return
    for file, through in state.through.items():
        years_of = _years_with_values(stored[file])
        for id, last in list(through.items()):
            next_start = water_year(last) - 1
            recent = range(max(state.since, next_start - RECENT_YEARS), next_start + 1)
            for column in _columns(file, id):
                years = years_of.get((id, column), set())
                if not years or (max(years) >= recent.start and not years >= set(recent)):
                    through.pop(id, None)


def describe_gaps(state: State) -> list[str]:
    """List what the last fetch lacks, a line to a file, under a heading."""
    lines = [f"  {file}: {format_list(ids, 5)}" for file, ids in state.not_fetched.items()]
    return [f"Not fetched, for the reasons in {STATE_FILE}:", *lines] if lines else []


def _gaps_in(state: State, file: str) -> dict[str, str]:
    return state.not_fetched.setdefault(file, {})


def _columns(file: str, id: str) -> list[str]:
    """List the columns that a whole reply fills. Any row will do where that is just `date`."""
    is_snotel = file == SNOW and ":" in id
    return list(SNOW_QUANTITIES) if is_snotel else ["date"]


def _absent_columns(file: str, ids: Sequence[str], rows: pd.DataFrame) -> dict[str, list[str]]:
    """Map each ID that has no value at all in some of its columns to those columns."""
    has = {
        column: set(rows.iloc[:, 0][rows[column].notna()].unique())
        for column in ("date", *SNOW_QUANTITIES)
        if column in rows
    }
    absent = {id: [c for c in _columns(file, id) if id not in has.get(c, ())] for id in ids}
    return {id: columns for id, columns in absent.items() if columns}


def _rows_of(table: pd.DataFrame, ids: Sequence[str]) -> pd.DataFrame:
    return table[table.iloc[:, 0].isin(ids)] if len(table) and ids else table[:0]


def _with_earlier_values(
    download: Download, absent: Mapping[str, list[str]], earlier: pd.DataFrame
) -> Download:
    """Add a station's stored precipitation where only its snow came, or the other way round."""
    if download.file != SNOW or download.rows.empty or earlier.empty:
        return download
    keys, parts = ["station_id", "date"], [download.rows]
    for column in earlier.columns.intersection(list(SNOW_QUANTITIES)):
        ids = [id for id, columns in absent.items() if columns == [column]]
        parts.append(earlier.loc[earlier["station_id"].isin(ids), [*keys, column]].dropna())
    return replace(download, rows=pd.concat(parts).groupby(keys, as_index=False).first())


def _years_with_values(table: pd.DataFrame) -> dict[tuple[str, str], set[int]]:
    """Find the water years in which each ID has a value, by ID and column."""
    years = year_and_day(table["date"].to_numpy().astype("datetime64[D]"))[0]
    counts = table.groupby([table.iloc[:, 0], years], observed=True).count()
    found = defaultdict(set)
    for column in counts:
        for id, year in counts.index[counts[column] > 0]:
            found[id, str(column)].add(year)
    return found


def _warn(file: str, gaps: Mapping[str, tuple[str, str]]) -> None:
    """Warn once for each cause, the commonest first."""
    ids_of = defaultdict(list)
    for id, cause in sorted(gaps.items()):
        ids_of[cause].append(id)
    causes = sorted(ids_of, key=lambda cause: -len(ids_of[cause]))
    for what, why in causes[:MAX_WARNINGS_PER_FILE]:
        log.warning(
            f"{what} came for {format_list(ids_of[what, why], 5)} in {file}. "
            f"{why or 'The agency gave no reason.'} Any earlier values are kept, and the next "
            "fetch asks again."
        )
    if others := [id for cause in causes[MAX_WARNINGS_PER_FILE:] for id in ids_of[cause]]:
        log.warning(
            f"{file} also lacks values for {format_list(others, 5)}. {STATE_FILE} says why."
        )
