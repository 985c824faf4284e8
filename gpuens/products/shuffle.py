"""`gpuens.schaake_shuffle` (Clark et al., 2004)."""

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, format_bytes
from gpuens.verification.sources import Location, open_archive_source

MAX_BYTES = 4 << 30


def schaake_shuffle(
    archive: Location,
    *,
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    seed: int = 0,
    backend: str = "auto",
) -> xr.Dataset:
    """Reorder each site's members so that member n is wet or dry at all sites as a past year was.

    The members can then be summed over a basin. Each site keeps its own values. The past years are
    the fold's training years; where a site lacks one, it takes the other sites' mean rank.
    """
    forecasts = open_archive_source(archive).narrowed(sites, years, issues).forecasts
    if (size := forecasts["volume"].nbytes) > MAX_BYTES:
        raise InputError(
            f"The members take {format_bytes(size)}, over the limit of {format_bytes(MAX_BYTES)} "
            "for a shuffle. Choose fewer sites, years or issue dates."
        )
    device = choose_backend(backend)
    xp, upload = device.xp, device.to_device
    volume, train = forecasts["volume"].to_numpy().copy(), forecasts["in_training"].to_numpy()
    record, member = forecasts["record"].to_numpy(), np.arange(volume.shape[-1])
    for place in np.ndindex(*volume.shape[1:-1]):
        each = (slice(None), *place)
        ranks = pd.DataFrame(np.where(train[each], record, np.nan)).dropna(axis=1, how="all")
        if ranks.empty:
            continue
        ranks = ranks.rank(axis=1).sub(0.5).div(ranks.count(axis=1), axis=0)
        template = ranks.fillna(ranks.mean()).to_numpy()
        words = philox(
            [member, int(forecasts["year"][place[1]]), 0, 0], list(key_for(seed, "shuffle"))
        )
        # Each past year serves equally often. One number, common to all sites, breaks its ties.
        past = np.argsort(words[0], kind="stable") % template.shape[1]
        wetness = xp.take(upload(template.copy()), upload(past), axis=1) + upload(
            1e-9 * uniform(words[1])
        )
        rank = xp.argsort(xp.argsort(wetness, axis=1, stable=True), axis=1)
        rising = xp.sort(upload(np.ascontiguousarray(volume[each])), axis=1)
        volume[each] = device.to_host(xp.take_along_axis(rising, rank, axis=1))
    return forecasts.assign(volume=forecasts["volume"].copy(data=volume))
