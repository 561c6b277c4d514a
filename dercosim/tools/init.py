"""A first scenario with comments, fitted to the user's own feeder and files."""

import copy
import datetime as dt
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from pydantic import ValidationError

from dercosim.models.clock import DAY_S
from dercosim.scenarios.builders.bands import starting_band
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.grid import NAMED_GRIDS, Grid
from dercosim.scenarios.keys.scenario import Scenario, Time
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.document import override
from dercosim.scenarios.loading.errors import InputError, InputIssue, InvalidInput, IssueCollector
from dercosim.scenarios.loading.validation import Document, validate
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile, read_feeder
from dercosim.scenarios.readers.series.account import SeriesSummary
from dercosim.scenarios.readers.series.file_series import FileSeries, FileSeriesReader
from dercosim.scenarios.readers.times.zones import epoch_s

_PRICES = "market.day_ahead"
_LOAD = "prosumers.home.load"
_PV = "prosumers.home.pv.power"
_HEADING = """\
# A first scenario. `dercosim check` says how its files are read, and `dercosim run` simulates it.
# Powers are in kW, energies in kWh and prices per kWh. Paths are relative to this file.
"""
_COMMENTS = {
    "currency": "of all money; nothing is converted",
    "time.start": "on the clock of the zone",
    "time.zone": "also that of stamps for which a file names none",
    "time.horizon": "how far each plan looks ahead",
    "grid.source": "its own loads and generators stay as background",
    "grid.v_min": "p.u., at every bus",
    "market.day_ahead": "what exports earn",
    "market.import_fee": "an example; imports cost this much more",
    "coordinator.kind": '"none", "local", or on a radial feeder "central" or "admm"',
    "forecast.kind": 'or "persistence" or "noise"',
    "prosumers": "one such table for each site",
    "prosumers.bus": "its index or name in the feeder",
    "prosumers.pv.inverter_kva": "an example; it clips the power",
    "prosumers.battery": "an example, sized to the load",
}
# The comments on example series, by the word or the key that marks such a series.
_EXAMPLE_COMMENTS = {
    "stylised": "a synthetic daily curve",
    "simbench": "a SimBench profile, whose `scale` is the rated power",
}
# These tables get a heading of their own, and all others are written inline.
_SECTIONS = {"time", "grid", "market", "coordinator", "forecast", "execution", "fleet", "pv", "battery"}
_BATTERY_HOURS = 12  # for how long the example battery can carry the mean load
_FULL_SUN_W_PER_M2 = 1e3


def init(
    file: str | Path = "scenario.toml",
    *,
    feeder: str | Path | None = None,
    prices: str | Path | None = None,
    load: str | Path | None = None,
    pv: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Write a commented scenario that is valid as it stands, and return its path. `force` lets it replace a file.

    Its day, zone, currency and sizes come from the files. `settings` sets any key, such as market.day_ahead.column.
    """
    target = Path(file)
    if not target.suffix or target.is_dir():
        target = target / "scenario.toml"
    issues = IssueCollector(str(target))
    if target.suffix != ".toml":
        issues.add("", "is not a .toml file; name one, and give your files with --feeder, --prices, --load or --pv")
    elif os.path.lexists(target) and not force:
        issues.add("", "exists already; name another file, or replace it with --force")
    issues.raise_any()

    series_paths = {_PRICES: prices, _LOAD: load, _PV: pv}
    files: Document = {key: {"file": str(path)} for key, path in series_paths.items() if path is not None}
    if feeder is not None:
        files["grid.source"] = str(feeder)
    try:
        document = _fit_example(files, settings or {}, issues)
    except InputError as error:
        raise InputError(_with_option(issue) for issue in error.faults) from None
    target.parent.mkdir(parents=True, exist_ok=True)
    text = "\n".join([_HEADING, *_toml_lines(document, "", target.resolve().parent)])
    with target.open("w" if force else "x", encoding="utf-8") as stream:
        stream.write(f"{text}\n")
    return target


def _example() -> Document:
    """The scenario from which a first one starts: one home with PV and a battery, on stylised prices."""
    home = {
        "name": "home",
        "load": {"simbench": "H0-A_pload", "scale": 3},
        "pv": {"power": {"simbench": "PV1", "scale": 5}, "inverter_kva": 5},
        "battery": {"capacity_kwh": 10, "power_kw": 5},
    }
    return {
        "currency": "EUR",
        "time": {
            "start": dt.datetime(2016, 5, 26),
            "zone": "UTC",
            "duration": "24h",
            "step": "15min",
            "horizon": "24h",
        },
        "market": {"day_ahead": "stylised", "import_fee": 0.1},
        "coordinator": {"kind": "admm"},
        "forecast": {"kind": "perfect"},
        "prosumers": [home],
    }


def _fit_example(files: Document, settings: Mapping[str, Any], issues: IssueCollector) -> Document:
    """The example with the user's files and settings, fitted to those files and checked as a run would check it."""
    document = _example()
    override(document, files, Path.cwd(), issues)
    override(document, settings, Path.cwd(), issues)
    stand_ins = {key: _example()[key] for key in ("time", "market")}
    validate(Scenario, copy.deepcopy(document), issues, stand_ins)
    issues.raise_any()

    fitted = _keys_from_series(document, settings, issues)
    fitted |= _keys_from_feeder(document, issues)
    issues.raise_any()
    override(document, fitted, Path.cwd(), issues)
    override(document, settings, Path.cwd(), issues)  # the user's settings overrule what was fitted

    scenario = validate(Scenario, copy.deepcopy(document), issues, {})
    prepare(scenario, issues, once=False)
    return document


def _with_option(issue: InputIssue) -> InputIssue:
    """The issue, with the command-line option that sets the key which its cure names, as there is no file to edit."""
    match = re.search(r"(?:set|raise) `([^`]+)`", issue.message)
    if not match:
        return issue
    table = issue.key.removesuffix(".source")
    return issue._replace(message=f"{issue.message} [--set '{table}.{match[1]}=…']")


def _keys_from_series(document: Document, settings: Mapping[str, Any], issues: IssueCollector) -> Document:
    """The time zone, currency, sizes and first day that suit the user's series, by their dotted keys."""
    scenario = Scenario.model_validate(document)
    sources = _file_sources(scenario)
    stated_zone = scenario.time.zone if "time.zone" in settings else None
    library = FileSeriesReader(stated_zone)
    series = {}
    for key, source in sources.items():
        with issues.catching(key):
            series[key] = library.read(source, None)
    issues.raise_any()

    zone = stated_zone or _zone_of(series.values()) or scenario.time.zone
    fitted: Document = {"time.zone": zone}
    if _PRICES in series and series[_PRICES].unit.kind == "price":
        fitted["currency"] = series[_PRICES].unit.currencies[0]
    if _LOAD in series:
        mean_load_kw = np.abs(sources[_LOAD].scale * series[_LOAD].track.values).mean()
        capacity_kwh = _round_size(_BATTERY_HOURS * mean_load_kw)
        fitted["prosumers.home.battery.capacity_kwh"] = capacity_kwh
        fitted["prosumers.home.battery.power_kw"] = capacity_kwh / 2
    if _PV in series:
        peak_kw = (sources[_PV].scale * series[_PV].track.values).max()
        if _is_irradiance(series[_PV]):
            peak_kw /= _FULL_SUN_W_PER_M2
        fitted["prosumers.home.pv.inverter_kva"] = _round_size(peak_kw)

    # A series that is moved onto the run's dates, or that repeats, covers any day.
    dated = {key: series[key] for key in series if sources[key].year is None and series[key].repeat is None}
    if dated and "time.start" not in settings:
        with issues.catching("time.start"):
            fitted |= _first_day(dated, sources, zone, scenario.time)
    return fitted


def _file_sources(scenario: Scenario) -> dict[str, Series]:
    """Those of the prices, the home's load and the home's PV that are read from files, by their dotted keys."""
    sources: dict[str, object] = {_PRICES: scenario.market.day_ahead}
    home = next((site for site in scenario.prosumers if site.name == "home"), None)
    if home:
        sources[_LOAD] = home.load
        if home.pv:
            sources[_PV] = home.pv.power
    return {key: source for key, source in sources.items() if isinstance(source, Series) and source.file}


def _zone_of(all_series: Iterable[FileSeries]) -> str | None:
    """The first of the series' time zones that is a place's, or else the first with a fixed offset from UTC."""
    zones = [series.repeat.zone if series.repeat else series.zone for series in all_series]
    places = [zone for zone in zones if not zone.startswith("UTC")]
    offsets = [zone for zone in zones if zone != "UTC"]
    return next(iter(places or offsets), None)


def _is_irradiance(series: FileSeries) -> bool:
    return series.unit.kind == "irradiance" and not series.is_per_unit


def _round_size(size: float) -> float:
    """The size rounded up to two significant digits, and at least 0.1."""
    size = max(size, 0.1)
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return round(math.ceil(size / unit) * unit, 2)


def _first_day(dated: Mapping[str, FileSeries], sources: Mapping[str, Series], zone: str, time: Time) -> Document:
    """The keys of a run that starts at the first midnight from which all the series cover it.

    Failing that, the run is as much as they cover from their common start.
    """
    duration_s = seconds(time.duration)
    step_s = seconds(time.step)
    accounts = {key: SeriesSummary.of(series, sources[key]) for key, series in dated.items()}
    tracks = [series.track.filled(accounts[key].short_gaps) for key, series in dated.items()]
    first_s = max(account.start_s for account in accounts.values())
    last_s = min(account.end_s for account in accounts.values())
    shared_s = last_s - first_s
    if shared_s < step_s:
        ranges = "; ".join(f"{key} covers {account.range}" for key, account in accounts.items())
        raise InvalidInput(f"the files share no time: {ranges}; move one to the others' dates, with --set KEY.year=…")
    first = pd.Timestamp(first_s, unit="s", tz="UTC").tz_convert(zone)
    days = pd.date_range(first.date(), periods=shared_s // DAY_S + 2)
    midnights = days.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").dropna()
    starts_s = epoch_s(midnights)
    is_covered = np.isfinite(sum(track.means(starts_s, starts_s + duration_s) for track in tracks))
    if is_covered.any():
        return {"time.start": midnights[is_covered][0].tz_localize(None).to_pydatetime()}
    steps = min(shared_s, duration_s) // step_s
    return {"time.start": first.to_pydatetime(), "time.duration": f"{steps * step_s // 60}min"}


def _keys_from_feeder(document: Document, issues: IssueCollector) -> Document:
    """The voltage band, the coordinator and the home's bus that suit the user's feeder, by their dotted keys."""
    if "grid" not in document:
        return {}
    with issues.catching("grid.source"), suppress(ValidationError):
        grid = Grid.model_validate(document["grid"])
        feeder_file = read_feeder(grid)
        bus = _weakest_bus(feeder_file)
        fitted = starting_band(grid, feeder_file.feeder)
        fitted["coordinator.kind"] = "local" if feeder_file.loop else "admm"
        if any(site.get("name") == "home" for site in document["prosumers"]):
            fitted["prosumers.home.bus"] = bus
        return fitted
    return {}


def _weakest_bus(feeder_file: FeederFile) -> int:
    """The bus with the lowest voltage, among those with loads if there are any. Of equals it is the last."""
    _, voltages = feeder_facts(feeder_file)
    is_connected = feeder_file.feeder.bus_node >= 0
    vm_pu = voltages.set_index("bus").vm_pu.fillna(1)[is_connected]
    has_load = vm_pu.index.isin(feeder_file.net.load.bus)
    if has_load.any():
        vm_pu = vm_pu[has_load]
    bus: Any = vm_pu.round(6).iloc[::-1].idxmin()
    return int(bus)


def _toml_lines(table: Document, prefix: str, folder: Path) -> Iterator[str]:
    """The lines of a table whose dotted keys begin with `prefix`: values first and then tables, as TOML asks."""
    is_top_level = not prefix
    sections = [key for key, value in table.items() if key in _SECTIONS or (is_top_level and _is_list_of_tables(value))]
    if is_top_level:  # [time] and [grid] come first
        sections.sort(key=lambda key: key not in ("time", "grid"))
    for key, value in table.items():
        if key not in sections and value is not None:
            yield _with_comment(f"{key} = {_inline(key, value, folder)}", prefix + key, value)
    for key in sections:
        dotted_key = prefix + key
        if isinstance(table[key], list):
            heading = f"[[{dotted_key}]]"
            entries = table[key]
        else:
            heading = f"[{dotted_key}]"
            entries = [table[key]] if table[key] else []
        for entry in entries:
            yield f"\n{_with_comment(heading, dotted_key)}"
            yield from _toml_lines(entry, f"{dotted_key}.", folder)


def _with_comment(line: str, key: str, value: Any = None) -> str:
    """The line with the comment on its example series or on its key. No comment holds any of the user's text."""
    for mark, comment in _EXAMPLE_COMMENTS.items():
        if value == mark or (isinstance(value, dict) and mark in value):
            return f"{line} # {comment}"
    return f"{line} # {_COMMENTS[key]}" if key in _COMMENTS else line


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _inline(key: str, value: Any, folder: Path) -> str:
    """A key's value as inline TOML. A path that lies near the folder is written relative to it."""
    if isinstance(value, dict):
        pairs = []
        for name, item in value.items():
            if item is not None:
                quoted_name = tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
                inner_key = "" if key == "where" else name  # a user's column that is called "file" holds no path
                pairs.append(f"{quoted_name} = {_inline(inner_key, item, folder)}")
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(_inline('', item, folder) for item in value)}]"
    if key in ("file", "source") and not value.startswith(NAMED_GRIDS):
        with suppress(ValueError):  # a path on another drive has no relative form
            relative = Path(os.path.relpath(value, folder))
            if relative.parts.count("..") <= 2:
                value = relative.as_posix()
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")
