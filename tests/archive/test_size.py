import pytest

from gpuens.archive.size import forecast_bytes


@pytest.mark.parametrize(
    ("options", "each"),
    [
        ({"compressed": False}, 4000 + 200),
        ({"compressed": False, "keep_bits": 7}, 4000 + 200),
        ({"compressed": True}, 3600 + 64),
        ({"compressed": True, "keep_bits": 7}, 2000 + 64),  # 1 + 8 + 7 bits
        ({"compressed": True, "keep_bits": 23}, 3600 + 64),
        ({"compressed": False, "station_weights": 300}, 4000 + 1200 + 200),
        ({"compressed": True, "keep_bits": 7, "station_weights": 300}, 2000 + 1080 + 64),
    ],
)
def test_the_bytes_of_ten_forecasts_of_1000_members(options, each):
    assert forecast_bytes(10, 1000, **options) == pytest.approx(10 * each)
