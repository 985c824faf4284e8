"""Write reservoirs.toml from the records in the folder named data, beside this file."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
KAF_PER_CFS_DAY = 86400 / 43560 / 1000
# Each reservoir's record, and the reservoir downstream of it.
RESERVOIRS = {
    "fontenelle": ("fontenelle_monthly.csv", "flaming_gorge"),
    "flaming_gorge": ("flaming_gorge_daily.csv", "powell"),
    "powell": ("powell_daily.csv", None),
}
# Elevations and yearly kaf, after the tiers of the 2007 Interim Guidelines, much simplified.
POWELL_TIERS = {0: 7000, 3525: 7480, 3575: 8230}


def read_monthly(file: str) -> pd.DataFrame:
    """Read a Reclamation record as months of 1990-2021: elevations in feet, volumes in kaf."""
    table = pd.read_csv(HERE / "data/colorado" / file, na_values=" ")
    days = pd.to_datetime(table["Date"], format="%d-%b-%y", errors="coerce")
    table = table.set_index(days)[days.between("1990", "2021-09-30").to_numpy()].sort_index()
    months = table.apply(pd.to_numeric, errors="coerce").resample("MS")
    length = months.size().index.days_in_month
    return pd.DataFrame(
        {
            "elevation": months["Elevation (feet)"].last(),
            "storage": months["Storage (af)"].last() / 1000,
            "evaporation": months["Evaporation (af)"].sum() / 1000,
            "inflow": months["Inflow** (cfs)"].mean() * length * KAF_PER_CFS_DAY,
            "release": months["Total Release (cfs)"].mean() * length * KAF_PER_CFS_DAY,
        }
    ).dropna()


def rounded(values: object, decimals: int) -> list[float]:
    return np.round(np.asarray(values, float), decimals).tolist()


def reservoir_table(name: str, file: str, downstream: str | None) -> str:
    """Fit a reservoir's curves and rules to its record, and return them as a TOML table."""
    record = read_monthly(file)
    curve = np.polynomial.Polynomial.fit(record["elevation"], record["storage"], 3)
    margin = 65 if name == "powell" else 5  # Powell's record stays far above its power pool
    levels = np.linspace(
        record["elevation"].min() - margin, record["elevation"].max() + 5, 10
    ).round()
    month, change = record.index.month, record["storage"].diff()
    gain = record["inflow"] - record["release"] - record["evaporation"]
    keys = {
        "inflow": f'"{name}"',
        "downstream": downstream and f'"{downstream}"',
        "record": f'"data/colorado/{file}"',
        "elevation": rounded(levels, 0),
        "storage": rounded(curve(levels), 1),
        # As a depth: the curve's slope is the surface area.
        "evaporation": rounded(
            (record["evaporation"] / curve.deriv()(record["elevation"])).groupby(month).mean(), 3
        ),
        # By least squares, from gain = (1 + bank_storage) × change in storage.
        "bank_storage": max(0, round((gain * change).sum() / (change**2).sum() - 1, 3)),
        "max_release": round(record["release"].max()),
    }
    if name == "powell":
        shares = record["release"].groupby(month).median()
        keys["guide"] = rounded(record["elevation"].groupby(month).quantile(0.8), 0)
        keys["tier_month"] = 10
        tiers = (
            f"    {{ above = {level}, release = {rounded(yearly * shares / shares.sum(), 0)} }},\n"
            for level, yearly in POWELL_TIERS.items()
        )
        keys["tiers"] = f"[\n{''.join(tiers)}]"
    else:
        keys["guide"] = rounded(record["elevation"].groupby(month).median(), 0)
        keys["min_release"] = rounded(record["release"].groupby(month).quantile(0.2), 0)
    return f"[reservoirs.{name}]\n" + "".join(
        f"{key} = {value}\n" for key, value in keys.items() if value is not None
    )


heading = """\
# An illustration, not Reclamation's policy. derive_reservoirs.py fits these tables and rules to
# Reclamation's records of 1990-2021. Volumes are kaf, heights feet, and months January to December.
"""
parts = [heading, *(reservoir_table(name, *rest) for name, rest in RESERVOIRS.items())]
(HERE / "reservoirs.toml").write_text("\n".join(parts))
