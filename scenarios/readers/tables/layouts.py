"""What the files of known publishers leave unsaid. The general reader does the rest."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables import weather
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.nem12 import nem12_table
from dercosim.scenarios.readers.tables.numbers import Mark
from dercosim.scenarios.readers.tables.weather import Station
from dercosim.scenarios.readers.text import fold_name
from dercosim.scenarios.readers.times.stamps import Order, is_stamp

_NO_MATCH = "(?!)"


@dataclass(frozen=True)
class Layout:
    """How to recognise one publisher's files, and what holds for all of them.

    Its patterns are searched for in text that has been through `fold_name`.
    """

    name: str
    signature: str = _NO_MATCH  # in the first rows, with ";" between their cells
    zone: str | None = None
    zone_is_sure: bool = True  # otherwise the `zone` key may overrule it
    date_order: Order | None = None  # this and `decimal` count only where the cells do not show them
    decimal: Mark | None = None
    time: str = _NO_MATCH  # the best of several columns of times
    labels: str = _NO_MATCH  # columns of numbers that are no series
    noise: str = _NO_MATCH  # the part of a column's name that users may leave out
    aliases: Mapping[str, str] = field(default_factory=dict)
    main: tuple[str, ...] = ()  # with no `column`, the sum of those that match the first pattern that any does
    units: Mapping[str, str] = field(default_factory=dict)  # in the column's name, then the titles and the row's labels
    reshape: Callable[[Cells], Cells] | None = None  # into a table with a header and a column of dates
    whole_days: bool = False  # a day that lacks a period is a broken download
    even_days: bool = False  # every day has 24 hours, also when the clocks change
    sampled_s: int = 0  # a row is a sample from somewhere within an interval of this length
    in_plane: str = _NO_MATCH  # columns of irradiance on the panels' plane
    horizontal: str = _NO_MATCH  # those of them that are horizontal too
    weather: tuple[str, str] | None = None  # the columns of air temperature and wind speed, if the file has them
    marks_end: bool = False  # a stamp is the end of its interval
    centred: bool = False  # a row is a sample at its stamp, and stands for the time around it
    typical: bool = False  # it is a typical year, in standard time
    missing: Mapping[str, float] = field(default_factory=dict)  # by column, the number that stands for no value
    read_station: Callable[[Cells], Station] | None = None
    station: Station = field(default_factory=Station)  # what `read_station` found in this file
    note: str = ""  # what users must know of such a file


def _omie_day_table(cells: Cells) -> Cells:
    """Return OMIE's daily file as a table. It has rows of year, month, day, period and two prices, with no header."""
    rows = [["date", "period", "Portugal", "Spain"]]
    lines = [0]
    for row, line in zip(cells.rows(), cells.lines.tolist(), strict=True):
        if any(row[3:]):
            rows.append(["-".join(row[:3]), *row[3:6]])
            lines.append(line)
    return Cells.from_rows(cells.files[0], rows, lines, cells.separator)


def _omie_report_table(cells: Cells) -> Cells:
    """Return OMIE's report as a table. It has the day in its title, a row for each series and a column a period."""
    title, *rows = (row for row in cells.rows() if any(row))
    day = next(filter(is_stamp, title), None)
    if day is None or len(rows) < 2:
        raise InvalidInput(f"{cells.files[0]} lacks the day or the prices of OMIE's report; download it again")
    periods, *series = rows
    table = [["date", "period", *(row[0] for row in series)]]
    for at, period in enumerate(periods):
        if at and period:
            values = [row[at] if at < len(row) else "" for row in series]
            table.append([day, period, *values])
    lines = [int(cells.lines[0])] * len(table)
    return Cells.from_rows(cells.files[0], table, lines, cells.separator)


_CET = "Europe/Brussels"
_NEM_TIME = "UTC+10:00"  # that of Australia's National Electricity Market, all year
_PVGIS = Layout(
    name="PVGIS",
    signature=r"^latitude \(decimal degrees\)(?s:.*)^time;",
    zone="UTC",
    decimal=".",
    main=("^p$", r"^g\(i\)$", r"^g[bdr]\(i\)$"),
    units={r"\Ap\n": "W", r"\Ag[bdr]?\(i\)": "W/m2"},
    sampled_s=3600,
    in_plane=r"\(i\)$",
    weather=("T2m", "WS10m"),
)
_EPW = Layout(
    name="EPW",
    signature=r"\Alocation;(?s:.*)^data periods;",
    decimal=".",
    main=("^ghi ",),
    reshape=weather.epw_table,
    weather=("temp_air", "wind_speed"),
    marks_end=True,
    typical=True,
    missing={"^(ghi|dni|dhi) ": 9999, "^temp_air": 99.9, "^wind_speed": 999},
    read_station=weather.epw_station,
)
GENERAL = Layout(name="table")
LAYOUTS = (
    Layout(
        name="OMIE daily prices",
        signature=r"^marginalpdbc(pt)?\b",
        zone="Europe/Madrid",
        decimal=".",
        units={"": "EUR/MWh"},
        reshape=_omie_day_table,
        whole_days=True,
    ),
    Layout(
        name="OMIE market report",
        signature=r"^om(ie|el) - mercado de electricidad;(?s:.*)^;(1;2|h1q1;h1q2);",
        zone="Europe/Madrid",
        date_order="dmy",
        decimal=",",
        aliases={"Spain": r"^precio marginal (en el sistema espa|\()", "Portugal": "^precio marginal.* portugu"},
        reshape=_omie_report_table,
        whole_days=True,
    ),
    Layout(
        name="ENTSO-E Transparency",
        signature=r"(^|;)(mtu|isp|imbalance settlement period|time interval)( \([a-z/]+\))?;.*[(\[](\w+/)?mwh?[)\]]",
        date_order="dmy",
        decimal=".",
        time=r"^(mtu|isp|imbalance|time interval)",
        noise=r" - actual aggregated|(?<=day-ahead) price$",
        aliases={"surplus": r"^(\+|positive) imbalance price", "deficit": "^(-|negative) imbalance price"},
        main=("^day-ahead",),
    ),
    Layout(
        name="SMARD",
        signature=r"^datum( von;datum bis|;anfang;ende|;uhrzeit);.*(\[./mwh\]|\] \w* ?aufl\S+sungen)",
        zone=_CET,
        date_order="dmy",
        decimal=",",
    ),
    Layout(
        name="SMARD",
        signature=r"^(start date;end date|date;start;end);.*\] (original|calculated) resolutions",
        zone=_CET,
        date_order="mdy",
        decimal=".",
    ),
    Layout(
        name="Nord Pool",
        signature=r"^elspot prices in \w+/mwh",
        zone=_CET,
        date_order="dmy",
        decimal=",",
        units={r"prices in (\w+/mwh)": r"\1"},
    ),
    Layout(
        name="Nord Pool",
        signature=r"^delivery start \(\w+\);delivery end \(\w+\);",
        date_order="dmy",
        noise=r" price \(\w+\)",
        units={r"\A.* price \((\w{3})\)": r"\1/MWh"},
    ),
    Layout(
        name="Energinet",
        signature=r"^(?=.*\b(hour|time|minutes5)utc\b).*\b(hour|time|minutes5)dk\b",
        decimal=",",
        time="^(hour|time|minutes5)utc",
        noise=r" \|.*",
        units={
            r"\A\w*price\w*(eur|dkk)\b": r"\1/MWh",
            r"\A(mfrr\w+act|\w+mwh\b)": "MWh",
            r"\A(forecast|\w+mw\b)": "MW",
        },
    ),
    Layout(
        name="ESIOS",
        signature="^id;name;geoid;geoname;value;datetime",
        decimal=".",
        labels="^geoid$",
        aliases={"Spain": r"^espa\S+a$"},
        units={r"^(precio (?!.*banda)|t\S+rmino de facturaci)": "EUR/MWh"},
    ),
    Layout(
        name="Octopus",
        signature=r"^period from;period to;.*(agile|p/kwh)",
        zone="Europe/London",
        date_order="dmy",
        decimal=".",
        aliases={"import": "import price", "export": "export price"},
    ),
    replace(
        _PVGIS,
        signature=r"^latitude \(decimal degrees\)(?s:.*)^slope:\W*0 deg(?s:.*)^time;",
        aliases={"GHI": r"^g\(i\)$"},
        horizontal=r"\(i\)$",
        read_station=weather.pvgis_station,
    ),
    _PVGIS,
    Layout(
        name="PVGIS typical year",
        signature=r"^latitude \(decimal degrees\)(?s:.*)^(month;year|time\(utc\);)",
        zone="UTC",
        decimal=".",
        main=(r"^g\(h\)$",),
        units={r"\Ag[bd]?\([hn]\)": "W/m2"},
        sampled_s=3600,
        weather=("T2m", "WS10m"),
        typical=True,
        read_station=weather.pvgis_station,
    ),
    replace(
        _EPW,
        name="PVGIS typical year, as EPW",
        signature=r"^location;(unknown;-;unknown;ecmwf/era;|(?s:.*)^comments 2;irradiance time offset)",
        zone_is_sure=False,
        sampled_s=3600,
        read_station=weather.pvgis_epw_station,
        note="PVGIS writes its EPW files in UTC whatever their header says; if this one was corrected, set `zone`",
    ),
    _EPW,
    Layout(
        name="TMY3",
        signature=r"\A\d+;.*\ndate \(mm/dd/yyyy\);time \(hh:mm\);etr ",
        date_order="mdy",
        decimal=".",
        labels=" source$| uncert",
        main=(r"^ghi \(",),
        weather=("Dry-bulb (C)", "Wspd (m/s)"),
        marks_end=True,
        typical=True,
        missing={"": -9900},
        read_station=weather.tmy3_station,
    ),
    Layout(
        name="NSRDB",
        signature=r"\Asource;location id;.*;time zone;.*\n.*\nyear;month;day;hour;minute;",
        decimal=".",
        main=("^ghi$",),
        units={r"\A(clearsky )?(ghi|dni|dhi)\n": "W/m2"},
        weather=("Temperature", "Wind Speed"),
        centred=True,
        missing={"": -9999},
        read_station=weather.nsrdb_station,
    ),
    Layout(
        name="PVWatts",
        signature=r"^pvwatts:? hourly pv performance data",
        decimal=".",
        main=("^ac system output",),
        in_plane="^plane of array",
        weather=("Ambient Temperature (C)", "Wind Speed (m/s)"),
        typical=True,
    ),
    Layout(
        name="Renewables.ninja",
        signature=r"^\W*renewables\.ninja |^time;local_time;electricity\b",
        zone="UTC",
        decimal=".",
        time="^time$",
        main=("^electricity$",),
        weather=("t2m", ""),
    ),
    Layout(
        name="AEMO price and demand",
        signature=r"^region;settlementdate;totaldemand;rrp\b",
        zone=_NEM_TIME,
        date_order="dmy",
        decimal=".",
        aliases={"price": "^rrp$", "demand": "^totaldemand$"},
        units={r"\Arrp\n": "AUD/MWh", r"\Atotaldemand\n": "MW"},
        marks_end=True,
    ),
    Layout(
        name="NEM12",
        signature=r"^100;nem12;|^200;.*\n300;\d{8};",
        zone=_NEM_TIME,
        zone_is_sure=False,  # Western Australia uses the format on its own clock
        decimal=".",
        reshape=nem12_table,
    ),
    Layout(
        name="Ausgrid solar homes",
        signature="^customer;.*;consumption category;date;",
        zone="Australia/Sydney",
        date_order="dmy",
        decimal=".",
        labels="^generator capacity$",
        units={"": "kWh"},
        even_days=True,
    ),
)


def recognise(cells: Cells, head: list[list[str]]) -> Layout:
    """Return the layout of a file whose first rows are `head`, with what its header says of its weather station."""
    text = "\n".join(fold_name(";".join(row[:30])) for row in head[:20] if any(row))
    layout = next((layout for layout in LAYOUTS if re.search(layout.signature, text, re.MULTILINE)), GENERAL)
    if layout.read_station is None:
        return layout
    station = layout.read_station(cells)
    return replace(layout, station=station, zone=station.zone or layout.zone)
