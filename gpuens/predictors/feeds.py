"""Whether each input of a year had arrived by each issue date, as it did in earlier years.

A feed is one kind of input, such as snow, at all of its places: stations, gauges or sites. A place
is at fault only if it usually reports on that date. So an input that stops every summer, or that
ended years ago, is no outage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar
from gpuens.data.calendar import Dates
from gpuens.data.job import JobSpec
from gpuens.data.known_values import NEVER
from gpuens.data.quality.outages import OLD_VALUES, Outage, State, joined
from gpuens.data.quality.station_days import MAX_READING_AGE_DAYS
from gpuens.predictors.climate import climate_predictors
from gpuens.predictors.flow import MIN_SHARE_OF_DAYS, RECENT_DAYS
from gpuens.predictors.gauges import GAUGE_DECAY_KM, gauge_links, has_region_flow
from gpuens.predictors.issue_dates import ELEMENTS

USUAL_YEARS = 3  # an input is usual on a date if most of these had it
MIN_STALE_DAYS = 2  # that are missing before the issue date; one is the common delay
MIN_OUTAGE_SHARE = 1 / 3  # of a site's usual stations or gauges, by their prior weights
MIN_CHANGED_SHARE = 0.1  # of them, for their going or coming to pass for a trend
# Snow is frozen once no station has changed for so many days. A few stations can stand still for
# longer by chance, so the days times the number that have snow must reach a total too.
MIN_FROZEN_DAYS, MIN_FROZEN_STATION_DAYS, MIN_FROZEN_SWE_IN = 8, 40, 1.0
TREND_DAYS = 7


@dataclass(frozen=True)
class Feed:
    """One input in one year. Its flags and days are (place, issue)."""

    name: str
    is_usual: Booleans
    faults: dict[State, Booleans]  # a usual place has at most one
    last: Integers  # the day since 1970 of the last value, or of the last before a gap
    links: Integers  # (site, slot): places, or -1
    prior: Floats | None = None  # (site, slot), where a site has several places

    def of_site(self, site: int) -> tuple[Integers, Floats]:
        """Return a site's places, and their weights."""
        is_linked = self.links[site] >= 0
        weight = np.ones(1) if self.prior is None else self.prior[site, is_linked]
        return self.links[site, is_linked], weight

    def sites_with(self, flags: Booleans, share: float) -> list[int]:
        """List the sites whose flagged places may have that share of the usual weight on any date.

        This cheap bound spares most sites a closer look, date by date.
        """
        weight = np.ones(self.links.shape) if self.prior is None else self.prior
        most_flagged, least_usual = (
            (np.append(places, False)[self.links] * weight).sum(axis=1)
            for places in (flags.any(axis=1), self.is_usual.all(axis=1))
        )
        could_be = most_flagged >= 0.99 * share * least_usual  # with room for rounding
        return np.flatnonzero((most_flagged > 0) & could_be).tolist()


@dataclass(frozen=True)
class Feeds:
    """All of a job's inputs, on its issue dates of one year."""

    feeds: list[Feed]
    sites: list[str]
    year: int
    dates: Dates  # (issue,)
    is_open: Booleans  # (site, issue): the season has days left

    @classmethod
    def of(cls, records: xr.Dataset, job: JobSpec, year: int) -> Self:
        """Compare a year's records with those of the last three years up to an earlier outcome."""
        years = records["year"].to_numpy()
        earlier = years[(years < year) & records["outcome"].notnull().any("site").to_numpy()]
        months = calendar.month_position(calendar.months_and_days(job.issues)[0])
        is_open = months <= calendar.month_position(records["season_end"])[:, None]
        feeds = []
        if len(earlier):
            recent = records.sel(year=slice(earlier[-1] - USUAL_YEARS + 1, year))
            feeds = list(_FeedReader(recent, job).feeds())
        dates = calendar.dates_of_issues(job.issues, [year])[:, 0]
        sites = records.indexes["site"].tolist()
        return cls(feeds, sites, year, dates, is_open | bool(job.data.table))

    def outages(self) -> list[Outage]:
        """List each site's outages. One runs on through the issue dates on which it is the same."""
        found = [
            outage
            for feed in self.feeds
            for state, flags in feed.faults.items()
            for site in feed.sites_with(flags, MIN_OUTAGE_SHARE)
            for outage in self._outages_of(feed, state, site)
        ]
        return sorted(found, key=lambda outage: (outage.site, outage.first_issue_date))

    def still_out(self, outages: list[Outage]) -> list[Outage]:
        """Keep the outages that affect their site's latest forecast."""
        dates = self.dates[self.is_open.sum(axis=1) - 1].astype(str).tolist()
        latest = dict(zip(self.sites, dates, strict=True))
        return [outage for outage in joined(outages) if outage.affects(latest[outage.site])]

    def _outages_of(self, feed: Feed, state: State, site: int) -> Iterator[Outage]:
        places, weight = feed.of_site(site)
        flags, is_usual = feed.faults[state][places], feed.is_usual[places]
        is_out = _has_share(flags, is_usual, weight, MIN_OUTAGE_SHARE) & self.is_open[site]
        if not len(issues := np.flatnonzero(is_out)):
            return
        flags = flags | feed.faults["lost"][places]  # a lost station is no fresher than a stale one
        count, usual = flags[:, issues].sum(axis=0), is_usual[:, issues].sum(axis=0)
        # The last date of them all, or if some still report, of the middle one of the others.
        ascending = np.sort(np.where(flags, feed.last[places], NEVER)[:, issues], axis=0)
        last = ascending[np.where(count == usual, -1, -1 - (count - 1) // 2), range(len(issues))]
        is_new = np.diff([issues - np.arange(len(issues)), last, usual - count]).any(axis=0)
        for run in np.split(np.arange(len(issues)), np.flatnonzero(is_new) + 1):
            end, last_date = run[-1], str(np.datetime64(int(last[run[-1]]), "D"))
            yield Outage(
                site=self.sites[site],
                input=feed.name,
                state=state,
                year=self.year,
                last_date=last_date[:-6] if feed.name.startswith("table.") else last_date,
                first_issue_date=str(self.dates[issues[run[0]]]),
                last_issue_date=str(self.dates[issues[end]]),
                stations=None if feed.prior is None else int(count[end]),
                usual_stations=None if feed.prior is None else int(usual[end]),
            )

    def is_trend_unknown(self) -> Booleans:
        """Flag the forecasts (site, issue) whose change in a week may come from missing data.

        That is where inputs have gone, returned or grown staler. It is also where the stations are
        lost, since the forecast then no longer follows the weather.
        """
        before = np.maximum(week_before(self.dates), 0)
        is_unknown = np.zeros(self.is_open.shape, dtype=bool)
        for feed in self.feeds:
            changed = np.zeros(feed.is_usual.shape, dtype=bool)
            for state, flags in feed.faults.items():
                changed |= (
                    flags | flags[:, before] if state in OLD_VALUES else flags ^ flags[:, before]
                )
            causes = [(changed, MIN_CHANGED_SHARE)]
            if feed.name in ELEMENTS:
                causes.append((feed.faults["lost"], MIN_OUTAGE_SHARE))
            for flags, share in causes:
                for site in feed.sites_with(flags, share):
                    places, weight = feed.of_site(site)
                    is_unknown[site] |= _has_share(
                        flags[places], feed.is_usual[places], weight, share
                    )
        return is_unknown


def data_end(records: xr.Dataset, job: JobSpec, year: int, reached: tuple[str, ...]) -> str:
    """Return the date on which a year's records end, if that keeps it from an issue date, or "".

    They are the sites' daily records, or else their monthly ones, or else any dated input.
    """
    if not (skipped := tuple(issue for issue in job.issues if issue not in reached)):
        return ""
    awaited = Feeds.of(records, job.with_settings(issues=skipped[:1]), year)
    dated = [feed.name for feed in awaited.feeds if not feed.name.startswith("table.")]
    for names in ((*ELEMENTS, "daily_flow"), ("monthly",), dated):
        days = [
            feed.last[feed.links[feed.links >= 0], 0].max(initial=NEVER)
            for feed in awaited.feeds
            if feed.name in names
        ]
        if (day := max(days, default=NEVER)) > NEVER and awaited.is_open.any():
            return str(np.datetime64(int(day), "D"))
    return ""


def week_before(dates: Dates) -> Integers:
    """Find, for each of some ascending dates, the last that is a week or more earlier, or -1."""
    return np.searchsorted(dates, dates - np.timedelta64(TREND_DAYS, "D"), "right") - 1


def _has_share(flags: Booleans, is_usual: Booleans, weight: Floats, share: float) -> Booleans:
    """Flag the issue dates on which the flagged places have that share of the usual weight."""
    flagged = weight @ flags
    return np.asarray((flagged > 0) & (flagged >= share * (weight @ is_usual)))


def _last_flagged(flags: Booleans) -> Integers:
    """Find, at each position along the first axis, the last that is flagged so far, or 0."""
    last = (flags.T * np.arange(len(flags), dtype=np.int16)).T
    for n in range(1, len(last)):  # several times as fast as np.maximum.accumulate
        np.maximum(last[n - 1], last[n], out=last[n])
    return np.asarray(last)


class _FeedReader:
    """Makes the feeds of the last year of some records, whose first years say what is usual."""

    def __init__(self, records: xr.Dataset, job: JobSpec) -> None:
        self.records, self.job, self.years = records, job, records["year"].to_numpy()
        self.own = np.arange(records.sizes["site"])[:, None]  # each site is its own place
        self.issue_days = calendar.dates_of_issues(job.issues, self.years).astype(np.int64)

    def feeds(self) -> Iterator[Feed]:
        records = self.records
        for name in ELEMENTS:
            if name in records:
                links, prior = (
                    records[key].to_numpy() for key in ("site_station", "station_prior")
                )
                yield self._of_steps(name, name, links, prior)
                if name == "swe":
                    yield self._of_frozen_snow(links)
        for name in ("daily_flow", "monthly"):
            if name in records:
                yield self._of_steps(name, name, self.own)
        if has_region_flow(records):
            links, km = gauge_links(records)
            for name in ("daily_flow", "monthly"):
                if f"region_{name}" in records:
                    prior = np.exp(-km / GAUGE_DECAY_KM)
                    yield self._of_steps(f"region.{name}", f"region_{name}", links, prior)
        yield from map(self._of_series, self.job.series)
        yield from self._of_climate()
        yield from map(self._of_column, records.indexes.get("column", ()))

    def _usually(self, flags: Booleans) -> Booleans:
        """Flag what holds in most of the usual years, from (..., year)."""
        years = min(USUAL_YEARS, len(self.years) - 1)
        return np.asarray(2 * flags[..., :years].sum(axis=-1) > years)

    def _faults(self, worst_first: dict[State, Booleans]) -> tuple[Booleans, dict[State, Booleans]]:
        """Find the usual places, and their faults that are not usual, from (place, issue, year)."""
        is_worse, faults = np.zeros(worst_first["lost"].shape, dtype=bool), {}
        for state, flags in worst_first.items():
            faults[state] = (flags & ~is_worse)[..., -1] & self._usually(~(flags | is_worse))
            is_worse |= flags
        return self._usually(~worst_first["lost"]), faults

    def _of_steps(
        self, name: str, variable: str, links: Integers, prior: Floats | None = None
    ) -> Feed:
        """Make the feed of a daily or monthly record. Only a site's own flow can have a gap."""
        values = self.records[variable]
        if is_daily := "day" in values.dims:
            first = calendar.first_of_month(self.years, 0).astype(np.int64)
            ends = first + np.arange(calendar.DAYS)[:, None]
        else:
            next_months = calendar.first_of_month(self.years, np.arange(1, 13)[:, None])
            ends, values = next_months.astype(np.int64) - 1, values.transpose("month", ...)
        over = (ends[:, None] < self.issue_days).sum(axis=0)  # (issue, year)
        recorded = values.to_numpy()  # (step, place, year); a rejected reading is infinite

        # Position n of these is for the time when n steps are over. A step is numbered from 1.
        present = np.concatenate([np.zeros(recorded[:1].shape, bool), np.isfinite(recorded)])
        latest = _last_flagged(present)
        place, year = np.arange(present.shape[1])[:, None], np.arange(len(self.years))

        def at(running: np.ndarray, steps: Integers) -> np.ndarray:
            return np.asarray(running[steps, place[..., None], year])

        step = at(latest, over)  # (place, issue, year)
        missed, is_rejected = over - step, np.isinf(at(recorded, np.maximum(over - 1, 0)))
        is_too_old = missed >= (MAX_READING_AGE_DAYS if is_daily else 1)
        states: dict[State, Booleans] = {
            "lost": (step == 0) | is_rejected | is_too_old,
            "stale": missed >= MIN_STALE_DAYS,
        }
        if prior is None:
            window = np.minimum(over, RECENT_DAYS) if is_daily else over
            total = present.cumsum(axis=0, dtype=np.int16)
            reported = at(total, over) - at(total, over - window)
            states["gap"] = reported < (MIN_SHARE_OF_DAYS if is_daily else 1) * window
        is_usual, faults = self._faults(states)

        if (is_held := self.records.get(f"held {variable}")) is not None:
            present[1:] &= ~is_held.to_numpy()  # so that the last date is the survey's own
            latest = _last_flagged(present)
            step = at(latest, over)
        step = step[..., -1]
        if prior is None:
            in_gap = _last_flagged(~present[..., -1])
            step = np.where(faults["gap"], latest[in_gap[step, place], place, -1], step)
        days = np.vstack([np.full(len(year), NEVER), ends])
        earlier = days[latest[-1, :, :-1], year[:-1]].max(axis=1, keepdims=True)
        return Feed(name, is_usual, faults, np.maximum(days[step, -1], earlier), links, prior)

    def _of_frozen_snow(self, links: Integers) -> Feed:
        """Make a feed, whose places are sites, of snow that arrives but only repeats old values.

        Quality control cannot see that, since each station agrees with its neighbours.
        """
        first = calendar.first_of_month(self.years[-1], 0).astype(np.int64)
        over = np.minimum(self.issue_days[:, -1] - first, calendar.DAYS)  # (issue,)
        year = self.records.isel(year=-1)
        now = [
            np.where(year.get(f"held {name}", False), np.nan, year[name])
            for name in ELEMENTS
            if name in year
        ]
        # As (element, day, station), with a blank day before the first, and a blank station -1.
        depths = np.pad(
            np.stack(now)[:, : over.max()], ((0, 0), (1, 0), (0, 1)), constant_values=np.nan
        )
        is_new = (np.isfinite(depths) & (depths != np.roll(depths, 1, axis=1))).any(axis=0)
        changed, has_snow = _last_flagged(is_new)[over].T, depths[0, over].T >= MIN_FROZEN_SWE_IN
        last, with_snow = np.zeros((2, len(links), len(over)), dtype=np.int16)
        for stations in links.T:
            np.maximum(last, changed[stations], out=last)
            with_snow += has_snow[stations]
        days = over - last
        is_frozen = (days >= MIN_FROZEN_DAYS) & (days * with_snow >= MIN_FROZEN_STATION_DAYS)
        faults: dict[State, Booleans] = {"lost": np.zeros_like(is_frozen), "frozen": is_frozen}
        dates = np.where(is_frozen, first + last - 1, NEVER)
        return Feed("swe", np.ones_like(is_frozen), faults, dates, self.own)

    def _of_series(self, name: str) -> Feed:
        values, last, is_late = (
            self.records[f"{kind} {name}"].sel(issue=list(self.job.issues)).to_numpy()
            for kind in ("series", "last", "late")
        )
        is_usual, faults = self._faults({"lost": np.isnan(values), "stale": is_late})
        return Feed(f"series.{name}", is_usual, faults, last[..., -1], self.own)

    def _of_climate(self) -> Iterator[Feed]:
        known, searches = climate_predictors(self.records, self.job)
        known |= {search.name: search.means[..., 0] for search in searches}
        issue_months = calendar.months_from_dates(self.issue_days[:, -1].astype("datetime64[D]"))
        for name, values in known.items():
            has_value = self.records[f"climate {name}"].notnull().to_numpy().any(axis=1)
            months = self.records["climate_month"].to_numpy()[has_value]
            ends = np.append(NEVER, calendar.first_days(months + 1).astype(np.int64) - 1)
            last = ends[np.searchsorted(months, issue_months - self.job.climate[name].lag)]
            is_usual, faults = self._faults({"lost": np.isnan(values)[None]})
            yield Feed(f"climate.{name}", is_usual, faults, last[None], np.zeros_like(self.own))

    def _of_column(self, column: str) -> Feed:
        present = self.records["predictor_table"].sel(column=column).notnull().to_numpy()
        known = self.records["known"].sel(column=column, issue=list(self.job.issues)).to_numpy()
        is_usual, faults = self._faults({"lost": ~(present[:, None] & known[:, None])})
        ends = calendar.first_of_month(self.years, 11).astype(np.int64)  # any day in the year
        last = np.where(present, ends, NEVER).max(axis=1, keepdims=True)
        return Feed(f"table.{column}", is_usual, faults, last.repeat(len(known), axis=1), self.own)
