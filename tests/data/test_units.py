import pytest

from gpuens.data.units import CFS_DAY_IN_KAF, DEPTH, FLOW, VOLUME, known_unit, split_unit


def test_an_acre_foot_is_1233_cubic_metres():
    assert VOLUME["af"] / VOLUME["m3"] == pytest.approx(43_560 * 0.3048**3, rel=1e-12)
    assert VOLUME["hm3"] == pytest.approx(0.810713)
    assert (VOLUME["af"], VOLUME["kaf"], VOLUME["maf"]) == (0.001, 1, 1000)


def test_a_cfs_for_a_day_is_nearly_two_acre_feet():
    assert pytest.approx(1.983471) == 1000 * CFS_DAY_IN_KAF


def test_a_cubic_metre_a_second_is_35_cfs():
    assert FLOW["m3/s"] / FLOW["cfs"] == pytest.approx(35.314667)


def test_an_inch_is_25_4_millimetres():
    assert [DEPTH["in"], 25.4 * DEPTH["mm"], 2.54 * DEPTH["cm"]] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("header", "stem", "unit"),
    [
        ("Volume (kaf)", "volume", "kaf"),
        ("Runoff, 1,000 acre-feet", "runoff", "kaf"),
        ("volume_million_ac_ft", "volume", "maf"),
        ("Volume (af/month)", "volume", "af"),
        ("Volume (10^6 m³)", "volume", "hm3"),
        ("Flow (m³/s)", "flow", "m3/s"),
        ("SWE [inches]", "swe", "in"),
        ("Volume (billion m3)", "volume_billion_m3", None),
        ("Precip (mm/day)", "precip_mm_day", None),
        ("rain", "rain", None),
    ],
)
def test_a_header_splits_into_its_stem_and_its_unit(header, stem, unit):
    assert split_unit(header) == (stem, unit)


@pytest.mark.parametrize(
    ("text", "unit"), [("TAF", "kaf"), ("ft^3/s", "cfs"), ("flow cfs", None), ("", None)]
)
def test_a_known_unit_is_the_whole_text(text, unit):
    assert known_unit(text) == unit
