"""Libraries that only some uses need, and which extra brings each."""

from importlib.util import find_spec

from gpuens.errors import InputError


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError(f'{purpose} needs the {extra} extra: pip install "gpuens[{extra}]"')
