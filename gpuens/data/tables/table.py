"""A table whose columns convert to numbers, dates or IDs, with errors that say where."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.backends.base import Floats, Integers
from gpuens.data.files import TableSource, how_to_set
from gpuens.data.tables.cells import (
    CellError,
    compact_name,
    date_parser,
    decimal_marks,
    is_blank,
    parse_month,
    parse_number,
    parse_year,
    unescape_formula,
)
from gpuens.data.tables.missing_codes import declared_codes
from gpuens.data.tables.parquet import ParquetColumns
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.errors import InputError, suggestion

INVISIBLE = dict.fromkeys((0xFEFF, 0x200B, 0x200E, 0x200F))
MISSING_DATE = "the date is missing"
MAY_HAVE_DECIMAL_COMMA = re.compile(r",\d|\d,|\.\d{3}\.")  # the last is 1.234.567
BLOCK_ROWS = 1 << 16  # of a long table, whose arithmetic then stays in the processor's cache


@dataclass(frozen=True)
class Meaning:
    """What a header says: the quantity's name without its unit (the stem), and the unit."""

    stem: str
    unit: str | None
    place: str | None = None  # the ID of the site or station, where the name has it
    default_unit: str | None = None  # the agency's, unless the job declares another
    is_guess: bool = False  # whether an ordinary table could have the header, with another sense


@dataclass(eq=False)
class Table:
    """The cells under a file's header, converted one column at a time.

    Text is converted once for each distinct cell, since a long table repeats its dates and IDs.
    """

    source: TableSource
    cells: pd.DataFrame | ParquetColumns  # indexed by line or row number
    digest: str = ""  # the SHA-256 of the file's content
    separator: str | None = None  # None for Parquet
    sheet: str | None = None
    preamble: str = ""  # what stands above the header
    left_out: str = ""  # the lines of notes and totals
    notes: str = ""  # what stands under the table, or on a sheet of notes
    layout: str = ""  # the name of the agency's layout, if one was recognized
    dating: str = ""  # a sentence on what the dates mean, which a layout may set
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # of an agency's headers
    place: str | None = None  # the ID of a lone site or station, where only a comment gives it
    # For a column whose readings do not stand at the end of the table's dates, the days that do.
    reading_days: Mapping[str, NDArray[np.datetime64]] = field(default_factory=dict)
    time_axis: TimeAxis | None = None  # how the rows were dated, once a reader has done so
    columns_read: set[str] = field(default_factory=set)  # so that the others can be reported
    _distinct_texts: dict[str, tuple[list[str], NDArray[Any]]] = field(
        default_factory=dict, init=False
    )
    _identifiers: dict[str, tuple[list[str], NDArray[Any]]] = field(
        default_factory=dict, init=False
    )
    _dates: dict[tuple[str, bool], NDArray[np.datetime64]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.path, self.settings = self.source.path, self.source.settings
        self.headers = [str(header) for header in self.cells.columns]
        self._by_compact_name: dict[str, list[str]] = {}  # a wide table has thousands of headers
        for header in self.headers:
            self._by_compact_name.setdefault(compact_name(header), []).append(header)
        if not (self.headers and len(self)):
            raise InputError(f"{self}: there are no rows under the header.")

    def __str__(self) -> str:
        return f"{self.path}, sheet '{self.sheet}'" if self.sheet else str(self.path)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All of the cells, in memory."""
        return self.cells.to_frame() if isinstance(self.cells, ParquetColumns) else self.cells

    def check_unread(self) -> None:
        """Refuse a Parquet file that is damaged in a column which nothing has read."""
        if isinstance(self.cells, ParquetColumns):
            self.cells.check_unread()

    def locate(self, *rows: int) -> str:
        """Name the file and the lines of some rows, for a message."""
        unit = "line" if self.separator and not self.sheet else "row"
        numbers = " and ".join(str(self.cells.index[row]) for row in rows)
        return f"{self}, {unit}{'s' if len(rows) > 1 else ''} {numbers}"

    def raise_at(self, row: int, column: str, cause: str) -> NoReturn:
        """Raise an `InputError` that names a cell and what is wrong with it."""
        raise InputError(f"{self.locate(row)}, column '{column}': {cause}.")

    def find(self, *names: str) -> str | None:
        """Return the header that spells the first of these names that the table has, or None."""
        for name in names:
            alike = self._by_compact_name.get(compact_name(name), [])
            matches = [header for header in alike if header == name] or alike
            if len(matches) > 1:
                raise InputError(f"{self.path}: two columns are named '{matches[0]}'.")
            if matches:
                return matches[0]
        return None

    def require(self, *names: str) -> str:
        """Return the header as `find` does, or raise an `InputError`."""
        if (header := self.find(*names)) is None:
            hint = suggestion(names[0], self.headers)
            raise InputError(f"{self.path}: no column '{names[0]}'. {hint}")
        return header

    def numbers(self, column: str) -> Floats:
        """Read a column as numbers, with NaN where a cell is blank."""
        series = self._series(column)
        self.columns_read.add(column)
        if pd.api.types.is_numeric_dtype(series) and "missing" not in self.settings:
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        mark = self._decimal_mark
        texts, codes = self._distinct(column)
        if missing := self.settings.get("missing"):
            return self._convert(
                column, lambda text: _number_or_missing(missing, text, mark), np.float64
            )
        if mark == "." and re.fullmatch(r"[-+.0-9]*", "".join(texts)):
            with suppress(ValueError):  # the quick way, for a column with nothing unusual
                return np.asarray(np.array([float(text or "nan") for text in texts])[codes])
        return self._convert(column, lambda text: parse_number(text, mark), np.float64)

    def number_blocks(self, column: str) -> Iterator[tuple[slice, Floats]]:
        """Read a column as `numbers` does, and yield the rows and the values of each block."""
        stored = self._stored(column)
        if stored and stored.has_numbers(column) and "missing" not in self.settings:
            for rows, values in stored.blocks(column, BLOCK_ROWS):
                yield rows, np.asarray(values, dtype=np.float64)
        else:
            yield from in_blocks(self.numbers(column))

    def missing_codes(self, column: str) -> list[float]:
        """List the numbers that the file's notes, or a column's own name, say are missing."""
        return [*self._codes_in_notes, *declared_codes(column, lambda: self._decimal_mark)]

    @cached_property
    def _codes_in_notes(self) -> list[float]:
        # The preamble ends with the header, whose codes are each for one column.
        named = [name for name in self.headers if declared_codes(name, lambda: ".")]
        above = [line for line in self.preamble.split("\n") if not any(n in line for n in named)]
        return declared_codes("\n".join([*above, self.notes]), lambda: self._decimal_mark)

    def is_all_text(self, column: str) -> bool:
        """Tell whether a column has words, and no cell that starts as a number does."""
        texts = self._distinct(column)[0]
        has_number = any(re.match(r"\W*\d", text) for text in texts)
        return not has_number and not all(map(is_blank, texts))

    def all_cells(self, column: str, test: Callable[[str], bool]) -> bool:
        """Tell whether the text of every cell in a column passes a test."""
        return all(map(test, self._distinct(column)[0]))

    def is_mostly_text(self, column: str) -> bool:
        """Tell whether over a quarter of a column's distinct, filled cells are not numbers."""
        texts = [text for text in self._distinct(column)[0] if not is_blank(text)]
        words = sum(not decimal_marks(text) for text in texts)
        return 4 * words > len(texts)

    def integers(self, column: str, minimum: int, maximum: int) -> Integers:
        """Read a column of whole numbers within limits, none of them blank."""
        values = self.numbers(column)
        wrong = ~((values >= minimum) & (values <= maximum) & (values == np.round(values)))
        if wrong.any():
            row = int(wrong.argmax())
            cell = self.cells[column].iloc[row]
            self.raise_at(
                row, column, f"'{cell}' is not a whole number from {minimum} to {maximum}"
            )
        return values.astype(np.int64)

    def years(self, column: str) -> Integers:
        """Read a column of years, written in full."""
        return self._convert(column, parse_year, np.int64)

    def months(self, column: str, if_blank: int | None = None) -> Integers:
        """Read a column of months, by name or number, as 1 to 12."""

        def parse(text: str) -> int:
            return if_blank if if_blank is not None and is_blank(text) else parse_month(text)

        return self._convert(column, parse, np.int64)

    def dates(self, column: str, may_be_blank: bool = False) -> NDArray[np.datetime64]:
        """Read a column of dates as datetime64[D], dropping any time of day. A blank is NaT."""
        if (column, may_be_blank) not in self._dates:
            self._dates[column, may_be_blank] = self._parsed_dates(column, may_be_blank)
        return self._dates[column, may_be_blank]

    def date_blocks(self, column: str) -> Iterator[tuple[slice, NDArray[np.datetime64]]]:
        """Read a column as `dates` does, and yield the rows and the dates of each block."""
        if (stored := self._stored(column)) and stored.has_dates(column):
            for rows, dates in stored.blocks(column, BLOCK_ROWS):
                if (is_missing := np.isnat(dates)).any():
                    self.raise_at(rows.start + int(is_missing.argmax()), column, MISSING_DATE)
                yield rows, np.asarray(dates, dtype="datetime64[D]")
        else:
            yield from in_blocks(self.dates(column))

    def _parsed_dates(self, column: str, may_be_blank: bool) -> NDArray[np.datetime64]:
        series = self._series(column)
        self.columns_read.add(column)
        if not pd.api.types.is_datetime64_any_dtype(series):
            texts, codes = self._distinct(column)
            parse = date_parser([texts[c] for c in pd.unique(codes)], self.settings.get("dates"))
            return self._convert(
                column,
                lambda text: None if may_be_blank and is_blank(text) else parse(text),
                "datetime64[D]",
            )
        if series.hasnans and not may_be_blank:
            self.raise_at(int(series.isna().argmax()), column, MISSING_DATE)
        local = series.dt.tz_localize(None) if series.dt.tz else series
        return np.asarray(local, dtype="datetime64[D]")

    def texts(self, column: str) -> NDArray[np.object_]:
        """Read a column as strings, with their spaces and accents normalised."""
        return self._convert(column, lambda text: unescape_formula(_tidy_text(text)), object)

    def identifiers(self, column: str) -> list[str]:
        """List a column's distinct IDs, sorted, so that nothing depends on the order of rows."""
        return sorted(set(self.coded_identifiers(column)[0]))

    def coded_identifiers(self, column: str) -> tuple[list[str], NDArray[Any]]:
        """Return the ID in each of a column's distinct cells, and each row's index among those."""
        if column not in self._identifiers:
            self._identifiers[column] = self._convert_distinct(column, _identifier)
        return self._identifiers[column]

    def positions(self, column: str, known: Sequence[str] | Mapping[str, int]) -> NDArray[np.int32]:
        """Return the index of each row's ID among those `known`, or -1."""
        position = known if isinstance(known, Mapping) else {id: n for n, id in enumerate(known)}
        names, codes = self.coded_identifiers(column)
        return np.asarray(np.array([position.get(name, -1) for name in names], np.int32)[codes])

    def _series(self, column: str) -> "pd.Series[Any]":
        self._check_unique(column)
        return self.cells[column]

    def _stored(self, column: str) -> ParquetColumns | None:
        """Return the cells if they are still compressed, to read that column from."""
        self._check_unique(column)
        self.columns_read.add(column)
        return self.cells if isinstance(self.cells, ParquetColumns) else None

    def _check_unique(self, column: str) -> None:
        if self._by_compact_name.get(compact_name(column), []).count(column) > 1:
            raise InputError(f"{self}: two columns are named '{column}'.")

    def _distinct(self, column: str) -> tuple[list[str], NDArray[Any]]:
        """Return a column's distinct texts, and each row's index among them."""
        if column not in self._distinct_texts:
            self._distinct_texts[column] = self._factorize(column)
        return self._distinct_texts[column]

    def _factorize(self, column: str) -> tuple[list[str], NDArray[Any]]:
        series = self._series(column)
        if not isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype("category")
        codes, values = pd.Categorical(series, copy=False).codes, category_list(series)
        texts = [value if type(value) is str else _as_text(value) for value in values]
        used = np.zeros(len(texts) + 1, dtype=bool)  # -1 is a null
        for _, block in in_blocks(codes):
            used[block.astype(np.intp)] = True
        if used[:-1].all() and not used[-1]:
            return texts, codes
        renumbered = (np.cumsum(used) - 1).astype(codes.dtype)[codes]
        return list(compress([*texts, ""], used.tolist())), renumbered

    def _convert_distinct(
        self, column: str, convert: Callable[[str], Any]
    ) -> tuple[list[Any], NDArray[Any]]:
        texts, codes = self._distinct(column)
        self.columns_read.add(column)
        converted, faults = [], {}
        for code, text in enumerate(texts):
            try:
                converted.append(convert(text))
            except CellError as error:
                faults[code] = str(error)
        if faults:
            row = int(np.isin(codes, list(faults)).argmax())
            self.raise_at(row, column, faults[codes[row]])
        return converted, codes

    def _convert(self, column: str, convert: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
        converted, codes = self._convert_distinct(column, convert)
        return np.asarray(np.array(converted, dtype=dtype)[codes])

    @cached_property
    def _decimal_mark(self) -> str:
        """The decimal mark of most cells that show one; '1,234' alone could have either."""
        if stated := self.settings.get("decimal"):
            return stated
        samples: dict[int, list[str]] = {}
        for position in range(len(self.headers)):
            series = self.frame.iloc[:, position]
            texts = category_list(series) if isinstance(series.dtype, pd.CategoricalDtype) else []
            samples[position] = [str(text) for text in texts[:: 1 + len(texts) // 2000]]
        if self.separator != ";" and not any(
            MAY_HAVE_DECIMAL_COMMA.search("\n".join(texts)) for texts in samples.values()
        ):
            return "."
        votes = {".": 0, ",": 0}
        ambiguous = None
        for position, texts in samples.items():
            for text in texts:
                marks = decimal_marks(text)
                if len(marks) == 1:
                    votes[marks.pop()] += 1
                elif marks and ("," in text or (self.separator == ";" and "." in text)):
                    ambiguous = (position, text)
        if ambiguous and self.separator != "," and not any(votes.values()):
            position, text = ambiguous
            self.raise_at(
                int((self.frame.iloc[:, position] == text).argmax()),
                self.headers[position],
                f"'{text}' could have a decimal mark or a thousands separator. "
                + how_to_set("decimal", ",", "."),
            )
        return "," if votes[","] > votes["."] else "."


def in_blocks(values: NDArray[Any]) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield the rows and the values of each block of a column that is in memory."""
    for start in range(0, len(values), BLOCK_ROWS):
        rows = slice(start, min(start + BLOCK_ROWS, len(values)))
        yield rows, values[rows]


def category_list(column: "pd.Series[Any]") -> list[Any]:
    """List a categorical column's categories. For text, this is quicker than pandas's `tolist`."""
    values: list[Any] = column.cat.categories.to_numpy(dtype=object).tolist()
    return values


def _number_or_missing(missing: str, text: str, mark: str) -> float:
    """Parse a number, or give NaN for one of the words or numbers in `missing`, as 'x|-9'."""
    codes = missing.split("|")
    if text.strip() in codes:
        return np.nan
    number = parse_number(text, mark)
    is_code = any(
        decimal_marks(c) and parse_number(c.replace(",", "."), ".") == number for c in codes
    )
    return np.nan if is_code else number


def _as_text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _tidy_text(text: str) -> str:
    """Normalise spaces and accents, so that texts which look alike are equal."""
    return " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())


def _identifier(text: str) -> str:
    if not (tidy := _tidy_text(text)):
        raise CellError("the ID is missing")
    return unescape_formula(tidy)
