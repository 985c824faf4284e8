"""Checks that forecasts and observations are of the same volume: its season, and its unit."""

import json
import logging

import numpy as np
import xarray as xr

from gpuens.data.job import Hindcast
from gpuens.data.seasons import Seasons, season_name, seasons_of
from gpuens.errors import InputError, format_count, format_list
from gpuens.verification.distributions import sorted_quantiles

MAX_CREDIBLE_RATIO = 20  # of two sets of volumes, beyond which their units must differ
REVISIONS_WITHIN = 0.02  # of a volume: what two records of it may differ by in a typical year

log = logging.getLogger(__name__)


def check_seasons(forecasts: xr.Dataset, name: str, other: xr.DataArray) -> None:
    """Refuse volumes that are stated to be of another season than the forecasts.

    It only warns if an archive's season may be a mere default: if the archive was made from a
    table of predictors, or if its own observations agree with those of the `other` season.
    """
    if not (clash := season_clash(seasons_of(forecasts), name, seasons_of(other), str(other.name))):
        return
    sites, message = clash
    if "in_training" in forecasts and "record_year" in other.dims:
        agrees = abs(_typical_ratios(forecasts, other).sel(site=sites) - 1) <= REVISIONS_WITHIN
        if agrees.all() or _has_default_season(forecasts):
            log.warning(message)
            return
    raise InputError(f"{message} Both must be of the same season.")


def season_clash(
    ours: Seasons, our_name: str, theirs: Seasons, their_name: str
) -> tuple[list[str], str] | None:
    """Find the sites for which both state a season and differ, and word that. None if none."""
    pairs = {
        site: (season, other)
        for site, season in ours.items()
        if season and (other := theirs.get(site)) and season != other
    }
    if not pairs:
        return None
    first, second = map(season_name, next(iter(pairs.values())))
    sites = format_list(pairs, 1) or "its site"
    return list(pairs), f"At {sites}, {our_name} is of {first}, but {their_name} is of {second}."


def _has_default_season(archive: xr.Dataset) -> bool:
    job = json.loads(archive.attrs.get("job", "{}"))
    return "table" in job.get("data", {}) and tuple(job["hindcast"]["season"]) == Hindcast().season


def check_like_own_record(archive: xr.Dataset, name: str, record: xr.DataArray) -> None:
    """Warn of observations that are unlike an archive's own, and refuse those of another size."""
    ratios = _typical_ratios(archive, record).to_series().dropna()
    if not is_credible(ratio := ratios.median() if len(ratios) else 1):
        raise InputError(
            f"{record.name}: the volumes are about {ratio:.3g} times those of {name}. End the "
            "column's name with its true unit, as in 'volume_af'."
        )
    if len(unlike := ratios[abs(ratios - 1) > REVISIONS_WITHIN]):
        worst = str(abs(unlike - 1).idxmax())
        log.warning(
            f"{record.name} differs from the observations in {name} at "
            f"{format_count(len(unlike), 'site')}, and by {unlike[worst] - 1:+.0%} in a typical "
            f"year at {worst}. Check that its season and unit are the same."
        )


def is_credible(ratio: float) -> bool:
    """Tell whether volumes that differ by this factor can be in the same unit."""
    return 1 / MAX_CREDIBLE_RATIO < ratio < MAX_CREDIBLE_RATIO


def _typical_ratios(archive: xr.Dataset, record: xr.DataArray) -> xr.DataArray:
    """Return each site's median ratio of `record` to the archive's, or NaN if no year has both."""
    own = archive["record"].reset_coords(drop=True)
    ratios = record.reset_coords(drop=True).reindex_like(own) / own.where(own != 0)
    by_site = sorted_quantiles(np.sort(ratios.transpose("site", "record_year").to_numpy()), [0.5])
    return xr.DataArray(by_site[:, 0], {"site": own["site"]})
