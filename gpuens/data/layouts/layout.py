"""What a layout is: a name, and a way to recognize a file and make an ordinary table of it."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuens.data.files import TableSource
from gpuens.data.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """One kind of file that an agency publishes.

    It has one step or both. The first that it has recognizes the file, and returns None for any
    other. Every file is offered to it, so it must decide from the first lines or the headers.

    `rewrite` is for text, or a sheet as CSV, in which the generic reader would not find the table.
    It returns text with each row on the line that it was on, so that errors can name the line.
    If the layout has no `convert` of its own, its table is then offered to the others.

    `convert` gives the columns of IDs and times ordinary names, and says in `Table.meanings` what
    the agency's other headers stand for. It keeps the cells' index, which holds the line numbers,
    and may set `Table.dating`.
    """

    name: str  # as in "USGS peak flows"
    rewrite: Callable[[str, TableSource], str | None] | None = None
    convert: Callable[[Table], Table | None] | None = None
    header: str | None = None  # the columns' names, as ::header= gives them, if the text has none
