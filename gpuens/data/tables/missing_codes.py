"""The codes for a missing value that a file declares, in a comment, a note or a header."""

import re
from collections.abc import Callable

from gpuens.data.tables.cells import decimal_marks, parse_number

# The repeats are possessive, so that a long row of numbers cannot be split in countless ways.
NUMBER = r"(?<![\w.])[-−+]?\d++(?:[.,]\d++)*+(?:e[-+]?\d++)?+(?![\w%/]|[-−.]\d)"
NUMBERS = rf"(?P<codes>{NUMBER}(?:[\s,;\"']*+(?:or|and)?[\s\"']*+{NUMBER})*+)"
MISSING = (
    r"(?:missing|no[ _-]?data|fill[ _]?value|undef(?:ined)?|not available"
    r"|\b(?:null|n/?an?)(?=[ _]?value| ?[=:]))"
)
# What may stand between the two, as in "missing values are shown as -9" and "-9 indicates no data".
BEFORE_A_CODE = (
    r"(?:\([a-z/ ]{1,12}\)|[\s_=:,;|\"'(]|-?(?:values?|data|codes?|flags?|indicator|observations?"
    r"|months?|days?|is|are|was|were|as|by|with|to|of|the|a|set|shown|given|coded|marked|flagged"
    r"|denoted|indicated|represented|recorded|reported|entered|written)(?![a-z]))*+"
)
AFTER_A_CODE = (
    r"(?:[\s=:,;|\"')]|(?:is|are|a|the|for|if|where|used|to|values?|code|means|marks?|denotes?"
    r"|indicates?|represents?|signifies|stands)(?![a-z]))*+"
)
CODE_LAST = re.compile(rf"(?i)(?<![a-z])(?P<words>{MISSING}{BEFORE_A_CODE}){NUMBERS}")
# In "minimum: -2, missing: 3", the word goes with the number after it.
CODE_FIRST = re.compile(rf"(?i){NUMBERS}(?P<words>{AFTER_A_CODE}{MISSING})(?![a-z ]*[=:] *\d)")
# After "missing values", a number may be a count or a year. So it must look like a code, unless the
# words can mean nothing else.
LOOKS_LIKE_A_CODE = re.compile(r"[-−].*|([789])\1{2,}([.,]\d+)?|9+[.,]9+0*")
NAMES_A_CODE = re.compile(r"(?i)code|flag(?!g)|indicator|value(?!s)|=.*miss|means|denote|indicate")
LONE_CODE = re.compile(r"(?m)^[\s\",;|]*([-−][89]+(?:[.,][089]+)?)[\s\",;|]*$")
MAX_NOTE_CHARACTERS = 2000  # of a line; a longer one is no note


def declared_codes(notes: str, decimal_mark: Callable[[], str]) -> list[float]:
    """List the numbers that some notes say stand for a missing value, or show alone on a line.

    The table's `decimal_mark` is asked for only if a code could be read with either.
    """
    texts = []
    for line in re.sub(r":[\s,;]*\n#?", ": ", notes).split("\n"):  # a code may follow its label
        if len(line) > MAX_NOTE_CHARACTERS:
            continue
        texts += LONE_CODE.findall(line)
        if re.search(f"(?i){MISSING}", line):
            for match in (*CODE_LAST.finditer(line), *CODE_FIRST.finditer(line)):
                numbers = re.findall(f"(?i){NUMBER}", match["codes"])
                nearest = numbers[0 if match.re is CODE_LAST else -1]
                if LOOKS_LIKE_A_CODE.fullmatch(nearest) or NAMES_A_CODE.search(match["words"]):
                    texts.append(nearest)
                    texts += filter(LOOKS_LIKE_A_CODE.fullmatch, numbers)
    return [
        parse_number(text, decimal_mark() if len(marks) > 1 else marks.pop())
        for text in dict.fromkeys(texts)
        if (marks := decimal_marks(text))
    ]
