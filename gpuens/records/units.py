"""Units are read from a column's name or declared in the job, and never guessed."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpuens.errors import InputError, suggestion
from gpuens.records.spellings import plain_name
from gpuens.records.table import Table

CUBIC_METRES_IN_KAF = 1_233_481.83754752
CFS_DAY_IN_KAF = 86_400 / 43_560 / 1000

# How many kaf, inches or cubic feet a second there are in one of each unit.
VOLUME = {
    "kaf": 1.0,
    "af": 1e-3,
    "maf": 1e3,
    "m3": 1 / CUBIC_METRES_IN_KAF,
    "hm3": 1e6 / CUBIC_METRES_IN_KAF,
}
DEPTH = {"in": 1.0, "mm": 1 / 25.4, "cm": 1 / 2.54}
FLOW = {"cfs": 1.0, "m3/s": 0.3048**-3}
ALL_UNITS = VOLUME | DEPTH | FLOW
SPELLINGS = {plain_name(unit): unit for unit in ALL_UNITS} | {
    "taf": "kaf",
    "kac_ft": "kaf",
    "ac_ft": "af",
    "acre_feet": "af",
    "inches": "in",
    "cms": "m3/s",
    "m3s": "m3/s",
}
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Quantity:
    column: str
    unit: str


def split_unit(header: str) -> tuple[str, str | None]:
    """'Volume (kaf)' is ('volume', 'kaf')."""
    name = plain_name(header)
    for spelling in sorted(SPELLINGS, key=len, reverse=True):
        if name.endswith(f"_{spelling}"):
            return name.removesuffix(f"_{spelling}"), SPELLINGS[spelling]
    return name, None


def unit_of(table: Table, column: str, declared: str | None) -> str:
    """A declared unit that gpuens does not know is kept as a label."""
    suffix = split_unit(column)[1]
    declared = declared and SPELLINGS.get(plain_name(declared), declared)
    if suffix and declared and suffix != declared:
        raise InputError(
            f"{table.path}: column '{column}' is in {suffix}, but {declared} is declared."
        )
    return suffix or declared or UNKNOWN


def find_quantity(
    table: Table, stems: Sequence[str], units: dict[str, float], declared: str | None, key: str
) -> Quantity | None:
    """The column named for one of `stems`, whose unit must be one of `units`."""
    found = [header for header in table.headers if split_unit(header)[0] in stems]
    if not found:
        for header in table.headers:
            stem, _, suffix = plain_name(header).rpartition("_")
            if stem in stems:
                raise InputError(
                    f"{table.path}: column '{header}' has the unknown unit '{suffix}'. "
                    + suggestion(suffix, units)
                )
        return None
    if len(found) > 1:
        raise InputError(f"{table.path}: '{found[0]}' and '{found[1]}' hold the same quantity.")
    unit = unit_of(table, found[0], declared)
    if unit not in units:
        raise InputError(
            f"{table.path}: column '{found[0]}' needs one of the units {', '.join(units)}"
            f"{'' if unit == UNKNOWN else f', not {unit}'}. End its name with one, as in "
            f"'{stems[0]}_{next(iter(units))}', or set '{key}' under [data.units]."
        )
    return Quantity(found[0], unit)


def require_quantity(
    table: Table, stems: Sequence[str], units: dict[str, float], declared: str | None, key: str
) -> Quantity:
    if quantity := find_quantity(table, stems, units, declared, key):
        return quantity
    example = f"{stems[0]}_{next(iter(units))}"
    raise InputError(f"{table.path}: no column '{example}'. {suggestion(example, table.headers)}")
