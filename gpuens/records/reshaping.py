"""Tables that name their quantities down a column, made into tables with a column for each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.records import labels
from gpuens.records.footnotes import years_across
from gpuens.records.labels import is_among
from gpuens.records.table import Table

VARIABLE = ("sensor_num", "parameter_code", "element_code", "element", "variable", "parameter")
UNIT = ("units", "unit", "unit_of_measure", "unit_code")
CDEC_SENSORS = {"3": "swe", "82": "revised_swe", "2": "precip_accum", "41": "flow", "8": "flow"}
USGS_STATISTIC_OF_THE_MEAN = ("00003", "3")
MAX_VARIABLES = 500


def pivot_variables(table: Table) -> Table:
    """Each row keeps its line, and has a value in its own quantity's column alone."""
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
    """A table with a row for each quantity and a column for each year, turned over."""
    years = years_across(table.headers)
    if not years or table.headers[0] in years or table.find(*labels.SITE):
        return table
    columns = np.array([table.numbers(header) for header in years])
    frame = pd.DataFrame(columns, columns=table.texts(table.headers[0]))
    frame.insert(0, "year", list(years.values()), allow_duplicates=True)
    frame.index = pd.Index([f"of {year}" for year in years])
    return replace(table, frame=frame)
