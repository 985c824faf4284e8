"""What was known on each issue date, in the plain arrays that a task takes to its worker."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Array, Booleans, Floats, Int32s, Integers
from gpuens.data.quality.outcomes import OutcomeCheck
from gpuens.predictors.issue_values import IssueValues

AGREEMENT = 0.02  # of a volume and its gauge's days, since agencies round one and revise the other
REGION_FLOW, REGION_RECENT_FLOW = "region_flow", "region_recent_flow"  # from `NearbyGauges`


@dataclass(frozen=True)
class BoxSearch:
    """The boxes of a climate field from which each fold picks one, as the predictor `name`."""

    name: str
    means: Floats  # (issue, year, box)
    edges: Floats  # (box, edge): west, east, south and north


@dataclass(frozen=True)
class GaugedVolume:
    """What has passed each site's own gauge in the season, in the outcome's unit.

    A cutoff is a day of the calendar. A forecast's cutoff is its issue date or, if its gauge's
    record stops short of that, the day after the record's last.
    """

    total: Floats  # (site, cutoff, year): before each cutoff; NaN where too many days are missing
    cutoff: Int32s  # (site, issue, year): positions in `total`, which is NaN if there is none
    at_least: Floats  # (site, issue, year): that total, and any days that were reported later
    agrees: Floats  # (site, year): 1 if the gauge's flow is the outcome, 0 if not; NaN if unknown

    def for_sites(self, chosen: slice) -> Self:
        used, cutoff = _renumbered(self.cutoff[chosen])
        total = self.total[chosen].take(used, axis=1)
        return type(self)(
            total, cutoff.astype(np.int32), self.at_least[chosen], self.agrees[chosen]
        )

    def for_issues(self, chosen: slice) -> Self:
        return replace(self, cutoff=self.cutoff[:, chosen], at_least=self.at_least[:, chosen])

    def as_in_last_year(self) -> Self:
        """Cut every year off no later than the last."""
        cutoff = np.minimum(self.cutoff, self.cutoff[..., -1:])
        total = np.nan_to_num(np.take_along_axis(self.total, cutoff, axis=1))
        at_least = np.where(cutoff < self.cutoff, total, self.at_least)
        return replace(self, cutoff=cutoff, at_least=at_least)


@dataclass(frozen=True)
class NearbyGauges:
    """The flow to date of the region's sites that are near each site."""

    flow: Floats  # (gauge, issue, year), as a square root
    site_gauge: Integers  # (site, slot): positions in `flow`, or -1
    prior: Floats  # (site, slot): less with distance
    recent: Floats | None = None  # as `flow`, of the last 10 days; for jobs that go into the season

    def for_sites(self, chosen: slice) -> Self:
        used, slots, links = _links_of(self.site_gauge[chosen])
        recent = None if self.recent is None else self.recent[used]
        return type(self)(self.flow[used], links, self.prior[chosen][:, slots], recent)

    def for_issues(self, chosen: slice) -> Self:
        recent = None if self.recent is None else self.recent[:, chosen]
        return replace(self, flow=self.flow[:, chosen], recent=recent)

    def as_in_last_year(self) -> Self:
        """Blank every year's flow where the last year has none."""
        recent = None if self.recent is None else _blank_as_last_year(self.recent.copy())
        return replace(self, flow=_blank_as_last_year(self.flow.copy()), recent=recent)

    def any_reports(self) -> Booleans:
        """Flag where (site, issue, year) any of a site's gauges has a flow."""
        reports = ~np.isnan(self.flow)
        return np.array([reports[links[links >= 0]].any(axis=0) for links in self.site_gauge])


@dataclass(frozen=True)
class RegionCorrelations:
    """What each site's folds learn from the region's other sites: see `predictors.region`."""

    pairs: NDArray[np.float32]  # (site, issue, draw, pair): correlations, or NaN where unknown
    trust: NDArray[np.float32]  # (site, issue, draw): how much they count, from 0 to 1
    first_year: int | None  # a fold's draw is its year's position less this, or else its repeat

    def for_sites(self, chosen: slice) -> Self:
        return replace(self, pairs=self.pairs[chosen], trust=self.trust[chosen])

    def for_issues(self, chosen: slice) -> Self:
        return replace(self, pairs=self.pairs[:, chosen], trust=self.trust[:, chosen])


@dataclass(frozen=True)
class Inputs:
    """A job's outcomes and predictors, before anything has been learned from them.

    Missing values are NaN. Nothing with an issue axis is dated on or after that issue date, and
    only climate and the user's series are from another water year. An element is a quantity that
    stations give, such as `swe`. A slot is a position in a site's list of stations.
    """

    sites: tuple[str, ...]
    issues: tuple[str, ...]
    years: Integers  # water years
    outcome: Floats  # (site, year): the seasonal volume as it was read, right or wrong
    may_be_code: Booleans  # (site, year): it was given as 999 or the like, and may now be NaN
    trainable: Booleans  # (year,): within the job's `train_years`
    before_season: Booleans  # (site, issue): the season has not begun
    season_open: Booleans  # (site, issue): the season has days left
    month_over: Booleans  # (site, issue): a month of the season is over
    months_due: Booleans  # (site, issue, month): in the season, and over
    monthly: Floats  # (site, month, year); no months unless they are parts of the outcome

    direct_names: tuple[str, ...]
    direct_values: IssueValues  # see `direct`
    series_names: tuple[str, ...]  # those of the direct predictors that are the job's [series]
    climate_names: tuple[str, ...]  # the last of the direct predictors
    searches: tuple[BoxSearch, ...]  # for those of them whose box each fold picks

    is_table: bool  # the job has a table of ready predictors, not records
    table: Floats  # (site, predictor, year): a table's columns, whenever they are known
    known: Booleans  # (issue, predictor): the column is listed for that issue date
    known_last: Booleans  # (predictor,): the column is listed for the latest date

    elements: tuple[str, ...]
    stations: tuple[str, ...]
    station_values: IssueValues  # see `readings`
    site_station: Integers  # (site, slot): positions in `stations`, then -1
    station_prior: Floats  # (site, slot): 1 for a station that the user named, less with distance
    daily: dict[str, Floats]  # each element's records (station, day, year), for methods that search

    outcome_check: OutcomeCheck | None = None  # with which each fold leaves out wrong outcomes
    gauged: GaugedVolume | None = None  # if a gauge may measure the outcome, and a season has begun
    nearby_gauges: NearbyGauges | None = None  # for the region's direct predictors
    region: RegionCorrelations | None = None
    daily_as_in_last_year: bool = False  # see `as_in_last_year`; the search of the days applies it

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return (*self.elements, *self.direct_names)

    @property
    def direct(self) -> Floats:
        """The predictors that need no learning, as (site, issue, predictor, year)."""
        return self.direct_values.array

    @property
    def readings(self) -> Floats:
        """The stations' elements, as (station, issue, element, year); none if there is `daily`."""
        return self.station_values.array

    def for_sites(self, chosen: slice) -> Self:
        """Return the inputs of some of the sites, with only the stations that they use."""
        used, slots, links = _links_of(self.site_station[chosen])
        return replace(
            self,
            sites=self.sites[chosen],
            outcome=self.outcome[chosen],
            may_be_code=self.may_be_code[chosen],
            before_season=self.before_season[chosen],
            season_open=self.season_open[chosen],
            month_over=self.month_over[chosen],
            months_due=self.months_due[chosen],
            monthly=self.monthly[chosen],
            direct_values=self.direct_values.for_places(chosen),
            stations=tuple(self.stations[index] for index in used.tolist()),
            table=self.table[chosen],
            station_values=self.station_values.for_places(used),
            daily={element: values[used] for element, values in self.daily.items()},
            station_prior=self.station_prior[chosen][:, slots],
            site_station=links,
            outcome_check=self.outcome_check and self.outcome_check.for_sites(chosen),
            gauged=self.gauged and self.gauged.for_sites(chosen),
            nearby_gauges=self.nearby_gauges and self.nearby_gauges.for_sites(chosen),
            region=self.region and self.region.for_sites(chosen),
        )

    def for_issues(self, chosen: slice) -> Self:
        """Return the inputs of some of the issue dates."""
        return replace(
            self,
            issues=self.issues[chosen],
            before_season=self.before_season[:, chosen],
            season_open=self.season_open[:, chosen],
            month_over=self.month_over[:, chosen],
            months_due=self.months_due[:, chosen],
            direct_values=self.direct_values.for_issues(chosen),
            searches=tuple(replace(search, means=search.means[chosen]) for search in self.searches),
            known=self.known[chosen],
            station_values=self.station_values.for_issues(chosen),
            gauged=self.gauged and self.gauged.for_issues(chosen),
            nearby_gauges=self.nearby_gauges and self.nearby_gauges.for_issues(chosen),
            region=self.region and self.region.for_issues(chosen),
        )

    def months_lost(self) -> Booleans:
        """Flag the season's past months (site, month) that the last year lacks."""
        return np.asarray(self.months_due.any(axis=1) & np.isnan(self.monthly[..., -1]))

    def as_in_last_year(self) -> Self:
        """Return the inputs with every year lacking what the last one lacks on that issue date."""
        gauged, gauges = self.gauged, self.nearby_gauges
        columns_lost = self.known.T.any(axis=1, keepdims=True) & np.isnan(self.table[..., -1:])
        return replace(
            self,
            monthly=np.where(self.months_lost()[..., None], np.nan, self.monthly),
            direct_values=self.direct_values.mapped(_blank_as_last_year),
            searches=tuple(
                replace(
                    search, means=np.where(np.isnan(search.means[:, -1:]), np.nan, search.means)
                )
                for search in self.searches
            ),
            table=np.where(columns_lost, np.nan, self.table),
            station_values=self.station_values.mapped(_blank_as_last_year),
            daily_as_in_last_year=True,
            gauged=gauged and gauged.as_in_last_year(),
            nearby_gauges=gauges and gauges.as_in_last_year(),
        )

    def whole_season_on(self, issue: int) -> Self:
        """Return the inputs of one issue date, with nothing to take off the outcomes."""
        on_date = self.for_issues(slice(issue, issue + 1))
        return replace(
            on_date,
            months_due=on_date.months_due[..., :0],
            monthly=self.monthly[:, :0],
            direct_values=IssueValues.of(on_date.direct),
            station_values=IssueValues.of(on_date.readings),
            gauged=None,
        )


def _blank_as_last_year(values: Array) -> Array:
    """Blank values (..., year) in place, on the host or a device, where the last year is NaN."""
    last = values[..., -1]
    values[last != last] = np.nan
    return values


def _links_of(links: Integers) -> tuple[Integers, Booleans, Integers]:
    """Return the places and slots that some sites' links use, and the links renumbered to those."""
    slots = np.asarray((links >= 0).any(axis=0))
    used, renumbered = _renumbered(links[:, slots])
    return used, slots, renumbered


def _renumbered(positions: Integers | Int32s) -> tuple[Integers, Integers]:
    """Return the positions that occur, in order, and each one's index among them. -1 stays -1."""
    is_used = np.zeros(int(positions.max(initial=-1)) + 2, dtype=bool)
    is_used[positions] = True
    used = np.flatnonzero(is_used[:-1])
    index = np.full(len(is_used), -1)
    index[used] = np.arange(len(used))
    return used, index[positions]
