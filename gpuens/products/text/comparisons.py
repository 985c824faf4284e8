"""A comparison in words and as a table, CSV or JSON."""

import pandas as pd
import xarray as xr

from gpuens.errors import format_count
from gpuens.products.text.formats import as_csv, as_json, format_number, text_table
from gpuens.verification.compare import CONFIDENCE, MIN_YEARS
from gpuens.verification.groups import ALL


def _pairs(result: xr.Dataset) -> pd.DataFrame:
    """Make a row for each ordered pair of forecasts, in each group that has cases."""
    other = result["score"].rename(forecast="against")
    frame = result.assign(against_score=other).to_dataframe(result["skill"].dims)
    forecast, against = (frame.index.get_level_values(name) for name in ("forecast", "against"))
    return frame[(forecast != against) & (frame["cases"] > 0)]


def _verdict(pair: "pd.Series[float]") -> str:
    """Say on which side of zero the confidence interval of a pair's skill lies."""
    if pd.isna(pair["skill_low"]):
        return "too few years" if pair["years"] < MIN_YEARS else "no interval"
    return "better" if pair["skill_low"] > 0 else "worse" if pair["skill_high"] < 0 else "unclear"


def _sentence(best: str, other: str, pair: "pd.Series[float]") -> str:
    """Say by how much the best forecast beats another, and whether that could be luck."""
    if not pair["skill"] > 1e-6:
        return f"{best} and {other} score the same."
    interval = f"{CONFIDENCE:.0%} interval {pair['skill_low']:z.1%} to {pair['skill_high']:z.1%}"
    luck = {
        "better": f"more than luck ({interval})",
        "unclear": f"which could be luck ({interval})",
    }.get(_verdict(pair), "with too few years to tell it from luck")
    return f"{best} is {pair['skill']:.1%} better than {other}, {luck}."


def comparison_as_text(result: xr.Dataset) -> str:
    """Rank the forecasts, then set the best against each of the others, group by group."""
    by = result["cases"].dims[0]
    overall, pairs = result.isel({by: -1}), _pairs(result)
    ranking = overall["score"].to_series().sort_values(kind="stable")
    best, *others = ranking.index
    shared = ", ".join(
        format_count(int(overall[f"{noun}s"]), noun) for noun in ("case", "site", "year")
    )
    parts = [
        f"Shared by all: {shared}.\n"
        f"Score: {result.attrs['measure']} (unit: {result.attrs['units']}). Lower is better.",
        text_table(
            ["", "score"], [[str(name), format_number(s, 2)] for name, s in ranking.items()]
        ),
    ]
    for other in others:
        groups = pairs.xs((best, other))
        assert isinstance(groups, pd.DataFrame)
        header = [str(by), "cases", best, other, "skill", "interval"]
        header += ["years won", "sign test p", "sites won", "verdict"]
        rows = []
        for label, pair in groups.iterrows():
            rows.append(
                [
                    str(label),
                    format_number(int(pair["cases"])),
                    *(format_number(pair[name], 2) for name in ("score", "against_score")),
                    format_number(pair["skill"]),
                    " to ".join(format_number(pair[end]) for end in ("skill_low", "skill_high")),
                    f"{pair['years_better']:.0f}/{pair['years']:.0f}",
                    format_number(pair["p_value"]),
                    f"{pair['sites_better']:.0f}/{pair['sites']:.0f}",
                    _verdict(pair),
                ]
            )
        parts.append(
            f"{_sentence(best, other, groups.iloc[-1])}\n{text_table(header, rows, notes=1)}"
        )
    parts.append(
        "The intervals come from resampling whole years. Each row is tested alone, so about one in "
        f"twenty looks better or worse by chance.\n{result.attrs['convention']}"
    )
    return "\n\n".join(parts)


def comparison_as_csv(result: xr.Dataset) -> str:
    """Write a row for each pair of forecasts and group."""
    return as_csv(
        _pairs(result).assign(measure=result.attrs["measure"], units=result.attrs["units"])
    )


def comparison_as_json(result: xr.Dataset) -> str:
    """Write the overall scores, the summary sentences and every pair."""
    overall = result.isel({result["cases"].dims[0]: -1})
    scores, pairs = overall["score"].to_series(), _pairs(result)
    rows = dict(pairs.iterrows())
    best, *others = scores.sort_values(kind="stable").index
    return as_json(
        {
            **result.attrs,
            "cases": overall["cases"].item(),
            "best": best,
            "summary": [_sentence(best, other, rows[best, other, ALL]) for other in others],
            "scores": scores.to_dict(),
            "pairs": pairs.assign(verdict=pairs.apply(_verdict, axis=1))
            .reset_index()
            .to_dict("records"),
        }
    )


STYLES = {"table": comparison_as_text, "csv": comparison_as_csv, "json": comparison_as_json}
