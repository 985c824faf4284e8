"""How many bytes forecasts take, for the checks of disk space and of the service's limit."""

MEMBER_BYTES = 4  # float32
SIGN_AND_EXPONENT_BITS = 9
COMPRESSED_SHARE = 0.9  # of a member's bytes; its exponent compresses, and nothing else
OTHER_BYTES = 200  # of a forecast's status, fold and predictors' weights
COMPRESSED_OTHER_BYTES = 64


def forecast_bytes(
    forecasts: float,
    values: int,
    *,
    compressed: bool,
    keep_bits: int | None = None,
    station_weights: float = 0,
) -> float:
    """Estimate the size of some forecasts, each with `values` numbers in its members.

    The size is forecasts × (values × bytes of one value + bytes of the other variables). Among
    those are its `station_weights`, which can outnumber the members.
    A hindcast is `compressed` only with `keep_bits`, and traces always are.
    Rounding to `keep_bits` saves room only once the zeros that it leaves are compressed.
    """
    if not compressed:
        value_bytes, other_bytes = float(MEMBER_BYTES), OTHER_BYTES
    else:
        value_bytes, other_bytes = MEMBER_BYTES * COMPRESSED_SHARE, COMPRESSED_OTHER_BYTES
    weight_bytes = station_weights * value_bytes
    if compressed and keep_bits:
        value_bytes = min(value_bytes, (SIGN_AND_EXPONENT_BITS + keep_bits) / 8)
    return forecasts * (values * value_bytes + weight_bytes + other_bytes)
