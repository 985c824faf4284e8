import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import gpuens
from gpuens.backends.numpy import NumpyBackend
from gpuens.simulation.reservoir_files import Network, Reservoir
from gpuens.simulation.reservoirs import operate, run_reservoir
from tests.backends.builds import COMPILED

EXAMPLES = Path(__file__).parents[2] / "examples"
TANK = {"inflow": "a", "elevation": [0, 100], "storage": [10, 210], "initial_elevation": 50}


def run(storage, inflows, first_month=0, **rules):
    reservoir, inflow = Reservoir(**TANK, **rules), np.array(inflows, float)[:, None]
    found = run_reservoir(reservoir, NumpyBackend(), first_month, storage, inflow)
    return {name: values[:, 0].tolist() for name, values in found.items()}


def test_guide_limits_spill_and_dead_pool_on_a_worked_case():
    found = run(110, [2, 20, 200, -195, 0], guide=50, min_release=5, max_release=30)
    assert found["release"] == [5, 17, 30, 5, 0]
    assert found["spill"] == [0, 0, 70, 0, 0]
    assert found["elevation"] == [48.5, 50, 100, 0, 0]


def test_evaporation_is_depth_times_area_and_the_banks_give_some_back():
    found = run(110, [0], evaporation=0.5, bank_storage=0.25)
    assert (found["evaporation"], found["storage"]) == ([1], [109.2])


def test_a_tier_holds_until_its_month_comes_round():
    tiers = [{"above": 40, "release": 20}, {"above": 0, "release": 5}]
    assert run(100, [0] * 3, 7, tiers=tiers)["release"] == [20, 5, 5]
    assert run(100, [0] * 3, 7, tiers=tiers, tier_month=10)["release"] == [20, 20, 5]


@pytest.mark.parametrize("backend", COMPILED)
@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(0, 3), st.booleans())
def test_the_kernel_matches_numpy(backend, seed, levels, tiers, has_guide):
    random = np.random.default_rng(seed)
    reservoir = Reservoir(
        **TANK
        | {
            "elevation": np.linspace(0, 100, levels).tolist(),
            "storage": np.sort(random.uniform(5, 200, levels)).tolist(),
        },
        evaporation=random.random(12).tolist(),
        bank_storage=0.1,
        guide=random.uniform(40, 90, 12).tolist() if has_guide else None,
        min_release=3,
        max_release=40 if has_guide else None,
        tiers=[{"above": a, "release": r} for a, r in random.uniform(1, 60, (tiers, 2)).tolist()],
        tier_month=10 if tiers == 2 else None,
    )
    inflow = random.normal(20, 60, (15, 9))
    inflow[7, 0] = np.nan
    found = run_reservoir(reservoir, backend, 5, 100, backend.to_device(inflow))
    for name, values in run_reservoir(reservoir, NumpyBackend(), 5, 100, inflow).items():
        np.testing.assert_allclose(backend.to_host(found[name]), values, atol=1e-7, err_msg=name)


def test_a_control_run_drifts_by_the_evaporation_that_its_record_lacks(tmp_path):
    months = [(year, month) for year in range(2000, 2005) for month in range(1, 13)]
    rows = "".join(f"{year},{month},110,5,5\n" for year, month in months)
    (tmp_path / "a.csv").write_text(f"year,month,storage_kaf,inflow_kaf,release_kaf\n{rows}")
    keys = "".join(f"{key} = {value!r}\n" for key, value in TANK.items())
    (tmp_path / "net.toml").write_text(f'[reservoirs.a]\n{keys}evaporation = 0.5\nrecord = "a.csv"')
    control = gpuens.control_run(tmp_path / "net.toml", since=2002)
    assert control.year.values.tolist() == [2002]
    drift = (control.elevation - control.observed_elevation).squeeze()
    np.testing.assert_allclose(drift, -0.5 * np.arange(1, 33))


@given(arrays(float, (9, 14, 3), elements=st.floats(-20, 300)))
def test_nine_reservoirs_conserve_water(local):
    rules = TANK | {
        "guide": 70,
        "min_release": 8,
        "max_release": 90,
        "evaporation": 0.4,
        "bank_storage": 0.1,
    }
    tree = {
        f"r{n}": rules | {"inflow": f"r{n}", "downstream": f"r{(n - 1) // 2}" if n else None}
        for n in range(9)
    }
    unregulated = local.copy()
    for n in range(8, 0, -1):
        unregulated[(n - 1) // 2] += unregulated[n]
    found = operate(
        Network(reservoirs=tree),
        NumpyBackend(),
        3,
        [110] * 9,
        dict(zip(tree, unregulated, strict=True)),
    )
    left = (found["release"] + found["spill"])[0].sum(axis=0) + found["evaporation"].sum(
        axis=(0, 1)
    )
    kept = 1.1 * (found["storage"][:, -1] - 110).sum(axis=0)
    np.testing.assert_allclose(left + kept, local.sum(axis=(0, 1)), atol=1e-8)
    assert found["storage"].max() <= 210 + 1e-9
    assert 0 <= found["release"].min() <= found["release"].max() <= 90


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('downstream = "a"', "flows in a circle"),
        ("guide = 120", "the elevation 120 is outside its table"),
        ("evaporation = [1, 2]", r"net.toml: \[reservoirs\] a.evaporation: .*12"),
        ("min_relase = 1", "Did you mean 'min_release'"),
    ],
)
def test_a_faulty_network_is_explained(tmp_path, extra, message):
    keys = "".join(f"{key} = {value!r}\n" for key, value in TANK.items())
    (tmp_path / "net.toml").write_text(f"[reservoirs.a]\n{keys}{extra}")
    with pytest.raises(gpuens.InputError, match=message):
        gpuens.control_run(tmp_path / "net.toml")


@pytest.mark.slow
def test_the_colorado_example(real_data, tmp_path):
    folder = shutil.copytree(
        EXAMPLES / "colorado", tmp_path / "c", ignore=shutil.ignore_patterns("data")
    )
    (folder / "data").symlink_to(real_data)
    control = gpuens.control_run(folder / "reservoirs.toml", since=1990)
    assert (control.elevation - control.observed_elevation).std(["year", "lead"]).max() < 0.4
    made = gpuens.traces(folder / "job.toml", year=2008, members=200)
    # The sums down our network are the totals on Reclamation's other sheet.
    totals = f"{real_data}/colorado/NaturalFlows1906-2020.xlsx::sheet=TotalNaturalFlow"
    stated = gpuens.check({"data": {"monthly": totals}}).observed.sel(site=made.site, year=2008)
    np.testing.assert_allclose(made.observed[:, 0, 5:9].sum("month"), stated / 1000)
    july = made.elevation.sel(reservoir="powell", issue="04-01", month="Y1-07")
    assert july.quantile(0.02) < 3633 < july.quantile(0.98) < 3690  # 3633 ft was observed


@pytest.mark.slow
def test_the_truckee_canal_example(real_data):
    command = [sys.executable, EXAMPLES / "truckee_carson_canal.py", real_data]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    scores = [float(word) for word in out.partition("\n04-01")[2].split()[:6]]
    assert scores[5] == 0 < scores[1] < scores[3] / 4
