"""Delft-FEWS PI-XML: a series for each member, with one value at the season's end."""

from pathlib import Path
from xml.sax.saxutils import escape

import xarray as xr

from gpuens.data.calendar import issue_dates, season_bounds
from gpuens.products.exports.spreadsheets import xml_safe
from gpuens.products.exports.tables import VARIABLE, made_forecasts

OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<!-- {} -->
<TimeSeries xmlns="http://www.wldelft.nl/fews/PI" version="1.23">
<timeZone>0.0</timeZone>
"""


def _text(value: object) -> str:
    return escape(xml_safe(str(value)))


def write_fews(archive: xr.Dataset, path: Path) -> None:
    ensemble, units = _text(archive.attrs["method"]), _text(archive["volume"].attrs["units"])
    with path.open("w", encoding="utf-8") as file:
        file.write(OPENING.format(archive.attrs["convention"]))
        for piece, place, members in made_forecasts(archive):
            issued, ends = issue_dates(piece), season_bounds(piece)[..., 1]
            sites, names = piece["site"].to_numpy(), piece.get("site_name", piece["site"]).values
            for site, issue, year, volumes in zip(*place, members, strict=True):
                end = f'date="{ends[site, year]}" time="00:00:00"'
                before_index = (
                    "<series><header><type>accumulative</type>"
                    f"<locationId>{_text(sites[site])}</locationId>"
                    f"<parameterId>{VARIABLE}</parameterId><ensembleId>{ensemble}</ensembleId>"
                )
                after_index = (
                    f'<timeStep unit="nonequidistant"/><startDate {end}/><endDate {end}/>'
                    f'<forecastDate date="{issued[issue, year]}" time="00:00:00"/>'
                    f"<missVal>NaN</missVal><stationName>{_text(names[site])}</stationName>"
                    f"<units>{units}</units></header>"
                )
                file.writelines(
                    f"{before_index}<ensembleMemberIndex>{member}</ensembleMemberIndex>"
                    f'{after_index}<event {end} value="{volume:.9g}" flag="0"/></series>\n'
                    for member, volume in enumerate(volumes.tolist())
                )
        file.write("</TimeSeries>\n")
