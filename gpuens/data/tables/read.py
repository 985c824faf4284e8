"""The one way to open a table: delimited or spaced text, a workbook, or Parquet."""

import hashlib
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuens.data.files import TableSource, decode, read_bytes, unzipped
from gpuens.data.layouts.netcdf_stations import station_table
from gpuens.data.layouts.registry import converted, table_from_text
from gpuens.data.netcdf import is_netcdf
from gpuens.data.tables import column_names, parquet
from gpuens.data.tables.headers import years_across
from gpuens.data.tables.sheets import table_among_sheets
from gpuens.data.tables.table import Table
from gpuens.data.tables.variables import pivot_variables
from gpuens.data.tables.workbooks import SIGNATURES, workbook_sheets

MAX_FILE_BYTES = 4 << 30
MAX_COMPRESSED_COLUMNS = 32  # reading one alone costs time in proportion to their number

log = logging.getLogger(__name__)


def read_table(source: TableSource, key: tuple[str, ...], *, is_long: bool = False) -> Table:
    """Read a file as a `Table`, telling its format from its content and not its name.

    `key` holds spellings of columns, any of which marks the header row. If a Parquet table
    `is_long` and has few columns, they are decoded as they are used; call `Table.check_unread`
    after that.
    """
    if is_netcdf(source):
        return station_table(source, key)
    path = source.path
    content = unzipped(read_bytes(path, MAX_FILE_BYTES), path)
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(parquet.SIGNATURE):
        columns = parquet.ParquetColumns(content, path)
        stays_compressed = is_long and len(columns.columns) <= MAX_COMPRESSED_COLUMNS
        table = converted(Table(source, columns if stays_compressed else columns.to_frame()))
    elif content.startswith(SIGNATURES):
        table = _read_workbook(content, source, key)
    else:
        text = decode(content, path, source.settings.get("encoding"))
        del content  # it may be large
        table = table_from_text(text, source, key)
    table.digest = digest
    pa.default_memory_pool().release_unused()  # or Arrow keeps what parsing took
    if table.left_out:
        log.info(f"{table}: taken as notes or totals, and left out: {table.left_out}.")
    return pivot_variables(table)


def _read_workbook(content: bytes, source: TableSource, key: tuple[str, ...]) -> Table:
    """Read the sheet that the file's settings name, or else the only one with a table."""
    return table_among_sheets(
        workbook_sheets(content, source.path),
        source,
        lambda text, sheet: table_from_text(text, source, key, sheet),
        needs_numbers=not set(key).isdisjoint(column_names.TIME),
    )


def transpose_years(table: Table) -> Table:
    """Transpose a table that has a row for each quantity and a column for each year.

    Any other table is returned as it is.
    """
    years = years_across(table.headers)
    if not years or table.headers[0] in years or table.find(*column_names.SITE):
        return table
    columns = np.array([table.numbers(header) for header in years])
    frame = pd.DataFrame(columns, columns=table.texts(table.headers[0]))
    frame.insert(0, "year", list(years.values()), allow_duplicates=True)
    frame.index = pd.Index([f"of {year}" for year in years])
    return replace(table, cells=frame)
