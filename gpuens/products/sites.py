"""How sites are named in tables, charts and files."""

import numpy as np
import xarray as xr


def site_names(data: xr.Dataset) -> np.ndarray:
    """Return each site's name, or its ID if the sites have no names."""
    return data.get("site_name", data["site"]).to_numpy()


def site_labels(data: xr.Dataset) -> list[str]:
    """Label each site as "name (ID)", or by its ID alone if it has no other name."""
    pairs = zip(data["site"].to_numpy().tolist(), site_names(data).tolist(), strict=True)
    return [site if name in ("", site) else f"{name} ({site})" for site, name in pairs]
