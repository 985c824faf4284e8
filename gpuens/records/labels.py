"""The names that people and agencies give to the columns that label rows. Likeliest first."""

from gpuens.records.spellings import compact_name

YEAR = ("year", "water_year", "wy", "yr", "calendar_year", "years")
WATER_YEAR = ("water_year", "wy")
MONTH = ("month", "mon", "mo", "month_nu")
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


def is_among(header: str, names: tuple[str, ...]) -> bool:
    return compact_name(header) in map(compact_name, names)
