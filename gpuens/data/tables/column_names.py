"""What a column holds, from the name that a person or an agency gave it."""

from gpuens.data.tables.cells import compact_name
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.units import UNKNOWN, known_unit, split_unit
from gpuens.errors import InputError

YEAR = ("year", "water_year", "wy", "yr", "calendar_year", "years")
WATER_YEAR = ("water_year", "wy")
MONTH = ("month", "mon", "mo")
DAY = ("day",)
DATE = ("date", "datetime", "time", "timestamp", "obs_date")
ISSUE_DATE = ("issue_date", "forecast_date", "publication_date", "date")
SITE = (
    *("site_id", "site", "site_no", "site_number", "monitoring_location_id"),
    *(f"{word}{end}" for word in ("gauge", "gage") for end in ("_id", "", "_no", "_number")),
)
STATION = ("station_id", "station", "station_triplet", "triplet", "station_no", "station_number")
# Where a table is about places, and not a table of predictors, these too can only be IDs.
ANY_SITE = (*SITE, *STATION, "usgs_id", "id")
ANY_STATION = (*STATION, *SITE, "id")
TIME = (*YEAR, *DATE, *ISSUE_DATE)
ANY_LABEL = (*TIME, *ANY_SITE)
VARIABLE = ("parameter_code", "element_code", "element", "variable", "parameter", "param")
UNIT = ("units", "unit", "unit_of_measure", "unit_code")


def is_among(header: str, names: tuple[str, ...]) -> bool:
    """Tell whether a header spells one of the names, whatever its case and punctuation."""
    return compact_name(header) in map(compact_name, names)


def column_meaning(header: str) -> Meaning:
    """Interpret a header, as a name and a unit."""
    return Meaning(*split_unit(header))


def meaning_of(table: Table, header: str) -> Meaning:
    """Interpret a header as the table's layout does, or else by its own words."""
    return table.meanings.get(header) or column_meaning(header)


def unit_of(table: Table, column: str, declared: str | None) -> str:
    """Return a column's unit, from its name or as `declared`. If both state one, they must agree.

    A declared unit that gpuens does not know is kept as a label.
    """
    meaning = meaning_of(table, column)
    if declared:
        declared = known_unit(declared) or declared
    if meaning.unit and declared and meaning.unit != declared:
        raise InputError(
            f"{table}: column '{column}' is in {meaning.unit}, but {declared} is declared."
        )
    return meaning.unit or declared or meaning.default_unit or UNKNOWN
