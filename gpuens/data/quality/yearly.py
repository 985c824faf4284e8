"""Rules for records that have one value a year: outcomes, a table's columns, or one month."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.flags import Flag, Rule, figure
from gpuens.data.quality.history import History, Range, runs_of
from gpuens.data.quality.screen import Screen

FIRST_YEARS = 10  # no regression is fitted to fewer, so judging them together tells it nothing
# One record follows another if their ratio has stayed within the first factor. It disagrees if the
# ratio leaves that range by the second, and by the range's own width.
MAX_RATIO_SPREAD, MIN_DISAGREEMENT = 3.0, 2.5
MIN_YEARS_FOLLOWED = 6
FLAT_YEARS, MIN_SHARE_DISTINCT = 3, 0.8


def judged_in_turn(
    values: Floats, counted: Booleans, is_wrong: Callable[[Floats, Range], Booleans]
) -> Iterator[tuple[Range, Booleans]]:
    """Yield each year's history and faults, for values (..., year)."""
    history = History(np.abs(values), values, counted, FIRST_YEARS)
    for year in range(values.shape[-1]):
        now, usual = values[..., year], history.range_for(year)
        faults = is_wrong(now, usual)
        yield usual, faults
        kept = np.where(faults, np.nan, now)
        history.add(year, np.abs(kept), kept)


@np.errstate(all="ignore")
def disagreement(values: Floats, others: Floats, counted: Booleans) -> tuple[Floats, Floats]:
    """Compare records (..., year) with others that they may follow.

    The first result is 1 where a value is too large for the other, -1 where it is too small, 0
    where it agrees, and NaN where it has not followed the other. The second is the value that the
    other would lead one to expect.
    """

    def is_apart(ratio: Floats, usual: Range) -> Booleans:
        limit = np.maximum(MIN_DISAGREEMENT, usual.high / usual.low)
        return follows(usual) & ((ratio > limit * usual.high) | (ratio * limit < usual.low))

    def follows(usual: Range) -> Booleans:
        return (usual.years >= MIN_YEARS_FOLLOWED) & (usual.high < MAX_RATIO_SPREAD * usual.low)

    ratios = np.where(others > 0, values / others, np.nan)
    sign, expected = np.empty((2, *ratios.shape))
    for year, (usual, apart) in enumerate(judged_in_turn(ratios, counted, is_apart)):
        direction = np.sign(ratios[..., year] - usual.mean_low)
        sign[..., year] = np.where(follows(usual), direction * apart, np.nan)
        expected[..., year] = usual.mean_low * others[..., year]
    return sign, expected


def flag_repeated_years(
    values: Floats, name: str, sites: Sequence[str], years: Integers, screen: Screen
) -> None:
    """Flag a value (site, year) that fills several years running, where others seldom recur.

    It may have been copied down. Nothing shows which year it belongs to, so it is kept.
    """
    if not screen.applies("flat_line"):
        return
    repeats = (np.diff(values) == 0) & (values[:, 1:] != 0)
    for site in np.flatnonzero((repeats[:, 1:] & repeats[:, :-1]).any(axis=1)).tolist():
        for run in runs_of(repeats[site]):
            rest = np.delete(values[site], run)
            rest = rest[~np.isnan(rest)]
            is_varied = len(np.unique(rest)) >= max(MIN_SHARE_DISTINCT * len(rest), FIRST_YEARS)
            if len(run) + 1 >= FLAT_YEARS and is_varied:
                flat = years[run[0] : run[-1] + 2]
                cause = f"{figure(values[site, run[0]])} in each of {len(flat)} years"
                screen.flags.append(
                    flag_of_years(sites[site], name, flat, "flat_line", cause, False)
                )


def flag_of_years(
    site: str, name: str, years: Integers, rule: Rule, cause: str, left_out: bool
) -> Flag:
    """Describe a fault that runs through some ascending years."""
    return Flag(
        site=site or None,
        input=name,
        year=int(years[0]),
        date=str(years[0]),
        last_date=str(years[-1]) if len(years) > 1 else None,
        rule=rule,
        cause=cause,
        left_out=left_out,
    )
