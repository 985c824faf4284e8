"""A comparison in words and as a table, CSV or JSON."""

from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd
import xarray as xr

from gpuens.errors import format_count
from gpuens.products.text.formats import as_csv, as_json, format_number, format_share, text_table
from gpuens.products.text.scores import input_notes
from gpuens.verification.compare import MAX_FALLBACK_SHARE, TIE
from gpuens.verification.significance import CONFIDENCE, MIN_YEARS

Pair: TypeAlias = "pd.Series[float]"  # a row of `_pairs`


def _pairs(result: xr.Dataset) -> pd.DataFrame:
    """Make a row for each ordered pair of forecasts, in each group that has or lacks cases."""
    others = {
        f"against_{name}": result[name].rename(forecast="against")
        for name in ("score", "fallback_share", "missing")
    }
    others["due"] = result["cases"] + result["missing"].sum("forecast")
    frame = result.assign(others).to_dataframe(result["skill"].dims)
    forecast, against = (frame.index.get_level_values(name) for name in ("forecast", "against"))
    return frame.loc[(forecast != against) & (frame["due"] > 0)].drop(columns="due")


def _verdict(pair: Pair) -> str:
    """Say on which side of zero the interval of the methods' own skill lies."""
    if not pair["method_cases"]:
        return "only fallbacks" if pair["cases"] else "no cases"
    if abs(pair["method_skill"]) <= TIE or pair["score"] == pair["against_score"] == 0:
        return "same"
    low, high = pair["method_skill_low"], pair["method_skill_high"]
    if pd.isna(low):
        return "too few years" if pair["method_years"] < MIN_YEARS else "no interval"
    return "better" if low > 0 else "worse" if high < 0 else "unclear"


def _sentences(pairs: pd.DataFrame, one: str, other: str) -> str:
    """Say which of two methods is better, whether by luck, and what they did not forecast."""
    pair, reverse = (_groups(pairs, *names).iloc[-1] for names in ((one, other), (other, one)))
    sets = {one: pair, other: reverse}
    if reverse["method_skill"] > TIE:
        finding = _finding(other, one, reverse)
    else:
        finding = _finding(one, other, pair)
    fallbacks = [
        f"Climatology stood in for {name} in {format_share(row['fallback_share'])} of the cases."
        for name, row in sets.items()
        if row["fallback_share"] > 0
    ]
    missing = [
        f"{name} has {format_count(int(row['missing']), 'missing forecast')}."
        for name, row in sets.items()
        if row["missing"]
    ]
    return " ".join([finding, *fallbacks, *missing])


def _finding(best: str, other: str, pair: Pair) -> str:
    """Word the verdict on a pair whose first does not score worse."""
    verdict, cases = _verdict(pair), int(pair["method_cases"])
    if not cases:
        return f"{best} and {other} cannot be compared: no case was forecast by both methods."
    where = ""
    if cases < pair["cases"]:
        where = f" in the {format_count(cases, 'case')} that both methods forecast"
    if verdict == "same" or pd.isna(pair["method_skill"]):
        return f"{best} and {other} score the same{where}."
    ends = (f"{pair[f'method_skill_{end}']:z.1%}" for end in ("low", "high"))
    interval = f"{CONFIDENCE:.0%} interval {' to '.join(ends)}"
    if verdict == "better":
        return (
            f"{best} is {pair['method_skill']:.1%} better than {other}{where}, more than luck "
            f"({interval})."
        )
    luck = f"which could be luck ({interval})"
    if verdict != "unclear":
        luck = "with too few years to tell it from luck"
    return f"{best}'s error is {pair['method_skill']:.1%} below {other}'s{where}, {luck}."


def _groups(pairs: pd.DataFrame, one: str, other: str) -> pd.DataFrame:
    """Select one ordered pair's rows, of which the last pools the others."""
    forecast, against = (pairs.index.get_level_values(name) for name in ("forecast", "against"))
    return pairs[(forecast == one) & (against == other)].droplevel(["forecast", "against"])


def _ranking(result: xr.Dataset) -> pd.DataFrame:
    """Order the sets by their overall score, with those that are mostly fallbacks at the end."""
    overall = result.isel({result["cases"].dims[0]: -1}, drop=True)
    sets = overall[["score", "fallback_share", "missing"]].to_dataframe()
    sets["is_mostly_fallbacks"] = sets["fallback_share"] > MAX_FALLBACK_SHARE
    return sets.sort_values(["is_mostly_fallbacks", "score"])


def _best(ranking: pd.DataFrame, pairs: pd.DataFrame) -> str | None:
    """Name the set with the lowest score, unless it ties, or owes its place to fallbacks."""
    first, *others = ranking.index
    rows = [_groups(pairs, first, other).iloc[-1] for other in others]
    leads = all(row["skill"] > TIE and not row["method_skill"] <= TIE for row in rows)
    return first if leads and not ranking["is_mostly_fallbacks"].iloc[0] else None


def _table(columns: Sequence[tuple[str, list[str]]], notes: int = 0) -> str:
    header, cells = zip(*columns, strict=True)
    return text_table(header, list(zip(*cells, strict=True)), notes=notes)


def _ranking_table(ranking: pd.DataFrame) -> str:
    scores = [format_number(score, 2) for score in ranking["score"]]
    columns = [("", list(map(str, ranking.index))), ("score", scores)]
    if (ranking["fallback_share"] > 0).any():
        columns.append(("fallbacks", list(map(format_share, ranking["fallback_share"]))))
    if ranking["missing"].any():
        columns.append(("missing", list(map(format_number, ranking["missing"]))))
    return _table(columns)


def _pair_table(groups: pd.DataFrame, one: str, other: str) -> str:
    """Set two forecasts side by side in each group. Fallbacks and gaps show if there are any."""

    def cells(name: str, decimals: int = 3) -> list[str]:
        return [format_number(value, decimals) for value in groups[name]]

    def tested(*names: str, separator: str = "") -> list[str]:
        """Join some columns, in the rows that have a case to test."""
        rows = zip(groups["method_cases"], *map(cells, names), strict=True)
        return [separator.join(parts) if cases else "-" for cases, *parts in rows]

    sets = {one: "", other: "against_"}
    columns = [(str(groups.index.name), list(map(str, groups.index))), ("cases", cells("cases"))]
    columns += [(name, cells(f"{prefix}score", 2)) for name, prefix in sets.items()]
    for name, prefix in sets.items():
        if ((shares := groups[f"{prefix}fallback_share"]) > 0).any():
            columns.append((f"{name} fallbacks", list(map(format_share, shares))))
        if groups[f"{prefix}missing"].any():
            columns.append((f"{name} missing", cells(f"{prefix}missing")))
    if (groups["method_cases"] < groups["cases"]).any():
        columns.append(("by both methods", cells("method_cases")))
    columns += [
        ("skill", cells("method_skill")),
        ("interval", tested("method_skill_low", "method_skill_high", separator=" to ")),
        ("years won", tested("years_better", "method_years", separator="/")),
        ("sign test p", tested("p_value")),
        ("sites won", tested("sites_better", "method_sites", separator="/")),
        ("verdict", [_verdict(pair) for _, pair in groups.iterrows()]),
    ]
    return _table(columns, notes=1)


def comparison_as_text(result: xr.Dataset) -> str:
    """Rank the forecasts, then set the first against each of the others, group by group."""
    ranking, pairs = _ranking(result), _pairs(result)
    first, *others = ranking.index
    shared = ", ".join(
        format_count(int(result[f"{noun}s"][-1]), noun) for noun in ("case", "site", "year")
    )
    parts = [
        f"Shared by all: {shared}.\n"
        f"Score: {result.attrs['measure']} (unit: {result.attrs['units']}). Lower is better.",
        _ranking_table(ranking),
    ]
    for other in others:
        table = _pair_table(_groups(pairs, first, other), first, other)
        parts.append(f"{_sentences(pairs, first, other)}\n{table}")
    notes = [
        "The intervals come from resampling whole years. Each row is tested alone, so about one in "
        "twenty looks better or worse by chance.",
        *input_notes(result),
        result.attrs["convention"],
    ]
    if (ranking["fallback_share"] > 0).any():
        notes.insert(
            0,
            "The scores include fallbacks to climatology. Skill, wins and verdicts count only the "
            "cases that both methods forecast.",
        )
    return "\n\n".join([*parts, "\n".join(notes)])


def comparison_as_csv(result: xr.Dataset) -> str:
    """Write a row for each pair of forecasts and group."""
    pairs = _pairs(result).assign(measure=result.attrs["measure"], units=result.attrs["units"])
    # Last, so that a script which reads the other columns by position finds them.
    last = pairs.filter(regex="fallback_share|missing|^method_")
    return as_csv(pd.concat([pairs.drop(columns=last.columns), last], axis=1))


def comparison_as_json(result: xr.Dataset) -> str:
    """Write the overall scores, the summary sentences and every pair."""
    ranking, pairs = _ranking(result), _pairs(result)
    first, *others = ranking.index
    sets = ranking.loc[result["forecast"].to_numpy()]
    return as_json(
        {
            **result.attrs,
            "cases": result["cases"][-1].item(),
            "best": _best(ranking, pairs),
            "summary": [_sentences(pairs, first, other) for other in others],
            "scores": sets["score"].to_dict(),
            "fallback_share": sets["fallback_share"].to_dict(),
            "missing": sets["missing"].to_dict(),
            "pairs": pairs.assign(verdict=pairs.apply(_verdict, axis=1))
            .reset_index()
            .to_dict("records"),
        }
    )


STYLES = {"table": comparison_as_text, "csv": comparison_as_csv, "json": comparison_as_json}
