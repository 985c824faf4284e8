"""Units of volume, depth and flow, read from a column's name or the job, and never guessed."""

import re

from gpuens.data.tables.cells import plain_name

UNKNOWN = "unknown"
METRES_IN_FOOT = 0.3048
CUBIC_METRES_IN_KAF = 1_233_481.83754752  # a kaf is a thousand acre-feet
CFS_DAY_IN_KAF = 86_400 / 43_560 / 1000  # seconds in a day, over cubic feet in a kaf

# How many kaf, inches or cubic feet a second there are in one of each unit.
VOLUME = {
    "kaf": 1.0,
    "af": 1e-3,
    "maf": 1e3,
    "m3": 1 / CUBIC_METRES_IN_KAF,
    "hm3": 1e6 / CUBIC_METRES_IN_KAF,
}
DEPTH = {"in": 1.0, "mm": 1 / 25.4, "cm": 1 / 2.54}
FLOW = {"cfs": 1.0, "m3/s": METRES_IN_FOOT**-3}
ALL_UNITS = VOLUME | DEPTH | FLOW

# Spellings, in the form that `plain_name` gives them.
ACRE_FEET = ("af", "ac_ft", "acft", "acre_ft", "acre_feet")
CUBIC_METRES = ("m3", "m_3", "cubic_meters", "cubic_metres")
OTHER_SPELLINGS = {
    "af": ACRE_FEET,
    "kaf": (
        "taf",
        "kac_ft",
        "kacft",
        *(f"{k}_{af}" for k in ("1000", "1_000", "thousand") for af in ACRE_FEET),
    ),
    "maf": tuple(f"million_{af}" for af in ACRE_FEET),
    "m3": CUBIC_METRES,
    "hm3": (
        "mcm",
        "mm3",
        "hm_3",
        *(f"{k}_{m3}" for k in ("million", "106", "10_6") for m3 in CUBIC_METRES),
    ),
    "in": ("inch", "inches"),
    "mm": ("millimeters", "millimetres"),
    "cfs": ("ft3_s", "ft_3_s", "ft3_sec", "cubic_feet_per_second"),
    "m3/s": ("cms", "m3s", "m_3_s", "m3_s_1", "m3_sec", "cumecs"),
}
SPELLINGS = {plain_name(unit): unit for unit in ALL_UNITS} | {
    spelling: unit for unit, spellings in OTHER_SPELLINGS.items() for spelling in spellings
}
LONGEST_FIRST = sorted(SPELLINGS, key=len, reverse=True)
# 'Volume (af/month)' is a volume in each of the table's time steps.
PER_PERIOD = re.compile(r"_(per_)?(month|mo|year|yr|day)$")
# 'Volume (billion m3)' is not in m3.
MULTIPLIER = re.compile(r"_((thousand|million|billion|hundred)s?(_of)?|1_?000s?|10_[3-9]|10[39])$")


def known_unit(text: str) -> str | None:
    """Return the unit that `text` spells, as 'af' for 'acre-feet', or None."""
    stem, unit = split_unit(f"a {text}")
    return unit if stem == "a" else None


def split_unit(header: str) -> tuple[str, str | None]:
    """Split a header into its stem and its unit, if any: 'Volume (kaf)' is ('volume', 'kaf')."""
    name = plain_name(header)
    for bare, units in ((name, ALL_UNITS), (PER_PERIOD.sub("", name), VOLUME)):
        for spelling in LONGEST_FIRST:
            if bare.endswith(f"_{spelling}") and SPELLINGS[spelling] in units:
                stem = bare.removesuffix(f"_{spelling}")
                return (name, None) if MULTIPLIER.search(stem) else (stem, SPELLINGS[spelling])
    return name, None
