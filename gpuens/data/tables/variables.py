"""Tables that have one column of values, and name each row's quantity in another."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.data.tables.cells import is_blank
from gpuens.data.tables.column_names import UNIT, VARIABLE
from gpuens.data.tables.table import Table

MAX_VARIABLES = 500


def pivot_variables(table: Table) -> Table:
    """Spread a column named 'value' into a column for each variable and unit that rows name."""
    value, variable, unit = (table.find(*names) for names in (("value",), VARIABLE, UNIT))
    if value is None or not (variable or unit):
        return table
    names = table.texts(variable) if variable else np.full(len(table), value, dtype=object)
    kept = [header for header in table.headers if header not in (variable, unit)]
    return spread(table, value, with_units(table, names), kept)


def whole_codes(table: Table, column: str) -> NDArray[np.object_]:
    """Read a column of codes as text, less the decimals that a program may have added: 65.0."""
    codes, distinct = pd.factorize(table.texts(column))
    return np.array([re.sub(r"[.,]0+$", "", text) for text in distinct], dtype=object)[codes]


def with_units(table: Table, names: NDArray[np.object_]) -> NDArray[np.object_]:
    """Add to each row's name for its quantity the unit that the row states, if any."""
    if not (unit := table.find(*UNIT)):
        return names
    # A row with no value may have no unit either, and takes that of its quantity's other rows.
    units = pd.Series(table.texts(unit), dtype=object)
    if (units == "").any():
        stated = units[units != ""].groupby(names[units != ""]).unique()
        usual = {name: found[0] for name, found in stated.items() if len(found) == 1}
        is_filled = (units != "") | np.array(
            [not is_blank(text) for text in table.texts(table.require("value"))]
        )
        units = units.where(is_filled, [usual.get(name, "") for name in names])
    return np.where(units == "", names, names + " (" + units.to_numpy() + ")")


def spread(table: Table, value: str, names: NDArray[np.object_], kept: Sequence[str]) -> Table:
    """Spread the `value` column into one for each of the rows' `names`, beside the `kept` ones.

    Rows are not merged, so errors can still name their lines: each has a value in one new column.
    """
    codes, distinct = pd.factorize(names)
    if len(distinct) > MAX_VARIABLES:
        table.raise_at(0, value, f"more than the limit of {MAX_VARIABLES} quantities")
    frame = table.frame
    columns = {name: frame[value].where(codes == n) for n, name in enumerate(distinct)}
    others = frame.loc[:, frame.columns.isin(kept) & (frame.columns != value)]
    return replace(table, cells=others.assign(**columns))
