import pytest


def slow_except(values, *quick):
    """Mark each of a parameter's values as slow, but for the `quick` ones."""
    return [
        value if value in quick else pytest.param(value, marks=pytest.mark.slow) for value in values
    ]
