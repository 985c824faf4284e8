"""What is kept of each forecast. Each variable lies on (site, issue, year[, repeat]) + `extra`."""

import math
from dataclasses import dataclass

from gpuens.members.status import Status
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class Variable:
    long_name: str
    dtype: str = "float32"
    blank: float = math.nan
    extra: tuple[str, ...] = ()
    is_volume: bool = False


VARIABLES = {
    "volume": Variable("forecast seasonal volume", extra=("member",), is_volume=True),
    "point": Variable("point forecast of the seasonal volume", is_volume=True),
    "bounds": Variable("the method's own 0.1 and 0.9 quantiles", extra=("bound",), is_volume=True),
    "status": Variable("why a forecast is missing or is climatology", "int8", Status.NOT_COMPUTED),
    "in_training": Variable("whether the fold may learn from it", "bool", 0, ("record_year",)),
    "training_size": Variable("number of years that the forecast was fitted to", "int16", 0),
    "span": Variable("span of the model with the most weight"),
    "degree": Variable("degree of the model with the most weight", "int8", 0),
    "predictor_weight": Variable("weight of the models that use it", extra=("predictor",)),
    "station_weight": Variable("station's share of the index", extra=("element", "slot")),
    "box": Variable("the box that the fold picked, in degrees", extra=("searched", "edge")),
}


def extra_sizes(inputs: Inputs, members: int, states_bounds: bool) -> dict[str, int]:
    return {
        "member": members,
        "bound": 2 * states_bounds,
        "record_year": len(inputs.years),
        "predictor": len(inputs.predictor_names),
        "element": len(inputs.elements),
        "searched": len(inputs.searches),
        "edge": 4 * bool(inputs.searches),
        "slot": inputs.site_station.shape[1],
    }


def kept_variables(sizes: dict[str, int]) -> dict[str, Variable]:
    """All but those with nothing to hold, such as station weights in a job with no stations."""
    return {
        name: variable
        for name, variable in VARIABLES.items()
        if all(sizes[dimension] for dimension in variable.extra)
    }
