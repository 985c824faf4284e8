"""The daily flows of the CAMELS data set: text with spaces between its cells, and no header."""

import re

from gpuens.data.files import TableSource
from gpuens.data.layouts.layout import Layout

# A gauge, a year, a month, a day, a flow and its flag: 09361500 2001 04 01   412.00 A:e
CELLS = r"\d{7,15}", r"(?:18|19|20)\d\d", r"[01]?\d", r"[0-3]?\d", r"\S+", r"[AMP](?::\S+)?"
ROW = re.compile(r'(?:#.*\n|[\s"])*' + r'([ \t,;"]+)'.join(CELLS) + r'[ \t,;"]*(?:\n|$)')
MAX_CHARACTERS_OF_COMMENTS = 10_000


def _rewrite(text: str, source: TableSource) -> str | None:
    if not (row := ROW.match(text, 0, MAX_CHARACTERS_OF_COMMENTS)):
        return None
    return re.sub(r"(?<=\S)[ \t]+(?=\S)", ",", text) if set(row[1]) == {" "} else text


FLOWS = Layout(
    "CAMELS streamflow", rewrite=_rewrite, header="site_id,calendar_year,month,day,flow_cfs,flag"
)
