"""A Parquet file's columns, decoded only as they are asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gpuens.errors import InputError

SIGNATURE = b"PAR1"
MAX_VALUES = 2_000_000_000
INDEX_PREFIX = "__index_level_"  # of the column in which pandas saves an index with no name


class ParquetColumns:
    """Stands in for a DataFrame, but keeps its columns compressed.

    Decoded, a long table of daily records is ten times the size of its file, and finding the memory
    for that takes longer than the decoding. So numbers and dates can be had a block at a time.
    """

    def __init__(self, content: bytes, path: Path) -> None:
        import pyarrow.parquet as pq

        self._path, self._decoded = path, set[str]()
        with self._reporting_damage():
            schema = pq.read_schema(pa.BufferReader(content))
            names, flat = schema.names, [f.name for f in schema if not f.type.num_fields]
            metadata = pq.read_metadata(pa.BufferReader(content))
            # Each read opens the file anew, so that threads can take a column each.
            self._open: Callable[[], Any] = lambda: pq.ParquetFile(
                pa.BufferReader(content), metadata=metadata, read_dictionary=flat
            )
            self._types = {field.name: field.type for field in self._open().schema_arrow}
        if (values := metadata.num_rows * len(names)) > MAX_VALUES:
            raise InputError(f"{path}: {values:,} values is over the limit of {MAX_VALUES:,}.")
        self.index = pd.RangeIndex(1, metadata.num_rows + 1)
        # A column of lists or records, such as GeoParquet's bounding boxes, is left out.
        self._kept = [
            n
            for n, field in enumerate(schema)
            if not (field.name.startswith(INDEX_PREFIX) or field.type.num_fields)
        ]
        dated = (
            n
            for n, name in enumerate(names)
            if name.startswith(INDEX_PREFIX) and _is_date(self._types[name])
        )
        if "date" not in names and (position := next(dated, None)) is not None:
            self._kept = sorted([*self._kept, position])
        stored = [names[position] for position in self._kept]
        self.columns = ["date" if name.startswith(INDEX_PREFIX) else name for name in stored]
        self._stored_name = dict(zip(self.columns, stored, strict=True))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        name = self._stored_name[column]
        self._decoded.add(name)
        with self._reporting_damage():
            if pa.types.is_dictionary(self._types[name]):
                return pd.Series(self._categorical(name), self.index, copy=False)
            return self._as_frame(self._open().read([name])).iloc[:, 0]

    def to_frame(self) -> pd.DataFrame:
        """Decode all of the columns."""
        with self._reporting_damage():
            frame = self._as_frame(self._open().read().select(self._kept))
        frame.columns = pd.Index(self.columns)
        return frame

    def has_numbers(self, column: str) -> bool:
        """Tell whether a column is stored as numbers."""
        kind = self._types[self._stored_name[column]]
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))

    def has_dates(self, column: str) -> bool:
        """Tell whether a column is stored as dates or times, with no time zone."""
        kind = self._types[self._stored_name[column]]
        return _is_date(kind) and not getattr(kind, "tz", None)

    def blocks(self, column: str, max_rows: int) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield the rows and values of each block of numbers or dates. A null is NaN or NaT."""
        name, start = self._stored_name[column], 0
        self._decoded.add(name)
        with self._reporting_damage():
            for batch in self._open().iter_batches(max_rows, columns=[name], use_threads=False):
                rows = slice(start, start := start + len(batch))
                self._check_length(start <= len(self))
                yield rows, batch[name].to_numpy(zero_copy_only=False)
            self._check_length(start == len(self))

    def check_unread(self) -> None:
        """Look for damage in the columns that have not been decoded."""
        if unread := [name for name in self._types if name not in self._decoded]:
            with self._reporting_damage():
                for _ in self._open().iter_batches(columns=unread, use_threads=False):
                    pass

    def _categorical(self, name: str) -> "pd.Categorical[Any]":
        """Join the row groups of a column of text, each of which has a dictionary of its own."""
        code_of: dict[object, int] = {}
        codes: NDArray[Any] = np.empty(len(self), np.int16)
        file, start = self._open(), 0
        for group in range(file.num_row_groups):
            for part in file.read_row_group(group, [name], use_threads=False)[name].chunks:
                own = [code_of.setdefault(t, len(code_of)) for t in part.dictionary.to_pylist()]
                if len(code_of) > np.iinfo(codes.dtype).max:
                    codes = codes.astype(np.int32)
                indices = part.indices.fill_null(len(own)) if part.null_count else part.indices
                rows = slice(start, start := start + len(part))
                self._check_length(start <= len(self))
                codes[rows] = np.array([*own, -1], codes.dtype)[indices.to_numpy()]
        self._check_length(start == len(self))
        categories = pd.Index(list(code_of), dtype="object")
        return pd.Categorical.from_codes(codes, categories, validate=False)

    def _as_frame(self, table: pa.Table) -> pd.DataFrame:
        self._check_length(len(table) == len(self) or not table.num_columns)
        frame: pd.DataFrame = table.to_pandas(
            date_as_object=False, ignore_metadata=True, split_blocks=True
        )
        frame.index = self.index[: len(frame)]
        return frame

    @staticmethod
    def _check_length(is_right: bool) -> None:
        if not is_right:
            raise OSError("a column is not as long as the table")

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, LookupError, UnicodeError) as error:
            raise InputError(f"{self._path}: a damaged Parquet file ({error}).") from None


def _is_date(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))
