"""Write reservoirs.toml from the records in the folder named data, beside this file."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
KAF_A_CFS_DAY = 86400 / 43560 / 1000
FILES = {
    "fontenelle": ("fontenelle_monthly.csv", "flaming_gorge"),
    "flaming_gorge": ("flaming_gorge_daily.csv", "powell"),
    "powell": ("powell_daily.csv", None),
}
# Elevations and yearly kaf, after the tiers of the 2007 Interim Guidelines, much simplified.
POWELL_TIERS = {0: 7000, 3525: 7480, 3575: 8230}


def monthly(file: str) -> pd.DataFrame:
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
            "inflow": months["Inflow** (cfs)"].mean() * length * KAF_A_CFS_DAY,
            "release": months["Total Release (cfs)"].mean() * length * KAF_A_CFS_DAY,
        }
    ).dropna()


def listed(values: object, places: int) -> list[float]:
    return np.round(np.asarray(values, float), places).tolist()


def described(name: str, file: str, downstream: str | None) -> str:
    record = monthly(file)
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
        "elevation": listed(levels, 0),
        "storage": listed(curve(levels), 1),
        "evaporation": listed(
            (record["evaporation"] / curve.deriv()(record["elevation"])).groupby(month).mean(), 3
        ),
        "bank_storage": max(0, round((gain * change).sum() / (change**2).sum() - 1, 3)),
        "max_release": round(record["release"].max()),
    }
    if name == "powell":
        shares = record["release"].groupby(month).median()
        keys["guide"] = listed(record["elevation"].groupby(month).quantile(0.8), 0)
        keys["tier_month"] = 10
        tiers = (
            f"    {{ above = {k}, release = {listed(v * shares / shares.sum(), 0)} }},\n"
            for k, v in POWELL_TIERS.items()
        )
        keys["tiers"] = f"[\n{''.join(tiers)}]"
    else:
        keys["guide"] = listed(record["elevation"].groupby(month).median(), 0)
        keys["min_release"] = listed(record["release"].groupby(month).quantile(0.2), 0)
    return f"[reservoirs.{name}]\n" + "".join(
        f"{k} = {v}\n" for k, v in keys.items() if v is not None
    )


heading = """\
# An illustration, not Reclamation's policy. derive_reservoirs.py fits these tables and rules to
# Reclamation's records of 1990-2021. Volumes are kaf, heights feet, and months January to December.
"""
parts = [heading, *(described(name, *rest) for name, rest in FILES.items())]
(HERE / "reservoirs.toml").write_text("\n".join(parts))
