"""Screen out missing-value codes and values that cannot be true."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.codes import (
    Suspects,
    find_codes,
    has_been_negative,
    series_ceilings,
    site_ceilings,
)
from gpuens.data.quality.flags import Flag, Rule
from gpuens.data.tables.column_names import SITE
from gpuens.data.tables.table import Table
from gpuens.errors import format_list

KEPT = "kept as true"
MAX_PLACES_NAMED = 3
MAX_NUMBER = 1e18
MAX_KAF = 1e7  # twice the Amazon's yearly flow
MAX_CFS = 2e7

log = logging.getLogger(__name__)


@dataclass
class Screen:
    """Screens columns, and counts the changes as {"file: column": {reason: count}}.

    It also gathers the `flags` of the rules that look along a record, less those `skipped`.
    """

    skipped: tuple[Rule, ...] = ()
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    flags: list[Flag] = field(default_factory=list)
    # The site's index and the year of each outcome that was given as a code which may be true.
    coded_outcomes: list[tuple[int, int]] = field(default_factory=list)

    def applies(self, rule: Rule) -> bool:
        """Tell whether the job leaves a rule on."""
        return rule not in self.skipped

    def values(
        self,
        table: Table,
        column: str,
        factor: float = 1.0,
        minimum: float = -MAX_NUMBER,
        maximum: float = MAX_NUMBER,
    ) -> Floats:
        """Return a column times `factor`, with NaN for missing-value codes and beyond the limits.

        The limits apply after the factor. A code that may be true is judged by all the rows of its
        site, which suits a yearly table.
        """
        values, suspects = self.split(table, column, factor, minimum, maximum)
        if suspects.rows.size:
            places, site = [""], np.zeros(len(table), dtype=np.int32)
            if ids := table.find(*SITE):
                places = table.identifiers(ids)
                site = table.positions(ids, places)
            rows, ceilings = suspects.rows, site_ceilings(values, site, suspects)
            values[rows] = self.judge(suspects, ceilings, places, site[rows])
        return values

    def split(
        self,
        table: Table,
        column: str,
        factor: float = 1.0,
        minimum: float = -MAX_NUMBER,
        maximum: float = MAX_NUMBER,
        wanted: Booleans | bool = True,
    ) -> tuple[Floats, Suspects]:
        """Screen a column as `values` does, but leave its suspects as NaN, to be judged.

        Only the `wanted` rows are counted, or are among the suspects.
        """
        values, found = np.empty(len(table)), list[Suspects]()
        for rows, block in self.blocks(table, column, factor, minimum, maximum, wanted, found):
            values[rows] = block
        return values, found[0]

    def blocks(
        self,
        table: Table,
        column: str,
        factor: float,
        minimum: float,
        maximum: float,
        wanted: Booleans | bool,
        found: list[Suspects],
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield the rows and values of each block of `split`. Then add its suspects to `found`."""
        wanted, codes, impossibles = np.broadcast_to(wanted, len(table)), 0, 0
        name, suspects = f"{table.path.name}: {column}", []
        declared = table.missing_codes(column)
        for rows, numbers in table.number_blocks(column):
            (coded, code, is_sure), values = find_codes(numbers, declared), numbers * factor
            is_wanted, if_true = wanted[rows][coded], values[coded]
            is_suspect = is_wanted & ~is_sure & (if_true >= minimum) & (if_true <= maximum)
            suspects.append([part[is_suspect] for part in (rows.start + coded, code, if_true)])
            values[coded] = np.nan
            impossible = np.flatnonzero((values < minimum) | (values > maximum))
            values[impossible] = np.nan
            codes += int((is_wanted & ~is_suspect).sum())
            impossibles += int(wanted[rows][impossible].sum())
            yield rows, values
        self.count(name, "missing-value codes", codes)
        self.count(name, "impossible values", impossibles)
        found.append(Suspects(name, *map(np.concatenate, zip(*suspects, strict=True))))

    def may_be_code(self, sites: int, years: Integers) -> Floats:
        """Lay `coded_outcomes` out as (site, year), with 1 for each and otherwise 0."""
        flags = np.zeros((sites, len(years)))
        for site, year in self.coded_outcomes:
            flags[site, years == year] = 1
        return flags

    def judge_series(
        self,
        columns: Sequence[tuple[Floats, Suspects]],
        days: Sequence[Integers],
        places: Mapping[int, str],
        place: Sequence[Integers],
    ) -> None:
        """Put back the true suspects of a series' columns, which are judged by earlier rows.

        `columns` are from `split`. `days` and `place` have an array for each, of its rows.
        """
        others = np.concatenate([values for values, _ in columns])
        record = others, np.concatenate(place), np.concatenate(days)
        # A series with both signs, as an index or a temperature has, may go as far either way.
        ceilings = series_ceilings(*record)
        by_sign = np.stack([ceilings, ceilings * has_been_negative(*record)], axis=-1)
        by_column = np.split(by_sign, np.cumsum([len(part) for part in days])[:-1])
        for (values, suspects), ceiling, at in zip(columns, by_column, place, strict=True):
            rows, sign = suspects.rows, (suspects.code < 0).astype(int)
            values[rows] = self.judge(suspects, ceiling[rows, sign], places, at[rows])

    def judge(
        self,
        suspects: Suspects,
        ceiling: Floats,
        places: Sequence[str] | Mapping[int, str],
        place: NDArray[np.integer],
        is_quiet: Booleans | np.bool_ = np.False_,
    ) -> Floats:
        """Return the suspects' values, with NaN for each beyond its `ceiling`, and count them.

        `place` is each one's index among `places`, whose IDs go into the counts' labels. One
        that `is_quiet` is not counted if it is kept.
        """
        is_code = np.abs(suspects.value) > ceiling
        self.count(suspects.name, "missing-value codes", is_code.sum())
        for label, chosen in (("of which {}", is_code), ("{} " + KEPT, ~is_code & ~is_quiet)):
            for code in np.unique(suspects.code[chosen]):
                at = place[chosen & (suspects.code == code)]
                ids = [places[index] for index in np.unique(at)]
                where = f"{len(ids):,} places" if len(ids) > MAX_PLACES_NAMED else format_list(ids)
                reason = label.format(f"{code:.7g}") + (f" at {where}" if where else "")
                self.count(suspects.name, reason, len(at))
        return np.where(is_code, np.nan, suspects.value)

    def log_counts(self) -> None:
        """Warn of the values that were changed in each column."""
        for column, reasons in self.counts.items():
            counts = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
            is_unchanged = all(KEPT in reason for reason in reasons)
            log.log(
                logging.INFO if is_unchanged else logging.WARNING, f"Screened {column} ({counts})."
            )

    def add(self, other: "Screen") -> None:
        """Add another screen's counts and flags to these."""
        self.flags += other.flags
        for name, reasons in other.counts.items():
            for reason, count in reasons.items():
                self.count(name, reason, count)

    def count(self, name: str, reason: str, count: int | np.integer) -> None:
        """Add to the number of values that were changed in a column for one reason."""
        if count:
            reasons = self.counts.setdefault(name, {})
            reasons[reason] = reasons.get(reason, 0) + int(count)
