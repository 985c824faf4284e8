"""Find the remedies that the package's messages suggest, by reading its source."""

import ast
import re
from pathlib import Path

import gpuens

PACKAGE = Path(gpuens.__file__).parent
# A file's setting, a flag, a job's key, a function's argument, and a command.
PATTERNS = (
    r"(::\w+)=",
    r"(?:^| |\()(--[a-z][a-z-]+)",
    r"\b(?:[Ss]et|[Gg]ive|needs) (?:later |its |either )?(?:'(\w+)'|(\w+) = )",
    r"\bwith (\w+=)",
    r"\b(gpuens (?:check|status|doctor|hindcast|forecast|fetch|traces|verify))\b",
)


def remedies_in(text):
    """List the settings, flags, keys and commands that a text suggests."""
    return {match[match.lastindex] for pattern in PATTERNS for match in re.finditer(pattern, text)}


def suggested_remedies():
    """Return each remedy with the module that suggests it, as "data/flows.py ::id"."""
    return {
        f"{path.relative_to(PACKAGE).as_posix()} {remedy}"
        for path in PACKAGE.rglob("*.py")
        for remedy in _remedies(ast.parse(path.read_text()))
    }


def functions_that_offer_settings():
    """Return the module and the name of each function that calls `how_to_set`."""
    return {
        (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), function.name)
        for path in PACKAGE.rglob("*.py")
        if "how_to_set(" in (text := path.read_text())
        for function in ast.walk(ast.parse(text))
        if isinstance(function, ast.FunctionDef) and _offers_a_setting(function)
    }


def _offers_a_setting(node):
    children = (n for n in ast.iter_child_nodes(node) if not isinstance(n, ast.FunctionDef))
    return _called(node) == "how_to_set" or any(map(_offers_a_setting, children))


def _called(node):
    return getattr(getattr(node, "func", None), "id", "")


def _remedies(node):
    """Walk a module, but not its docstrings, help, or warnings that an option has no effect."""
    called = _called(node)
    if called == "how_to_set":
        yield f"::{getattr(node.args[0], 'value', '')}"
    if isinstance(node, ast.Constant) and " " in str(node.value):
        yield from remedies_in(str(node.value))
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if not is_docstring and called not in ("Option", "Argument", "warn_unused"):
        for child in ast.iter_child_nodes(node):
            yield from _remedies(child)
