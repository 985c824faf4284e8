"""Delft-FEWS PI-XML: a series for each member, with one value at the season's end."""

from pathlib import Path
from xml.sax.saxutils import escape

import xarray as xr

from gpuens.data.calendar import issue_dates, season_bounds
from gpuens.products.exports.spreadsheets import xml_safe
from gpuens.products.exports.tables import VARIABLE, forecasts_in_pieces
from gpuens.products.sites import site_names

# Version 1.5 has every element that is written here, and older copies of the schema accept it.
OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<!-- {} -->
<TimeSeries xmlns="http://www.wldelft.nl/fews/PI" version="1.5">
<timeZone>0.0</timeZone>
"""


def _xml_text(value: object) -> str:
    return escape(xml_safe(str(value)))


def write_fews(archive: xr.Dataset, path: Path) -> None:
    """Write PI-XML as a stream, since a tree of every member would not fit in memory."""
    ensemble, units = (
        _xml_text(archive.attrs["method"]),
        _xml_text(archive["volume"].attrs["units"]),
    )
    with path.open("w", encoding="utf-8") as file:
        file.write(OPENING.format(archive.attrs["convention"]))
        for piece, indices, members in forecasts_in_pieces(archive):
            issued, ends = issue_dates(piece), season_bounds(piece)[..., 1]
            sites, names = piece["site"].to_numpy(), site_names(piece)
            for site, issue, year, volumes in zip(*indices, members, strict=True):
                end = f'date="{ends[site, year]}" time="00:00:00"'
                before_index = (
                    "<series><header><type>accumulative</type>"
                    f"<locationId>{_xml_text(sites[site])}</locationId>"
                    f"<parameterId>{VARIABLE}</parameterId><ensembleId>{ensemble}</ensembleId>"
                )
                after_index = (
                    f'<timeStep unit="nonequidistant"/><startDate {end}/><endDate {end}/>'
                    f'<forecastDate date="{issued[issue, year]}" time="00:00:00"/>'
                    f"<missVal>NaN</missVal><stationName>{_xml_text(names[site])}</stationName>"
                    f"<units>{units}</units></header>"
                )
                file.writelines(
                    f"{before_index}<ensembleMemberIndex>{member}</ensembleMemberIndex>"
                    f'{after_index}<event {end} value="{volume:.9g}" flag="0"/></series>\n'
                    for member, volume in enumerate(volumes.tolist())
                )
        file.write("</TimeSeries>\n")
