"""Carry the variables of a user's modules to the processes that run their function."""

import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Self

from gpuens.models.fingerprint import global_variables

MAX_SENT_BYTES = 1 << 20  # of one variable. A worker's own import must give it a larger one.

_adopted: set[uuid.UUID] = set()  # the `ModuleVariables` that this process already has


@dataclass(frozen=True)
class ModuleVariables:
    """The values of the variables that a function uses in the user's modules, for its workers.

    A worker process imports those modules afresh. After `settings.SCALE = 2`, it would otherwise
    run another method than the one that was fingerprinted.
    """

    pickles: dict[tuple[str, str], bytes]  # by module and name
    token: uuid.UUID

    @classmethod
    def of(cls, function: Callable[..., object]) -> Self:
        pickles: dict[tuple[str, str], bytes] = {}
        for module, name in global_variables(function):
            if module != "__main__":  # a script's variables travel with its functions
                with suppress(Exception):  # not all can be pickled
                    content = pickle.dumps(getattr(sys.modules[module], name))
                    pickles |= {(module, name): content} if len(content) <= MAX_SENT_BYTES else {}
        _adopted.add(token := uuid.uuid4())
        return cls(pickles, token)

    def adopt(self) -> None:
        """Set the variables that differ in this process, once for each run."""
        if self.token in _adopted:
            return
        for (module, name), content in self.pickles.items():
            with suppress(Exception):  # the module or the value's class may be absent here
                variables = vars(import_module(module))
                if name not in variables or pickle.dumps(variables[name]) != content:
                    variables[name] = pickle.loads(content)
        _adopted.add(self.token)
