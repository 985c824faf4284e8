"""The list of layouts, and the recognition of a file among them."""

from gpuens.data.files import TableSource
from gpuens.data.layouts import camels, canada, cdec, noaa, nrcs, reclamation, usgs
from gpuens.data.layouts.layout import Layout
from gpuens.data.tables.delimited import delimited_table
from gpuens.data.tables.table import Table

# The first that recognizes a file reads it, and those that rewrite text are asked first.
LAYOUTS: tuple[Layout, ...] = (
    cdec.DOWNLOAD,
    camels.FLOWS,
    reclamation.NATURAL_FLOWS,
    reclamation.RESERVOIR,
    reclamation.HYDROMET,
    noaa.PSL_INDEX,
    noaa.PSL_CSV,
    noaa.SOI,
    noaa.NINO_REGIONS,
    noaa.SEASONAL_INDEX,
    canada.BY_PARAMETER,
    canada.BY_COLUMN,
    nrcs.REPORT_BY_MONTH,
    nrcs.REPORT_WITH_ODD_DATES,
    nrcs.CHART,
    nrcs.SITE,
    nrcs.DAILY_ELEMENTS,
    nrcs.REPORT,
    usgs.RDB,
    usgs.PEAKS,
    usgs.STATISTICS,
    usgs.WATER_DATA,
    usgs.TIME_SERIES,
)


def table_from_text(
    text: str, source: TableSource, key: tuple[str, ...], sheet: str | None = None
) -> Table:
    """Parse text as a `Table`, in the layout that recognizes it or else as an ordinary table."""
    for layout in LAYOUTS:
        if layout.rewrite and (rewritten := layout.rewrite(text, source)) is not None:
            table = delimited_table(rewritten, source, key, sheet, layout.header)
            table.layout = layout.name
            return (layout.convert or converted)(table) or table
    return converted(delimited_table(text, source, key, sheet))


def converted(table: Table) -> Table:
    """Convert a table by the layout that recognizes its columns, or return it as it is."""
    for layout in LAYOUTS:
        if layout.convert and not layout.rewrite and (result := layout.convert(table)):
            result.layout = layout.name
            return result
    return table
