"""The one way to open a table: delimited or spaced text, a workbook, or Parquet."""

import hashlib
import logging
from pathlib import Path

import pandas as pd

from gpuens.errors import InputError, format_list, suggestion
from gpuens.records.delimited import NoTableError, delimited_table
from gpuens.records.reshaping import pivot_variables
from gpuens.records.table import Table
from gpuens.records.workbooks import SIGNATURES, workbook_sheets
from gpuens.table_source import TableSource, how_to_set
from gpuens.text_files import decode, read_bytes, unzipped

MAX_FILE_BYTES = 4 << 30
MAX_PARQUET_VALUES = 2_000_000_000

log = logging.getLogger(__name__)


def read_table(source: TableSource, key: tuple[str, ...]) -> Table:
    """`key` holds the spellings of columns, any of which marks the header row."""
    path = source.path
    content = unzipped(read_bytes(path, MAX_FILE_BYTES), path)
    if content.startswith(b"PAR1"):
        table = Table(source, _read_parquet(content, path))
    elif content.startswith(SIGNATURES):
        table = _read_workbook(content, source, key)
    else:
        table = delimited_table(decode(content, path, source.settings.get("encoding")), source, key)
    table.digest = hashlib.sha256(content).hexdigest()
    if table.left_out:
        log.info(f"{table}: taken as notes or totals, and left out: {table.left_out}.")
    return pivot_variables(table)


def _read_workbook(content: bytes, source: TableSource, key: tuple[str, ...]) -> Table:
    sheets = workbook_sheets(content, source.path)
    if name := source.settings.get("sheet"):
        if name not in sheets:
            raise InputError(f"{source}: no sheet '{name}'. {suggestion(name, sheets)}")
        sheets = {name: sheets[name]}
    tables, faults = {}, []
    for name, text in sheets.items():
        try:
            tables[name] = delimited_table(text(), source, key, name)
        except NoTableError as fault:
            faults.append(fault)
    if len(tables) > 1:
        raise InputError(
            f"{source}: several sheets have tables: {format_list(tables)}. "
            f"{how_to_set('sheet', next(iter(tables)))} to choose."
        )
    if not tables:
        raise faults[0] if faults else InputError(f"{source}: the workbook shows no sheet.")
    return tables.popitem()[1]


def _read_parquet(content: bytes, path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        names = pq.read_schema(pa.BufferReader(content)).names
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
        if (values := file.metadata.num_rows * len(names)) > MAX_PARQUET_VALUES:
            raise InputError(
                f"{path}: {values:,} values is over the limit of {MAX_PARQUET_VALUES:,}."
            )
        frame: pd.DataFrame = file.read().to_pandas(
            date_as_object=False, ignore_metadata=True, split_blocks=True
        )
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{path}: a damaged Parquet file ({error}).") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    for name in names:
        if name.startswith("__index_level_"):
            is_dated = pd.api.types.is_datetime64_any_dtype(frame[name]) and "date" not in frame
            frame = frame.rename(columns={name: "date"}) if is_dated else frame.drop(columns=name)
    return frame
