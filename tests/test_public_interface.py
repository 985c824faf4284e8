"""Programs are written against what docs/interface.md lists. It may grow, and never shrink."""

import re
from pathlib import Path

import pytest

from tests.public_interface import SECTIONS

PAGE = (Path(__file__).parents[1] / "docs" / "interface.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("heading", SECTIONS)
def test_all_that_is_listed_is_there_and_all_that_is_there_is_listed(heading):
    block = re.search(rf"## {heading}\n.*?```text\n(.*?)```", PAGE, re.DOTALL)[1]
    listed, present = set(block.replace("\n    ", " ").splitlines()), set(SECTIONS[heading]())
    assert listed - present == set(), "These are promised, and are gone or changed."
    assert present - listed == set(), "These are new. List them, if they are to stay for good."
