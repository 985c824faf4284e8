"""Why a forecast is missing or fell back to climatology. The codes are stored, so they stay."""

from enum import IntEnum


class Status(IntEnum):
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
    Status.FAILED: "missing: the site failed",
}
