import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.products.plots.maps import _alaska_inset


def test_a_plot_holds_the_forecast_that_was_asked_for(basin):
    archive = basin.run()
    chart = gpuens.plot(archive, "density", site="beta", issue="02-01", year=2003).to_dict()
    assert {p["name"]: p["value"] for p in chart["params"]} == {"issue": "02-01", "year": 2003}
    row = chart["datasets"]["forecasts"][7]
    assert row["q50"] == pytest.approx(
        archive.volume.sel(site="beta", issue="02-01", year=2003).median()
    )
    with pytest.raises(gpuens.InputError, match="no forecast for beta of 1900"):
        gpuens.plot(archive, "boxes", site="beta", year=1900)


def test_the_skill_chart_has_the_quartiles_of_the_sites_crpss(basin):
    archive = basin.run(method="ols")
    crpss = gpuens.verify(archive, by=["site", "issue"]).crpss.sel(issue="02-01")[:-1]
    (rows,) = (
        r for r in gpuens.plot(archive, "skill").to_dict()["datasets"].values() if len(r) > 1
    )
    shown = pd.DataFrame(rows).set_index("issue").loc["02-01", ["low", "median", "high"]]
    np.testing.assert_allclose(shown, np.quantile(crpss, [0.25, 0.5, 0.75]))


def test_a_plot_of_one_site_needs_the_site_and_a_known_kind(basin):
    archive = basin.run(method="climatology")
    with pytest.raises(gpuens.InputError, match="Say which to plot"):
        gpuens.plot(archive, "boxes")
    with pytest.raises(gpuens.InputError, match="Did you mean 'boxes'"):
        gpuens.plot(archive, "box")


def test_only_alaska_moves_to_the_inset():
    centre, aleutians, denver = [-150, 63], [178, 52], [-105, 40]
    moved = _alaska_inset(np.array([centre, aleutians, denver], float))
    np.testing.assert_allclose(moved, [[-124.5, 29.5], [-132.5, 24.33], denver])
