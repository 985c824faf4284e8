import pytest

import gpuens
from gpuens.models.registry import METHODS
from gpuens.models.variables import VARIABLES
from gpuens.runs.hindcast import hindcast_each
from tests.basins import AMERICAN_FORK_JOB, VALIDATIONS


def test_help_names_every_method_validation_variable_and_dimension():
    names = [f'"{name}"' for name in (*METHODS, *VALIDATIONS)]
    names += [f"`{name}`" for name in ("site", "issue", "year", "repeat", *VARIABLES)]
    names += [f"`{name}` ({', '.join(v.extra)})" for name, v in VARIABLES.items() if v.extra]
    assert [name for name in names if name not in gpuens.hindcast.__doc__] == []


def test_all_methods_are_checked_before_the_first_one_runs(tmp_path):
    with pytest.raises(gpuens.InputError, match="no method 'olz'"):
        hindcast_each(AMERICAN_FORK_JOB, ["ols", "olz"], str(tmp_path), *[None] * 5)
    assert not list(tmp_path.iterdir())
