"""What was known on each issue date, in the plain arrays that a task takes to its worker."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers


@dataclass(frozen=True)
class BoxSearch:
    """The boxes of a climate field from which each fold picks one, as the predictor `name`."""

    name: str
    means: Floats  # (issue, year, box)
    edges: Floats  # (box, edge): west, east, south and north


@dataclass(frozen=True)
class Inputs:
    """A job's outcomes and predictors, before anything has been learned from them.

    Missing values are NaN. Nothing with an issue axis is dated on or after that issue date, and
    only climate is from another water year. An element is a quantity that stations give, such as
    `swe`. A slot is a position in a site's list of stations.
    """

    sites: tuple[str, ...]
    issues: tuple[str, ...]
    years: Integers  # water years
    outcome: Floats  # (site, year): the observed seasonal volume
    trainable: Booleans  # (year,): within the job's `train_years`
    before_season: Booleans  # (site, issue): the season has not begun
    season_open: Booleans  # (site, issue): the season has days left
    months_due: Booleans  # (site, issue, month): in the season, and over
    monthly: Floats  # (site, month, year); no months unless they are parts of the outcome

    direct_names: tuple[str, ...]
    direct: Floats  # (site, issue, predictor, year): predictors that need no learning
    repeats_last_outcome: Booleans  # (site, predictor): the column is last year's outcome
    climate_names: tuple[str, ...]  # the last of the direct predictors
    searches: tuple[BoxSearch, ...]  # for those of them whose box each fold picks

    is_table: bool  # the job has a table of ready predictors, not records
    table: Floats  # (site, predictor, year): a table's columns, whenever they are known
    known: Booleans  # (issue, predictor): the column is listed for that issue date
    known_last: Booleans  # (predictor,): the column is listed for the latest date

    elements: tuple[str, ...]
    stations: tuple[str, ...]
    readings: Floats  # (station, issue, element, year)
    site_station: Integers  # (site, slot): positions in `stations`, then -1
    station_prior: Floats  # (site, slot): 1 for a station that the user named, less with distance
    daily: Floats  # (station, element, day, year), for methods that search; else with no days

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return (*self.elements, *self.direct_names)

    def for_sites(self, chosen: slice) -> Self:
        """Return the inputs of some of the sites, with only the stations that they use."""
        links = self.site_station[chosen]
        slots = (links >= 0).any(axis=0)
        links = links[:, slots]
        used = np.unique(links[links >= 0])
        return replace(
            self,
            sites=self.sites[chosen],
            outcome=self.outcome[chosen],
            before_season=self.before_season[chosen],
            season_open=self.season_open[chosen],
            months_due=self.months_due[chosen],
            monthly=self.monthly[chosen],
            direct=self.direct[chosen],
            repeats_last_outcome=self.repeats_last_outcome[chosen],
            stations=tuple(self.stations[index] for index in used),
            table=self.table[chosen],
            readings=self.readings[used],
            daily=self.daily[used],
            station_prior=self.station_prior[chosen][:, slots],
            site_station=np.where(links >= 0, np.searchsorted(used, links), -1),
        )
