"""The agencies' services on loopback, built from their documentation, with faults on cue."""

import json
import threading
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import pandas as pd

from gpuens.data.agencies.noaa import INDICES, SUCCESSORS

ONI = " SEAS  YR   TOTAL   ANOM\n  DJF 1950  24.72  -1.53\n  JFM 1950  25.17  -1.34\n"
STATION_ELEMENTS_A_REQUEST = 1000
TRIPLETS = {"09361500": "09361500:CO:USGS", "beta": "09000002:CO:USGS", "gamma": "77:UT:BOR"}
STATIONS = {f"S{number}": f"{number}:UT:SNTL" for number in range(5)}


def as_the_agencies_have(basin):
    """Gives the basin their IDs and fewer years, and returns the tables that they would serve."""
    del basin.tables["seasonal"]
    for role, table in basin.tables.items():
        table = table.replace({"site_id": TRIPLETS, "station_id": STATIONS})
        basin.tables[role] = table[table.date >= "2005-10-01"] if "date" in table else table
    basin.tables["monthly"] = basin.tables["monthly"].query("year * 100 + month >= 200510")
    flow = basin.tables["daily_flow"] = basin.tables["daily_flow"].query("site_id != '77:UT:BOR'")
    return basin.tables | {"daily_flow": flow.assign(site_id=flow.site_id.str[:8])}


def official_forecast(year):
    return {
        "elementCode": "SRVO",
        "forecastPeriod": ["04-01", "07-31"],
        "publicationDate": f"{year}-04-01 00:00",
        "unitCode": "kac_ft",
        "forecastValues": {"90": 90, "50": 130, "10": 170},
    }


def matching(triplets, patterns):
    return [t for t in triplets if any(fnmatchcase(t, p) for p in patterns.split(","))]


def dated(table, first, last):
    return table[table.date.between(pd.Timestamp(first), pd.Timestamp(last))]


class Agencies(ThreadingHTTPServer):
    """`tables` are a job's. A station whose ID is not a triplet is CDEC's."""

    daemon_threads = True
    page_rows = 2000

    def __init__(self, tables, indices=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.tables, self.indices = tables, indices or dict.fromkeys(INDICES, ONI)
        self.forecasts, self.requests, self.fault = {}, [], lambda path, query: None
        self.keys = set()  # each path, with the API key that came with it
        self.lock, self.busy, self.most_busy = threading.Lock(), 0, 0
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def environment(self):
        names = ("NRCS", "USGS", "CDEC", "CPC", "NCEI")
        return {f"GPUENS_{name}_URL": f"http://127.0.0.1:{self.server_port}" for name in names}

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that has given up closes its connection."""

    def answer(self, path, query):
        for name, (_, where) in INDICES.items():
            if path == f"/{where}":
                return self.indices[name]
        for name, (_, where) in SUCCESSORS.items():
            if path == f"/{where}":
                return self.indices[name]
        name = path.split("/")[-2] if path.endswith("/items") else path.rpartition("/")[2]
        return getattr(self, f"serve_{name.replace('-', '_')}")(query)

    def serve_stations(self, query):
        is_point = query["elements"] == "SRVO"
        table = self.tables["sites" if is_point else "stations"]
        table = table.set_index(table.columns[0])
        return [
            {"stationTriplet": triplet, "name": row.get("name", "made up")}
            | {"latitude": row.latitude, "longitude": row.longitude}
            | ({"elevation": row.elevation_ft} if "elevation_ft" in row else {})
            | ({"forecastPoint": {"name": row.get("name", "=made up")}} if is_point else {})
            for triplet in matching(table.index, query["stationTriplets"])
            for row in [table.loc[triplet]]
        ]

    def serve_data(self, query):
        triplets, elements = query["stationTriplets"].split(","), query["elements"].split(",")
        assert len(triplets) * len(elements) <= STATION_ELEMENTS_A_REQUEST
        if query["duration"] == "MONTHLY":
            table = self.tables["monthly"].rename(columns={"site_id": "station_id"})
            table = table.assign(date=pd.to_datetime(table[["year", "month"]].assign(day=1)))
            table = table.assign(SRVO=(table.volume_kaf * 1000).round(3))
            times, unit = ["year", "month"], "ac_ft"
        else:
            table = self.tables["station_daily"]
            table = table.rename(columns={"swe_in": "WTEQ", "precip_accum_in": "PREC"})
            times, unit = ["date"], "in"
        table = dated(table[table.station_id.isin(triplets)], query["beginDate"], query["endDate"])
        return [
            {
                "stationTriplet": triplet,
                "data": [
                    {
                        "stationElement": {
                            "elementCode": code,
                            "ordinal": 1,
                            "storedUnitCode": unit,
                        },
                        "values": [
                            {key: value for key, value in row.items() if value == value}
                            for row in rows.assign(date=rows.date.astype(str), value=rows[code])[
                                [*times, "value"]
                            ].to_dict("records")
                        ],
                    }
                    for code in elements
                ],
            }
            for triplet, rows in table.groupby("station_id", observed=True)
        ]

    def serve_forecasts(self, query):
        first = query["beginPublicationDate"]
        return [
            {
                "stationTriplet": site,
                "data": [one for one in data if one["publicationDate"] >= first],
            }
            for site, data in self.forecasts.items()
            if site in query["stationTriplets"].split(",")
        ]

    def serve_staSearch(self, query):
        table = self.tables["stations"]
        header = [
            "ID",
            "Station Name",
            "River Basin",
            "Longitude",
            "Latitude",
            "Elevation<br>Feet",
            "Operator",
        ]
        rows = [
            [
                f"<a href='x'>{row.station_id}</a>",
                "A &amp; B",
                "",
                row.longitude,
                row.latitude,
                "6,264",
                "DWR",
            ]
            for row in table[~table.station_id.str.contains(":")].itertuples()
        ]
        lines = ("".join(f"<td>{cell}</td>" for cell in row) for row in [header, *rows])
        return f"<html><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></html>"

    def serve_JSONDataServlet(self, query):
        """On odd days the truth is the revised value, and the raw one is wrong."""
        table = self.tables["station_daily"]
        table = table[table.station_id.isin(query["Stations"].split(","))].fillna({"swe_in": -9999})
        return [
            {"stationId": row.station_id, "SENSOR_NUM": sensor, "value": value, "units": "INCHES"}
            | {"date": f"{row.date.year}-{row.date.month}-{row.date.day} 00:00"}
            for row in dated(table, query["Start"], query["End"]).itertuples()
            for is_revised in [row.date.day % 2 and row.swe_in != -9999]
            for sensor, value in {
                3: 77.0 if is_revised else row.swe_in,
                82: row.swe_in if is_revised else -9999,
            }.items()
        ]

    def _gauges(self, query):
        return [
            name.removeprefix("USGS-")
            for name in query.get("monitoring_location_id", query.get("id", "")).split(",")
        ]

    def serve_daily(self, query):
        assert (query["parameter_code"], query["statistic_id"]) == ("00060", "00003")
        table = self.tables["daily_flow"]
        table = dated(table[table.site_id.isin(self._gauges(query))], *query["time"].split("/"))
        start = int(query.get("offset", 0))
        features = [
            {
                "type": "Feature",
                "id": str(row.Index),
                "geometry": None,
                "properties": {
                    "time_series_id": "a",
                    "monitoring_location_id": f"USGS-{row.site_id}",
                    "time": f"{row.date:%Y-%m-%d}",
                    "value": None if row.flow_cfs != row.flow_cfs else str(row.flow_cfs),
                    "unit_of_measure": "ft^3/s",
                    "approval_status": "Approved",
                },
            }
            for row in table[start : start + self.page_rows].itertuples()
        ]
        following = urlencode(query | {"offset": start + self.page_rows})
        url = f"http://127.0.0.1:{self.server_port}/ogcapi/v1/collections/daily/items?{following}"
        links = [{"rel": "next", "href": url}] * (start + self.page_rows < len(table))
        return {"features": features, "numberReturned": len(features), "links": links}

    def serve_monitoring_locations(self, query):
        features = [
            {
                "type": "Feature",
                "id": f"USGS-{gauge}",
                "geometry": {"type": "Point", "coordinates": [-110.0, 40.2]},
                "properties": {"id": f"USGS-{gauge}", "monitoring_location_name": "A CREEK"},
            }
            for gauge in self._gauges(query)
            if gauge in set(self.tables["daily_flow"].site_id)
        ]
        return {"features": features, "numberReturned": len(features), "links": []}


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        """USGS takes long lists as CQL2."""
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        terms = body["args"] if body["op"] == "and" else [body]
        self.do_GET({term["args"][0]["property"]: ",".join(term["args"][1]) for term in terms})

    def do_GET(self, posted=()):
        server, url = self.server, urlsplit(self.path)
        query = dict(parse_qsl(url.query)) | dict(posted)
        with server.lock:
            server.requests.append((url.path, query))
            server.keys.add((url.path, self.headers["X-Api-Key"]))
            server.busy += 1
            server.most_busy = max(server.most_busy, server.busy)
        try:
            fault = server.fault(url.path, query)
            status, headers, body = fault or (200, {}, server.answer(url.path, query))
        finally:
            with server.lock:
                server.busy -= 1
        if status is None:
            return  # which drops the connection
        content = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
