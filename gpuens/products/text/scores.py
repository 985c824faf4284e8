"""Scores as a table, CSV or JSON."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.errors import InputError, format_count, format_list, suggestion
from gpuens.products.text.formats import as_csv, as_json, format_number, format_share, text_table
from gpuens.verification.metrics import SCORES, VOLUME
from gpuens.verification.verify import NOTES

MAIN = ("quantile_loss", "crps", "crpss", "rpss", "nse", "coverage")
SETS = {
    "main": MAIN,
    "harrison": (
        *("mae", "mse", "mae_skill", "nse", "kge", "r2", "percent_bias", "pbias"),
        *("pod", "far", "frequency_bias", "threat_score", "hit_rate"),
    ),
    "calibration": (
        *("coverage", "nominal_coverage", "width", "relative_width", "brier", "brier_skill"),
        *("rank_histogram", "forecast_probability", "observed_frequency", "sharpness"),
    ),
    "all": tuple(SCORES),
}
OF_THE_EVENT = {"brier", "brier_skill", "forecast_probability", "observed_frequency", "sharpness"}
READINGS = {  # how to read some of the scores
    ("crpss", "rpss"): "Skill scores: 0 is climatology, 1 is perfect.",
    ("nse",): "NSE: 0 is the observed mean, 1 is perfect.",
    ("kge",): "KGE: -0.41 is the observed mean, 1 is perfect.",
    ("r2",): "R2 is 0 where the correlation is negative.",
    ("percent_bias",): "Mean % error (percent_bias) is a mean of ratios, which dry years dominate.",
    ("pbias",): "PBIAS is the total error over the total volume. Positive means too high.",
}
NOT_MADE = ("fallback_share", "missing")  # these go with any scores, whether asked for or not
REPEAT_PERCENTILES = (5, 25, 50, 75, 95)
MAX_COLUMNS = 8
MATCHED = ("matched_crpss", "matched_published_crpss", "matched_sites")


def score_names(requested: Sequence[str]) -> list[str]:
    """Expand the names of scores and of `SETS` into a list of scores, led by the count."""
    for name in requested:
        if name not in SETS and name not in SCORES:
            raise InputError(f"There is no score '{name}'. {suggestion(name, [*SETS, *SCORES])}")
    names = (score for name in requested for score in SETS.get(name, (name,)))
    return list(dict.fromkeys(["forecasts", *names]))


def _frame(scores: xr.Dataset, names: Sequence[str], extra: Sequence[str] = ()) -> pd.DataFrame:
    """Make a row for each group that has or lacks forecasts, and each label along `extra`."""
    dimensions = [*scores["forecasts"].dims, *extra]
    frame = scores[list(dict.fromkeys(["forecasts", "missing", *names]))].to_dataframe(dimensions)
    is_shown = (frame["forecasts"] > 0) | ((frame["missing"] > 0) & (not extra))
    return frame.loc[is_shown, list(names)]


def _table(frame: pd.DataFrame) -> str:
    """Lay out scores, to three decimals if they have no unit and two otherwise."""
    scores = [SCORES[name] for name in frame.columns]
    formats = [
        format_share
        if name == "fallback_share"
        else partial(format_number, decimals=3 if SCORES[name].unit == "1" else 2)
        for name in frame.columns
    ]
    labels = frame.index.to_frame().astype(str).to_numpy().tolist()
    header = [*map(str, frame.index.names), *(score.heading for score in scores)]
    rows = [
        [*label, *(write(value) for write, value in zip(formats, values, strict=True))]
        for label, values in zip(labels, frame.itertuples(index=False), strict=True)
    ]
    return text_table(header, rows, labels=frame.index.nlevels)


def _repeats_table(scores: xr.Dataset, names: Sequence[str]) -> str:
    """Show how the overall scores vary among the repeats of a drop-10% hindcast."""
    overall = scores["by_repeat"].isel(dict.fromkeys(scores["forecasts"].dims, -1))
    each = pd.DataFrame(overall.sel(score=list(names)).to_numpy().T, columns=list(names))
    spread = each.quantile(np.divide(REPEAT_PERCENTILES, 100))
    spread.index = pd.Index([f"{p}%" for p in REPEAT_PERCENTILES], name="percentile")
    return f"Over the {scores.sizes['repeat']} repeats:\n{_table(spread)}"


def scores_as_table(scores: xr.Dataset, names: Sequence[str] = ("forecasts", *MAIN)) -> str:
    """Show the scores by group. Those with categories or bins get tables of their own."""
    scores = scores.assign_coords(
        bin=[f"{b - 0.05:.1f}-{b + 0.05:.1f}" for b in scores["bin"].values]
    )
    plain = [name for name in names if scores[name].ndim == scores["forecasts"].ndim]
    unasked = [name for name in NOT_MADE if name not in names and (scores[name] > 0).any()]
    tables = []
    for first in range(0, len(plain), MAX_COLUMNS):
        shown = plain[first : first + MAX_COLUMNS]
        tables.append(_table(_frame(scores, shown if first else [*shown, *unasked])))
        shown = [name for name in shown if name not in ("forecasts", "missing")]
        if "by_repeat" in scores and shown:
            tables.append(_repeats_table(scores, shown))
    for extra in ("category", "bin"):
        if shown := [name for name in names if extra in scores[name].dims]:
            tables.append(_table(_frame(scores, shown, [extra])))
    return f"{scores.attrs['title']}\n" + "\n\n".join(tables) + "\n" + _notes(scores, names)


def _notes(scores: xr.Dataset, names: Sequence[str]) -> str:
    """Explain the units and the ideal values of the scores that are shown."""
    overall = scores.isel(dict.fromkeys(scores["forecasts"].dims, -1))
    notes = not_made_notes(overall)
    if 0 < overall["fallback_share"] < 1:
        notes[0] += f" Without them, CRPSS is {format_number(overall['method_crpss'].item())}."
    if volumes := [SCORES[name].heading for name in names if SCORES[name].unit == VOLUME]:
        notes.append(f"Unit of {format_list(volumes)}: {scores.attrs['units']}. Lower is better.")
    notes += [note for about, note in READINGS.items() if set(about) & set(names)]
    nominal = scores["nominal_coverage"].to_numpy().flat[-1]
    if "coverage" in names and not np.isnan(nominal):
        notes.append(f"Coverage should be {nominal:.2g}.")
    if OF_THE_EVENT & set(names):
        notes.append(f"The event is a {scores.attrs['event']}.")
    notes += input_notes(scores)
    notes.append(
        f"Quantiles scored: {format_list(scores.attrs['levels'])}. {scores.attrs['convention']}"
    )
    return "\n".join(notes)


def not_made_notes(scores: xr.Dataset) -> list[str]:
    """Say how many forecasts fell back and how many are missing, in groups that do not overlap."""
    forecasts, missing = int(scores["forecasts"].sum()), int(scores["missing"].sum())
    fallbacks = round(float((scores["fallback_share"] * scores["forecasts"]).sum()))
    notes = []
    if fallbacks == forecasts:
        notes.append(
            "Every forecast is a fallback to climatology, so the scores say nothing of the method."
        )
    elif fallbacks:
        notes.append(
            f"The scores include {format_count(fallbacks, 'fallback')} to climatology, "
            f"{format_share(fallbacks / forecasts)} of the forecasts."
        )
    if missing:
        notes.append(f"The scores leave out {format_count(missing, 'missing forecast')}.")
    return notes


def input_notes(result: xr.Dataset) -> list[str]:
    """Say which months were summed, and which forecasts had blanks, if any."""
    return [result.attrs[name] for name in NOTES if name in result.attrs]


def scores_as_csv(scores: xr.Dataset, names: Sequence[str]) -> str:
    """Write a column for each score, and for each of its categories or bins."""
    columns: dict[str, xr.DataArray] = {}
    names = [*(name for name in names if name not in NOT_MADE), *NOT_MADE]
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
        each["missing"] = xr.full_like(each["fallback_share"], np.nan)
        table = xr.concat([each, table.expand_dims(repeat=["all"])], "repeat", data_vars="all")
    frame = _frame(table, list(columns))
    levels = ", ".join(map(str, scores.attrs["levels"]))
    labelled = frame.drop(columns=list(NOT_MADE))
    labelled = labelled.assign(units=scores.attrs["units"], quantile_levels=levels)
    return as_csv(labelled.assign(**{name: frame[name] for name in NOT_MADE}))


def scores_as_json(scores: xr.Dataset, names: Sequence[str]) -> str:
    """Write the overall scores, then `by_issue`, `by_site` and so on, nested as in `by`."""
    dimensions = scores["forecasts"].dims
    arrays = {name: scores[name].to_numpy() for name in (*names, "quantile_loss", *NOT_MADE)}
    is_shown = (scores["forecasts"] + scores["missing"]).to_numpy() > 0
    repeats = {}
    if "by_repeat" in scores:
        each = scores["by_repeat"].transpose(..., "repeat").to_dataset("score")
        repeats = {name: each[name].to_numpy() for name in arrays if name in each}

    def group(chosen: dict[int, int]) -> dict[str, Any]:
        """Collect one group, by its index on each `chosen` axis. On the rest, -1 is "all"."""
        position = tuple(chosen.get(axis, -1) for axis in range(len(dimensions)))
        content = {name: values[position] for name, values in arrays.items()}
        if repeats:
            content["by_repeat"] = {name: values[position] for name, values in repeats.items()}
        for axis in range(max(chosen, default=-1) + 1, len(dimensions)):
            content[f"by_{dimensions[axis]}"] = {
                label: group(chosen | {axis: index})
                for index, label in enumerate(scores[dimensions[axis]].values.tolist()[:-1])
                if is_shown[(*position[:axis], index, *position[axis + 1 :])]
            }
        return content

    axes = {"categories": scores["category"].to_numpy(), "bins": scores["bin"].to_numpy()}
    return as_json({**scores.attrs, **axes, **group({})})


def protocol_as_table(table: xr.Dataset) -> str:
    """Show the community protocol's scores by issue date, beside the published ones."""
    parts = [f"{table.attrs['title']}: the community protocol, median over sites, 2004-2023"]
    for name, heading, decimals in (("crpss", "CRPSS", 3), ("nrmse", "nRMSE %", 1)):
        rows = [
            [row["forecast"].item(), *(format_number(v, decimals) for v in row.values)]
            for row in table[name]
        ]
        parts.append(text_table([heading, *table["issue"].values], rows) + "\n")
    parts.append(_matched_table(table) + "\n")
    parts.append(f"Cases of these forecasts: {format_list(table['forecasts'].values)}.")
    if (table["fallback_share"] > 0).any():
        parts.append(
            f"Fallbacks: {format_list(map(format_share, table['fallback_share'].values))}."
        )
    parts += not_made_notes(table) + input_notes(table)
    if departures := table.attrs["departures"]:
        parts.append(f"Not like for like: these forecasts have {'; '.join(departures)}.")
    return "\n".join([*parts, table.attrs["references"], table.attrs["convention"]])


def _matched_table(table: xr.Dataset) -> str:
    """Show each published CRPSS above ours, over the sites that both have."""
    rows = []
    for name in table["against"].values.tolist():
        ours, theirs, sites = (table[v].sel(against=name).to_series() for v in MATCHED)
        if sites.any():
            rows += [
                [label, *(format_number(value, 3) for value in (*scores, scores.mean()))]
                for label, scores in ((name, theirs), ("  these forecasts", ours))
            ]
            rows.append(["  sites", *map(str, sites), ""])
    if not rows:
        return "No site is matched with the published ones: that takes the Rodeo's site IDs."
    header = ["CRPSS on the same sites", *table["issue"].values, "mean"]
    return f"{text_table(header, rows)}\n{table.attrs['matching']}"


def protocol_as_json(table: xr.Dataset) -> str:
    """Write the protocol's scores by forecast and issue date, and the matched ones' means."""
    scores = {name: table[name].to_pandas().T.to_dict() for name in ("crpss", "nrmse", *MATCHED)}
    scores |= {
        f"mean_{name}": table[name].mean("issue").to_series().to_dict() for name in MATCHED[:2]
    }
    counts = {name: table[name].to_series().to_dict() for name in ("forecasts", *NOT_MADE)}
    return as_json({**table.attrs, **counts, **scores})


def protocol_as_csv(table: xr.Dataset) -> str:
    """Write a row for each forecast and issue date, with any departures from the protocol."""
    frame = table[["crpss", "nrmse"]].to_dataframe(["forecast", "issue"])
    ours = frame.index.get_level_values("forecast") == table["forecast"].values[0]
    frame["departures"] = np.where(ours, "; ".join(table.attrs["departures"]), "")
    matched = table[list(MATCHED)].rename(against="forecast").to_dataframe(["forecast", "issue"])
    not_made = table[list(NOT_MADE)].expand_dims(forecast=table["forecast"].values[:1])
    frame = frame.join(matched).join(not_made.to_dataframe(["forecast", "issue"]))
    return as_csv(frame.astype({"matched_sites": "Int64", "missing": "Int64"}))


SCORE_STYLES = {"table": scores_as_table, "csv": scores_as_csv, "json": scores_as_json}
PROTOCOL_STYLES = {"table": protocol_as_table, "csv": protocol_as_csv, "json": protocol_as_json}
