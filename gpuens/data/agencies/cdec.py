"""California's snow sensors, from the Data Exchange Center."""

from collections.abc import Sequence
from datetime import date
from html.parser import HTMLParser

import pandas as pd

from gpuens.data.agencies.web import Web, json_list
from gpuens.data.tables.cells import compact_name

RAW_SWE, REVISED_SWE = 3, 82  # sensor numbers
MISSING = -9999
COLUMNS = {
    "id": "id",
    "stationname": "name",
    "latitude": "latitude",
    "longitude": "longitude",
    "elevationfeet": "elevation_ft",
    "operator": "operator",
}
SNOTEL_OPERATOR = "Natural Resources Conservation Service"  # its stations come from the NRCS
TIMING = (
    "CDEC's snow is a day staler than SNOTEL's: its value for a day is from the start of that day, "
    "and SNOTEL's is from the end. Both keep the agencies' dates, in every year alike."
)


def stations(web: Web) -> pd.DataFrame:
    """List the snow sensors that are not SNOTEL's, with their names and positions.

    They are read from the station search page, since CDEC has no service that lists them.
    """

    def read(content: bytes) -> pd.DataFrame:
        page = _TableParser()
        page.feed(content.decode(errors="replace"))
        headers = [[compact_name(cell) for cell in row] for row in page.rows]
        top = next((n for n, row in enumerate(headers) if COLUMNS.keys() <= set(row)), None)
        if top is None:
            raise ValueError("the page has no table of stations")
        rows = [
            [cell.strip() for cell in row]
            for row in page.rows[top + 1 :]
            if len(row) == len(headers[top])
        ]
        table = pd.DataFrame(rows, columns=headers[top])[list(COLUMNS)].rename(columns=COLUMNS)
        for name in ("latitude", "longitude", "elevation_ft"):
            table[name] = pd.to_numeric(table[name].str.replace(",", ""), errors="coerce")
        return table[table.pop("operator") != SNOTEL_OPERATOR]

    query = {
        **dict.fromkeys(("sta", "dur", "active", "lon1", "lon2", "lat1", "lat2", "nearby"), ""),
        **dict.fromkeys(("collect", "basin", "hydro", "county"), "NONE SPECIFIED"),
        **{"sensor_chk": "on", "sensor": str(RAW_SWE), "elev1": "-5", "elev2": "99000"},
        **{"agency_num": "160", "display": "sta"},
    }
    return web.get("CDEC", "staSearch", query, read)


def snow(web: Web, ids: Sequence[str], span: tuple[date, date]) -> pd.DataFrame:
    """Download daily snow water equivalent, taking a revised value before a raw one."""

    def read(content: bytes) -> pd.DataFrame:
        rows = pd.DataFrame(json_list(content))
        if rows.empty:
            return rows
        rows = rows[rows["value"].notna() & (rows["value"] != MISSING)]
        if units := set(rows["units"]) - {"INCHES"}:
            raise ValueError(f"the unit '{units.pop()}' is not inches")
        rows = rows.sort_values("SENSOR_NUM", ascending=False)
        table = pd.DataFrame(
            {
                "station_id": rows["stationId"],
                "date": pd.to_datetime(
                    rows["date"].str.replace(" .*", "", regex=True), format="%Y-%m-%d"
                ),
                "swe_in": rows["value"].astype(float),
            }
        )
        return table.drop_duplicates(["station_id", "date"])

    query = {
        "Stations": ",".join(ids),
        "SensorNums": f"{RAW_SWE},{REVISED_SWE}",
        "dur_code": "D",
        "Start": str(span[0]),
        "End": str(span[1]),
    }
    return web.get("CDEC", "req/JSONDataServlet", query, read)


class _TableParser(HTMLParser):
    """Collects the text of each cell of a page's tables, row by row."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self.is_in_cell = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th") and self.rows:
            self.rows[-1].append("")
            self.is_in_cell = True

    def handle_endtag(self, tag: str) -> None:
        self.is_in_cell &= tag not in ("td", "th", "tr")

    def handle_data(self, data: str) -> None:
        if self.is_in_cell and self.rows[-1]:
            self.rows[-1][-1] += data
