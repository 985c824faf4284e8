"""The region's gauges near each site, and their flow before each issue date."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import month_position
from gpuens.data.distances import nearest
from gpuens.data.region import positions_in_region, region_of
from gpuens.data.sites import positions_of
from gpuens.predictors.flow import DailyFlow, months_to_date
from gpuens.predictors.inputs import NearbyGauges

MAX_GAUGES, MAX_GAUGE_KM = 40, 300.0  # in a site's index of the region's flow
GAUGE_DECAY_KM = 60.0  # a gauge's prior weight is exp(-distance / this)


def nearby_gauges(
    records: xr.Dataset, days_over: Integers, month_starts: Integers, months_over: Integers
) -> NearbyGauges | None:
    """Link each site to the region's other sites nearby, if the region has days or months.

    A site's days and its months are a gauge each, since either may be the longer record.
    """
    if not has_region_flow(records):
        return None
    region, flows, recent = region_of(records), [], None
    if "daily_flow" in region:
        daily = DailyFlow(region, days_over, month_starts)
        flows.append(daily.in_parts(DailyFlow.to_date))
        if months_over.max() > month_position(records["season_start"]).min():
            recent = daily.in_parts(DailyFlow.recent)
    if "monthly" in region:
        flows.append(months_to_date(region, months_over))
        if recent is not None:
            recent = np.concatenate([recent, np.full_like(recent, np.nan)])
    links, km = gauge_links(records)
    each = [np.where(links >= 0, links + n * len(flow), -1) for n, flow in enumerate(flows)]
    prior = np.tile(np.exp(-km / GAUGE_DECAY_KM), len(flows))
    flow = flows[0] if len(flows) == 1 else np.concatenate(flows)
    return NearbyGauges(flow, np.hstack(each), prior, recent)


def has_region_flow(records: xr.Dataset) -> bool:
    """Say whether a job's region has flows by day or by month."""
    return "region_daily_flow" in records or "region_monthly" in records


def gauge_links(records: xr.Dataset) -> tuple[Integers, Floats]:
    """Find the region's other sites near each site, and their distances, both (site, slot)."""
    places = positions_of(records), positions_of(region_of(records))
    links, km = nearest(*places, MAX_GAUGE_KM, MAX_GAUGES + 1)
    links[links == positions_in_region(records)[:, None]] = -1  # a site's own flow counts once
    links[(links >= 0).cumsum(axis=1) > MAX_GAUGES] = -1
    return links, km
