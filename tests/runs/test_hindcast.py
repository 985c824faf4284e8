import gpuens
from gpuens.models.registry import METHODS
from gpuens.models.variables import VARIABLES
from tests.basins import VALIDATIONS


def test_help_names_every_method_validation_variable_and_dimension():
    names = [f'"{name}"' for name in (*METHODS, *VALIDATIONS)]
    names += [f"`{name}`" for name in ("site", "issue", "year", "repeat", *VARIABLES)]
    names += [f"`{name}` ({', '.join(v.extra)})" for name, v in VARIABLES.items() if v.extra]
    assert [name for name in names if name not in gpuens.hindcast.__doc__] == []
