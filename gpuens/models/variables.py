"""What is kept of each forecast: its status, and the variables of the archive."""

import math
from dataclasses import dataclass
from enum import IntEnum

from gpuens.predictors.inputs import Inputs


class Status(IntEnum):
    """How a forecast was made, or why it is missing. Archives store these numbers."""

    NOT_COMPUTED = -1
    OK = 0
    CLIMATOLOGY_SHORT_RECORD = 1
    CLIMATOLOGY_NO_PREDICTOR = 2
    CLIMATOLOGY_NO_FIT = 3
    MISSING_TOO_FEW_YEARS = 4
    MISSING_SEASON_OVER = 5
    NOT_HELD_OUT = 6
    CLIMATOLOGY_STATIONS_MISSING = 7
    FAILED = 8


EXPLANATIONS = {
    Status.NOT_COMPUTED: "not computed yet",
    Status.OK: "made by the method",
    Status.CLIMATOLOGY_SHORT_RECORD: "climatology: under 10 training years",
    Status.CLIMATOLOGY_NO_PREDICTOR: "climatology: no usable predictor",
    Status.CLIMATOLOGY_NO_FIT: "climatology: no model could be fitted",
    Status.CLIMATOLOGY_STATIONS_MISSING: "climatology: half of the stations are missing",
    Status.MISSING_TOO_FEW_YEARS: "missing: under 3 training years",
    Status.MISSING_SEASON_OVER: "missing: the season is over",
    Status.FAILED: "missing: an error was raised",
}


@dataclass(frozen=True)
class Variable:
    """An archive variable. It has a value for each forecast, along any `extra` dimensions."""

    long_name: str
    dtype: str = "float32"
    blank: float = math.nan  # its value where there is no forecast
    extra: tuple[str, ...] = ()
    is_volume: bool = False  # it has the outcome's units
    in_rows: bool = False  # it is large, so a task holds it as `Rows`


VARIABLES = {
    "volume": Variable("forecast seasonal volume", extra=("member",), is_volume=True, in_rows=True),
    "point": Variable("point forecast of the seasonal volume", is_volume=True),
    "bounds": Variable("the method's own 0.1 and 0.9 quantiles", extra=("bound",), is_volume=True),
    "status": Variable("why a forecast is missing or is climatology", "int8", Status.NOT_COMPUTED),
    "in_training": Variable("whether the fold may learn from it", "bool", 0, ("record_year",)),
    "training_size": Variable("number of years that the forecast was fitted to", "int16", 0),
    "span": Variable("span of the model with the most weight"),
    "degree": Variable("degree of the model with the most weight", "int8", 0),
    "predictor_weight": Variable("weight of the models that use it", extra=("predictor",)),
    "station_weight": Variable(
        "station's share of the index", extra=("element", "slot"), in_rows=True
    ),
    "box": Variable("the box that the fold picked, in degrees", extra=("searched", "edge")),
}


def extra_sizes(inputs: Inputs, members: int, states_bounds: bool) -> dict[str, int]:
    """Return the length of each extra dimension, which is 0 if the run has no use for it."""
    return {
        "member": members,
        "bound": 2 if states_bounds else 0,
        "record_year": len(inputs.years),
        "predictor": len(inputs.predictor_names),
        "element": len(inputs.elements),
        "searched": len(inputs.searches),
        "edge": 4 if inputs.searches else 0,
        "slot": inputs.site_station.shape[1],
    }


def kept_variables(sizes: dict[str, int]) -> dict[str, Variable]:
    """Return the variables that a run stores: those with no extra dimension of length 0."""
    return {
        name: variable
        for name, variable in VARIABLES.items()
        if all(sizes[dimension] for dimension in variable.extra)
    }
