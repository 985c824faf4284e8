"""Programs are written against what docs/interface.md lists. It may grow, and never shrink."""

import ast
import re
from pathlib import Path

import pytest

from tests.public_interface import SECTIONS

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
RELEASED = (ROOT / "tests/released/interface_1.txt").read_text(encoding="utf-8")


def entries(page, heading):
    block = re.search(rf"## {heading}\n.*?```text\n(.*?)```", page, re.DOTALL)[1]
    return set(block.replace("\n    ", " ").splitlines())


def promises(entry):
    """Split an entry into the parts that a program may rely on, each with the entry's name."""
    if call := re.fullmatch(r"([\w.]+)(\(.*\))", entry):
        name, arguments = call[1], ast.parse(f"def f{call[2]}: ...").body[0].args
        positional = [argument.arg for argument in arguments.args]
        names = [*positional, *(argument.arg for argument in arguments.kwonlyargs)]
        required = [None] * (len(positional) - len(arguments.defaults))
        defaults = [*required, *arguments.defaults, *arguments.kw_defaults]
        parts = {f"{n}={ast.unparse(d)}" for n, d in zip(names, defaults, strict=True) if d}
        parts |= {*names, *(f"{n} at {position}" for position, n in enumerate(positional))}
    else:
        name, words = re.fullmatch(r"([A-Z]+ /\S+|[^:]+:|\S+)(.*)", entry).groups()
        parts = set(words.replace("|", " ").split())
    return {name, *(f"{name} {part}" for part in parts)}


@pytest.mark.parametrize("heading", SECTIONS)
def test_all_that_is_listed_is_there_and_all_that_is_there_is_listed(heading):
    listed, present = entries(PAGE, heading), set(SECTIONS[heading]())
    assert listed - present == set(), "These are promised, and are gone or changed."
    assert present - listed == set(), "These are new. List them, if they are to stay for good."


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_page_keeps_all_that_was_released(heading):
    released, listed = (
        set().union(*map(promises, entries(page, heading))) for page in (RELEASED, PAGE)
    )
    assert released - listed == set()


@pytest.mark.parametrize(
    ("released", "later", "lost"),
    [
        ("f(a, b=1, *, c=2)", "f(a, b=1, d=0, *, c=2, e=3)", set()),
        ("f(a, b=1, *, c=2)", "f(a, d=0, b=1, *, c=3)", {"f b at 1", "f c=2"}),
        ("[data] table sites", "[data] table search_km", {"[data] sites"}),
        ("demo --output|-o", "demo --output --seed", {"demo -o"}),
    ],
)
def test_an_addition_keeps_a_promise_and_a_change_breaks_it(released, later, lost):
    assert promises(released) - promises(later) == lost
