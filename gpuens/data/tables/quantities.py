"""Columns that hold something other than flow, and so must never be summed to a volume."""

import re

from gpuens.data.tables.column_names import meaning_of
from gpuens.data.tables.table import Table
from gpuens.data.units import FLOW, VOLUME

EXTREMES = "extremes of flow"
# By how a column's name ends, less its unit. So Stage Creek is a river, and creek_stage is not.
QUANTITIES = {
    "water levels": "stage|level|elevation|elev|(gage|gauge)_?(height|ht)|forebay|depth|"
    "(?<!acre_)(?<!ac_)(?<!cubic_)(?<!second_)(ft|feet)",
    "storage": "storage|contents?|storage_volume",
    "temperatures": "temperature|temp|tavg|tmax|tmin|deg_?[cf]",
    "snow or precipitation": "swe|wteq|precipitation|precip(_accum)?",
    EXTREMES: "(peak|max|maximum|min|minimum)_(flow|discharge)",
}
ENDINGS = {
    quantity: re.compile(rf"(^|_)({names})(_(m|c|f|mean|avg|daily|monthly|eom))*$")
    for quantity, names in QUANTITIES.items()
}
MOVEMENT = re.compile(r"(^|_)(to|into|from|change|delta)_")  # such as a release from storage


def other_quantity(table: Table, column: str) -> str | None:
    """Name what a column holds, if its name or its agency's code says that it is not flow."""
    meaning = meaning_of(table, column)
    found = next((name for name, ending in ENDINGS.items() if ending.search(meaning.stem)), None)
    is_rate = meaning.unit in FLOW and found != EXTREMES
    is_volume = meaning.unit in VOLUME and found not in ("storage", EXTREMES)
    return None if is_rate or is_volume or MOVEMENT.search(meaning.stem) else found
