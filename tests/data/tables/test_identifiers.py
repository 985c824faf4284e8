import pytest

from gpuens.data.tables.identifiers import matched_positions

KNOWN = ["1005:CO:SNTL", "7:CO:SNTL", "7:UT:SNTL", "09361500", "animas"]


@pytest.mark.parametrize(
    ("identifier", "position"),
    [
        ("7:UT:SNTL", 2),
        ("1005", 0),
        ("1005_CO_SNTL", 0),
        ("USGS-09361500", 3),
        ("09363500", 4),  # by its alias
        ("7", -1),  # two stations have that number
        ("1005:UT:SNTL", -1),
        ("9361500", -1),
    ],
)
def test_another_spelling_of_an_id_matches_only_if_it_can_mean_one_place(identifier, position):
    assert matched_positions([identifier], KNOWN, {"animas": "09363500"}) == {identifier: position}
