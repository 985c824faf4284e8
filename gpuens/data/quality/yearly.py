"""Check records that have one value a year, such as a table's columns."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.flags import Flag, Rule
from gpuens.data.quality.history import History, Range, against_range, figure, runs_of
from gpuens.data.quality.screen import Screen

FIRST_YEARS = 10  # no regression is fitted to fewer, so judging them together tells it nothing
MAX_ABOVE, MAX_BELOW = 3.5, 150.0  # times a column's own range
SUSPECT_ABOVE, SUSPECT_BELOW = 2.0, 4.0
# One record follows another if their ratio has stayed within the first factor. It disagrees if the
# ratio leaves that range by the second, and by the range's own width.
MAX_RATIO_SPREAD, MIN_DISAGREEMENT = 3.0, 2.5
MIN_YEARS_FOLLOWED = 6
FLAT_YEARS, MIN_SHARE_DISTINCT = 3, 0.8
MAX_DECIMALS = 6
RATIOS_AT_ONCE = 2_000_000

Cell = tuple[int, ...]  # the positions of a site, a column and a year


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


def check_columns(records: xr.Dataset, screen: Screen) -> None:
    """Flag the faults in the records' `predictor_table`, and blank the values that are wrong."""
    sites, columns = (records.indexes[name].tolist() for name in ("site", "column"))
    table, years = records["predictor_table"].to_numpy(), records["year"].to_numpy()
    counted = ~np.isnan(records["outcome"].to_numpy())

    def is_unlike(values: Floats, usual: Range) -> Booleans:
        is_low = (usual.times_below(values) > SUSPECT_BELOW) & (values > 0)
        return is_low | (usual.times_above(values) > MAX_ABOVE)

    judged = list(judged_in_turn(table, counted[:, None], is_unlike))
    usual = Range(*np.stack([of_year.as_array() for of_year, _ in judged], axis=-1))
    is_odd = np.stack([faults for _, faults in judged], axis=-1)
    above, below = usual.times_above(table), usual.times_below(table)
    is_outside = (table > usual.high) | (table < usual.low)

    def is_surely_low(cell: Cell) -> bool:
        """Tell a slip from a drought, in which snow can all melt while the rain goes on."""
        own, year = table[cell[:2]], cell[2]
        is_history = counted[cell[0]] & ~np.isnan(own)
        is_history &= (np.arange(len(own)) < year) | (is_history.cumsum() <= FIRST_YEARS)
        others = own[is_history & ~is_outside[cell[:2]]]
        has_more_decimals = _decimals(own[[year]]) > _decimals(others)
        return bool(own[year] > 0 and (has_more_decimals or below[cell] > MAX_BELOW))

    faults: dict[Cell, tuple[Rule, str, bool]] = {}  # the rule, the cause, and whether it is wrong
    if screen.applies("history"):
        for cell in map(tuple, np.argwhere(is_odd | (above > SUSPECT_ABOVE)).tolist()):
            cause = against_range(table[cell], usual.low[cell], usual.high[cell], "", "other years")
            is_wrong = is_odd[cell] and (above[cell] > MAX_ABOVE or is_surely_low(cell))
            faults[cell] = "history", cause, bool(is_wrong)
    if screen.applies("neighbours"):
        sound, first_known = np.where(is_odd, np.nan, table), records["first_known"].to_numpy()
        for cell, others, sign, expected in _compared(
            table, sound, is_outside, first_known, counted
        ):
            is_high = table[cell] > usual.high[cell]
            is_ordinary = ~is_outside[cell[0], others, cell[2]]
            if (sign == (1 if is_high else -1)).all() and is_ordinary.any():
                other = int(is_ordinary.argmax())
                likely = figure(float(f"{expected[other]:.2g}"))
                name = columns[others[other]]
                cause = f"{figure(table[cell])}, where {name} points to about {likely}"
                faults[cell] = "neighbours", cause, bool(is_high or is_surely_low(cell))
    unflagged = table.copy()
    for cell in faults:
        unflagged[cell] = np.nan
    for (site, column, year), (rule, cause, is_wrong) in faults.items():
        # A value that stays in use needs no word if some later year has been as dry.
        cell = site, column, year
        is_matched = (unflagged[site, column] < SUSPECT_ABOVE * table[cell]).any()
        if not is_wrong and table[cell] < usual.low[cell] and is_matched:
            continue
        screen.flags.append(
            Flag(
                site=sites[site],
                input=columns[column],
                year=int(years[year]),
                date=str(years[year]),
                rule=rule,
                cause=cause,
                left_out=is_wrong,
            )
        )
        if is_wrong:
            table[site, column, year] = np.nan
    for column, name in enumerate(columns):
        flag_repeated_years(table[:, column], name, sites, years, screen)


def _decimals(values: Floats) -> int:
    """Count the decimals that some values need, as far as single precision can show them."""
    rounded = (np.allclose(values.round(n), values, rtol=1e-6, atol=0) for n in range(MAX_DECIMALS))
    return next((n for n, is_same in enumerate(rounded) if is_same), MAX_DECIMALS)


def _compared(
    table: Floats, sound: Floats, chosen: Booleans, first_known: Integers, counted: Booleans
) -> Iterator[tuple[Cell, Integers, Floats, Floats]]:
    """Yield each chosen cell that disagrees, the columns that it follows, and its `disagreement`.

    A column is compared only with those that are known by its first issue date.
    """
    is_compared = (first_known <= first_known[:, None]) & ~np.eye(len(first_known), dtype=bool)
    records = np.argwhere(chosen.any(axis=2))
    for part in np.array_split(records, 1 + len(records) * table[0].size // RATIOS_AT_ONCE):
        site, column = part.T
        others = np.where(is_compared[column, :, None], sound[site], np.nan)
        sign, expected = disagreement(table[site, column, None], others, counted[site, None])
        for row, year in np.argwhere(chosen[site, column] & (np.abs(sign) == 1).any(axis=1)):
            followed = np.flatnonzero(~np.isnan(sign[row, :, year]))
            cell = int(site[row]), int(column[row]), int(year)
            yield cell, followed, sign[row, followed, year], expected[row, followed, year]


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
                first, last = years[run[0]], years[run[-1] + 1]
                screen.flags.append(
                    Flag(
                        site=sites[site],
                        input=name,
                        year=int(first),
                        date=str(first),
                        last_date=str(last),
                        rule="flat_line",
                        cause=f"{figure(values[site, run[0]])} in each of {len(run) + 1} years",
                        left_out=False,
                    )
                )
