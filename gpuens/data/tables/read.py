"""The one way to open a table: delimited or spaced text, a workbook, or Parquet."""

import hashlib
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpuens.data.files import TableSource, decode, how_to_set, read_bytes, unzipped
from gpuens.data.tables import column_names
from gpuens.data.tables.column_names import UNIT, VARIABLE, is_among
from gpuens.data.tables.delimited import NoTableError, delimited_table
from gpuens.data.tables.headers import years_across
from gpuens.data.tables.table import Table
from gpuens.data.tables.workbooks import SIGNATURES, workbook_sheets
from gpuens.errors import InputError, format_list, suggestion

MAX_FILE_BYTES = 4 << 30
MAX_PARQUET_VALUES = 2_000_000_000
CDEC_SENSORS = {"3": "swe", "82": "revised_swe", "2": "precip_accum", "41": "flow", "8": "flow"}
USGS_STATISTIC_OF_THE_MEAN = ("00003", "3")
MAX_VARIABLES = 500

log = logging.getLogger(__name__)


def read_table(source: TableSource, key: tuple[str, ...]) -> Table:
    """Read a file as a `Table`, telling its format from its content and not its name.

    `key` holds spellings of columns, any of which marks the header row.
    """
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
    return _pivot_variables(table)


def _read_workbook(content: bytes, source: TableSource, key: tuple[str, ...]) -> Table:
    """Read the sheet that the file's settings name, or else the only one with a table."""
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


def _pivot_variables(table: Table) -> Table:
    """Spread a column named 'value' into a column for each variable and unit that rows name.

    Rows are not merged, so errors can still name their lines: each has a value in one new column.
    """
    value, variable, unit = (table.find(*names) for names in (("value",), VARIABLE, UNIT))
    if value is None or not (variable or unit):
        return table
    names = table.texts(variable) if variable else np.full(len(table), value, dtype=object)
    if variable and is_among(variable, ("sensor_num",)):
        names = np.array([CDEC_SENSORS.get(name, f"sensor {name}") for name in names], dtype=object)
    if variable and (statistic := table.find("statistic_id")):
        is_mean = np.isin(table.texts(statistic), USGS_STATISTIC_OF_THE_MEAN)
        names = np.where(
            np.isin(names, ("00060", "60")) & is_mean, "flow", names + " " + table.texts(statistic)
        )
    if unit:
        units = table.texts(unit)
        names = np.where((units == "") | (names == "00060"), names, names + " (" + units + ")")
    codes, distinct = pd.factorize(names)
    if len(distinct) > MAX_VARIABLES:
        table.raise_at(0, variable or value, f"more than the limit of {MAX_VARIABLES} quantities")
    columns = {name: table.frame[value].where(codes == n) for n, name in enumerate(distinct)}
    others = table.frame.drop(columns=[name for name in (value, variable, unit) if name])
    return replace(table, frame=pd.concat([others, pd.DataFrame(columns)], axis=1))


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
    return replace(table, frame=frame)
