"""Scores as a table, CSV or JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.errors import InputError, format_list, suggestion
from gpuens.products.text.formats import aligned, as_csv, as_json, cell
from gpuens.verification.metrics import SCORES, VOLUME

MAIN = ("quantile_loss", "crps", "crpss", "rpss", "nse", "coverage")
SETS = {
    "main": MAIN,
    "harrison": (
        *("mae", "mse", "mae_skill", "nse", "r2", "percent_bias"),
        *("pod", "far", "frequency_bias", "threat_score", "hit_rate"),
    ),
    "calibration": (
        *("coverage", "nominal_coverage", "width", "relative_width", "brier", "brier_skill"),
        *("rank_histogram", "forecast_probability", "observed_frequency", "sharpness"),
    ),
    "all": tuple(SCORES),
}
REPEAT_PERCENTILES = (5, 25, 50, 75, 95)
MAX_COLUMNS = 8


def score_names(asked: Sequence[str]) -> list[str]:
    for name in asked:
        if name not in SETS and name not in SCORES:
            raise InputError(f"There is no score '{name}'. {suggestion(name, [*SETS, *SCORES])}")
    names = (score for name in asked for score in SETS.get(name, (name,)))
    return list(dict.fromkeys(["forecasts", *names]))


def _frame(scores: xr.Dataset, names: Sequence[str], extra: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each group that has forecasts."""
    dimensions = [*scores["forecasts"].dims, *extra]
    frame = scores[list(dict.fromkeys(["forecasts", *names]))].to_dataframe(dimensions)
    return frame.loc[frame["forecasts"] > 0, list(names)]


def _table(frame: pd.DataFrame) -> str:
    scores = [SCORES[name] for name in frame.columns]
    places = [3 if score.unit == "1" else 2 for score in scores]
    labels = frame.index.to_frame().astype(str).to_numpy().tolist()
    rows = [[*map(str, frame.index.names), *(score.heading for score in scores)]]
    for label, values in zip(labels, frame.itertuples(index=False), strict=True):
        rows.append([*label, *map(cell, values, places)])
    return aligned(rows, frame.index.nlevels)


def _repeats_table(scores: xr.Dataset, names: Sequence[str]) -> str:
    overall = scores["by_repeat"].isel(dict.fromkeys(scores["forecasts"].dims, -1))
    each = pd.DataFrame(overall.sel(score=list(names)).to_numpy().T, columns=list(names))
    spread = each.quantile(np.divide(REPEAT_PERCENTILES, 100))
    spread.index = pd.Index([f"{p}%" for p in REPEAT_PERCENTILES], name="percentile")
    return f"Over the {scores.sizes['repeat']} repeats:\n{_table(spread)}"


def scores_as_table(scores: xr.Dataset, names: Sequence[str] = ("forecasts", *MAIN)) -> str:
    scores = scores.assign_coords(
        bin=[f"{b - 0.05:.1f}-{b + 0.05:.1f}" for b in scores["bin"].values]
    )
    plain = [name for name in names if scores[name].ndim == scores["forecasts"].ndim]
    tables = []
    for first in range(0, len(plain), MAX_COLUMNS):
        shown = plain[first : first + MAX_COLUMNS]
        tables.append(_table(_frame(scores, shown)))
        if "by_repeat" in scores and (shown := [name for name in shown if name != "forecasts"]):
            tables.append(_repeats_table(scores, shown))
    for extra in ("category", "bin"):
        if shown := [name for name in names if extra in scores[name].dims]:
            tables.append(_table(_frame(scores, shown, [extra])))
    return f"{scores.attrs['title']}\n" + "\n\n".join(tables) + "\n" + _notes(scores, names)


def _notes(scores: xr.Dataset, names: Sequence[str]) -> str:
    notes = []
    if volumes := [SCORES[name].heading for name in names if SCORES[name].unit == VOLUME]:
        notes.append(f"Unit of {format_list(volumes)}: {scores.attrs['units']}. Lower is better.")
    if {"crpss", "rpss", "nse"} & set(names):
        notes.append("Skill scores and NSE: 0 is climatology, 1 is perfect.")
    nominal = scores["nominal_coverage"].to_numpy().flat[-1]
    if "coverage" in names and nominal == nominal:
        notes.append(f"Coverage should be {nominal:.2g}.")
    if {"brier", "brier_skill", "forecast_probability", "observed_frequency"} & set(names):
        notes.append(f"The event is a {scores.attrs['event']}.")
    notes.append(f"Scored at {format_list(scores.attrs['levels'])}. {scores.attrs['convention']}")
    return "\n".join(notes)


def scores_as_csv(scores: xr.Dataset, names: Sequence[str]) -> str:
    """A column for each score, and for each of its categories or bins."""
    columns: dict[str, xr.DataArray] = {}
    for name in names:
        values = scores[name]
        if values.ndim > scores["forecasts"].ndim:
            extra = values.dims[-1]
            labels = values[extra].values if extra == "category" else range(1, values.shape[-1] + 1)
            for index, label in enumerate(labels):
                columns[f"{name}_{label}"] = values.isel({extra: index}, drop=True)
        else:
            columns[name] = values
    table = xr.Dataset(columns)
    if "by_repeat" in scores:
        each = scores["by_repeat"].to_dataset("score")
        each = each[[name for name in names if name in each]]
        each = each.assign_coords(repeat=each["repeat"].astype(str))
        table = xr.concat([each, table.expand_dims(repeat=["all"])], "repeat", data_vars="all")
    frame = _frame(table, list(columns))
    levels = ", ".join(map(str, scores.attrs["levels"]))
    return as_csv(frame.assign(units=scores.attrs["units"], quantile_levels=levels))


def scores_as_json(scores: xr.Dataset, names: Sequence[str]) -> str:
    """The overall scores, then `by_issue`, `by_site` and so on, nested in the order asked for."""
    dimensions = scores["forecasts"].dims
    arrays = {name: scores[name].to_numpy() for name in dict.fromkeys([*names, "quantile_loss"])}
    repeats = {}
    if "by_repeat" in scores:
        each = scores["by_repeat"].transpose(..., "repeat").to_dataset("score")
        repeats = {name: each[name].to_numpy() for name in arrays if name in each}

    def group(chosen: dict[int, int]) -> dict[str, Any]:
        place = tuple(chosen.get(axis, -1) for axis in range(len(dimensions)))
        content = {name: values[place] for name, values in arrays.items()}
        if repeats:
            content["by_repeat"] = {name: values[place] for name, values in repeats.items()}
        for axis in range(max(chosen, default=-1) + 1, len(dimensions)):
            content[f"by_{dimensions[axis]}"] = {
                label: group(chosen | {axis: index})
                for index, label in enumerate(scores[dimensions[axis]].values.tolist()[:-1])
                if arrays["forecasts"][(*place[:axis], index, *place[axis + 1 :])]
            }
        return content

    axes = {"categories": scores["category"].to_numpy(), "bins": scores["bin"].to_numpy()}
    return as_json({**scores.attrs, **axes, **group({})})


def protocol_as_table(table: xr.Dataset) -> str:
    parts = [f"{table.attrs['title']}: the community protocol, median over sites, 2004-2023"]
    for name, heading, places in (("crpss", "CRPSS", 3), ("nrmse", "nRMSE %", 1)):
        rows = [[heading, *table["issue"].values]]
        rows += [
            [row["forecast"].item(), *(cell(v, places) for v in row.values)] for row in table[name]
        ]
        parts.append(aligned(rows) + "\n")
    parts.append(f"Cases of these forecasts: {format_list(table['forecasts'].values)}.")
    if departures := table.attrs["departures"]:
        parts.append(f"Not like for like: these forecasts have {'; '.join(departures)}.")
    return "\n".join([*parts, table.attrs["references"], table.attrs["convention"]])


def protocol_as_json(table: xr.Dataset) -> str:
    scores = {name: table[name].to_pandas().T.to_dict() for name in ("crpss", "nrmse")}
    return as_json({**table.attrs, "forecasts": table["forecasts"].to_series().to_dict(), **scores})


def protocol_as_csv(table: xr.Dataset) -> str:
    frame = table[["crpss", "nrmse"]].to_dataframe(["forecast", "issue"])
    ours = frame.index.get_level_values("forecast") == table["forecast"].values[0]
    return as_csv(frame.assign(departures=np.where(ours, "; ".join(table.attrs["departures"]), "")))


SCORE_STYLES = {"table": scores_as_table, "csv": scores_as_csv, "json": scores_as_json}
PROTOCOL_STYLES = {"table": protocol_as_table, "csv": protocol_as_csv, "json": protocol_as_json}
