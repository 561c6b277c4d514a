"""A first scenario with comments, fitted to the user's own feeder and files."""

import copy
import datetime as dt
import math
import os
import re
from collections.abc import Iterator, Mapping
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
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.document import override
from dercosim.scenarios.loading.errors import InputError, InvalidInput, IssueCollector
from dercosim.scenarios.loading.validation import Document, validated
from dercosim.scenarios.readers.feeders.facts import feeder_facts
from dercosim.scenarios.readers.feeders.feeder_file import read_feeder
from dercosim.scenarios.readers.series.account import Account
from dercosim.scenarios.readers.series.file_series import FileSeries, Library
from dercosim.scenarios.readers.times.zones import epoch_s

_PRICES, _LOAD, _PV = "market.day_ahead", "prosumers.home.load", "prosumers.home.pv.power"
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
_STAND_INS = {"stylised": "a synthetic daily curve", "simbench": "a SimBench profile, whose `scale` is the rated power"}
_SECTIONS = {"time", "grid", "market", "coordinator", "forecast", "execution", "fleet", "pv", "battery"}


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
    target = Path(file) if Path(file).suffix and not Path(file).is_dir() else Path(file, "scenario.toml")
    issues, settings = IssueCollector(str(target)), settings or {}
    if target.suffix != ".toml":
        issues.add("", "is not a .toml file; name one, and give your files with --feeder, --prices, --load or --pv")
    elif os.path.lexists(target) and not force:
        issues.add("", "exists already; name another file, or replace it with --force")
    issues.raise_any()

    document = _example()
    files = {
        key: {"file": str(path)} for key, path in {_PRICES: prices, _LOAD: load, _PV: pv}.items() if path is not None
    }
    override(document, files | ({} if feeder is None else {"grid.source": str(feeder)}), Path.cwd(), issues)
    override(document, settings, Path.cwd(), issues)
    try:
        validated(Scenario, copy.deepcopy(document), issues, {key: _example()[key] for key in ("time", "market")})
        issues.raise_any()
        fitted = _fitted_to_series(document, settings, issues) | _fitted_to_feeder(document, issues)
        issues.raise_any()
        override(document, fitted, Path.cwd(), issues)
        override(document, settings, Path.cwd(), issues)
        prepare(validated(Scenario, copy.deepcopy(document), issues, {}), issues, once=False)
    except InputError as error:
        raise InputError(issue._replace(message=_with_option(*issue[1:])) for issue in error.faults) from None
    target.parent.mkdir(parents=True, exist_ok=True)
    text = "\n".join([_HEADING, *_lines(document, "", target.resolve().parent)])
    with target.open("w" if force else "x", encoding="utf-8") as stream:
        stream.write(f"{text}\n")
    return target


def _example() -> Document:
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


def _with_option(key: str, message: str) -> str:
    """There is no scenario to edit yet, so a cure is given on the command line."""
    named = re.search(r"(?:set|raise) `([^`]+)`", message)
    return f"{message} [--set '{key.removesuffix('.source')}.{named[1]}=…']" if named else message


def _fitted_to_series(document: Document, settings: Mapping[str, Any], issues: IssueCollector) -> Document:
    scenario = Scenario.model_validate(document)
    home = next((site for site in scenario.prosumers if site.name == "home"), None)
    given = {_PRICES: scenario.market.day_ahead, _LOAD: home and home.load, _PV: home and home.pv and home.pv.power}
    sources = {key: source for key, source in given.items() if isinstance(source, Series) and source.file}
    library, records = Library(scenario.time.zone if "time.zone" in settings else None), {}
    for key, source in sources.items():
        with issues.catching(key):
            records[key] = library.read(source, None)
    issues.raise_any()

    zones = [record.repeat.zone if record.repeat else record.zone for record in records.values()]
    zones = [zone for zone in zones if not zone.startswith("UTC")] or [zone for zone in zones if zone != "UTC"]
    zone = scenario.time.zone if "time.zone" in settings or not zones else zones[0]
    fitted: Document = {"time.zone": zone}
    if _PRICES in records and records[_PRICES].unit.kind == "price":
        fitted["currency"] = records[_PRICES].unit.currencies[0]
    for key in {_LOAD, _PV} & set(records):
        if key == _PV:
            peak_kw = sources[key].scale * records[key].track.values
            fitted["prosumers.home.pv.inverter_kva"] = _round_size(
                peak_kw.max() / (1e3 if _is_sunlight(records[key]) else 1)
            )
        else:
            size_kwh = _round_size(12 * np.abs(sources[key].scale * records[key].track.values).mean())
            fitted |= {"prosumers.home.battery.capacity_kwh": size_kwh, "prosumers.home.battery.power_kw": size_kwh / 2}
    dated = {
        key: (record, sources[key])
        for key, record in records.items()
        if sources[key].year is None and record.repeat is None
    }
    if dated and "time.start" not in settings:
        with issues.catching("time.start"):
            fitted |= _first_day(dated, zone, seconds(scenario.time.duration), seconds(scenario.time.step))
    return fitted


def _is_sunlight(record: FileSeries) -> bool:
    return record.unit.kind == "irradiance" and not record.is_per_unit


def _round_size(size: float) -> float:
    """Up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(max(size, 0.1))) - 1)
    return round(math.ceil(max(size, 0.1) / unit) * unit, 2)


def _first_day(dated: Mapping[str, tuple[FileSeries, Series]], zone: str, duration_s: int, step_s: int) -> Document:
    """The first midnight from which all series cover the run. Failing that, as much as they cover from their start."""
    accounts = {key: Account.of(*each) for key, each in dated.items()}
    tracks = [record.track.filled(accounts[key].short_gaps) for key, (record, _) in dated.items()]
    first_s, last_s = max(each.start_s for each in accounts.values()), min(each.end_s for each in accounts.values())
    if last_s - first_s < step_s:
        ranges = "; ".join(f"{key} covers {account.range}" for key, account in accounts.items())
        raise InvalidInput(f"the files share no time: {ranges}; move one to the others' dates, with --set KEY.year=…")
    first = pd.Timestamp(first_s, unit="s", tz="UTC").tz_convert(zone)
    days = pd.date_range(first.date(), periods=(last_s - first_s) // DAY_S + 2)
    midnights = days.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").dropna()
    starts = epoch_s(midnights)
    if (covered := np.isfinite(sum(track.means(starts, starts + duration_s) for track in tracks))).any():
        return {"time.start": midnights[covered][0].tz_localize(None).to_pydatetime()}
    minutes = min(last_s - first_s, duration_s) // step_s * step_s // 60
    return {"time.start": first.to_pydatetime(), "time.duration": f"{minutes}min"}


def _fitted_to_feeder(document: Document, issues: IssueCollector) -> Document:
    """The site goes where the voltage is lowest."""
    if "grid" in document:
        with issues.catching("grid.source"), suppress(ValidationError):
            keys = Grid.model_validate(document["grid"])
            grid = read_feeder(keys)
            voltages = feeder_facts(grid)[1].set_index("bus").vm_pu.fillna(1)[grid.feeder.bus_node >= 0]
            loaded = voltages[voltages.index.isin(grid.net.load.bus)]
            bus: Any = (loaded if len(loaded) else voltages).round(6).iloc[::-1].idxmin()
            fitted = starting_band(keys, grid.feeder) | {"coordinator.kind": "local" if grid.loop else "admm"}
            has_home = any(site.get("name") == "home" for site in document["prosumers"])
            return fitted | ({"prosumers.home.bus": int(bus)} if has_home else {})
    return {}


def _lines(table: Document, path: str, folder: Path) -> Iterator[str]:
    """Values first and then tables, as TOML asks. Comments are our own words only."""

    def commented(line: str, key: str, value: Any = None) -> str:
        stand_in = next((text for name, text in _STAND_INS.items() if value == name or name in _keys(value)), None)
        return f"{line} # {comment}" if (comment := stand_in or _COMMENTS.get(key)) else line

    nested = {key: part for key, part in table.items() if key in _SECTIONS or (_is_list_of_tables(part) and not path)}
    for key, value in table.items():
        if key not in nested and value is not None:
            yield commented(f"{key} = {_inline(key, value, folder)}", path + key, value)
    for key in sorted(nested, key=lambda key: key not in ("time", "grid") and not path):
        for entry in nested[key] if isinstance(nested[key], list) else filter(None, [nested[key]]):
            heading = f"[[{path}{key}]]" if isinstance(nested[key], list) else f"[{path}{key}]"
            yield f"\n{commented(heading, path + key)}"
            yield from _lines(entry, f"{path}{key}.", folder)


def _keys(value: Any) -> list[str]:
    return list(value) if isinstance(value, dict) else []


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _inline(key: str, value: Any, folder: Path) -> str:
    if isinstance(value, dict):
        names = {
            name: tomli_w.dumps({name: 0}).removesuffix(" = 0\n") for name, part in value.items() if part is not None
        }
        parts = [
            f"{text} = {_inline('' if key == 'where' else name, value[name], folder)}" for name, text in names.items()
        ]
        return f"{{ {', '.join(parts)} }}" if parts else "{}"
    if isinstance(value, list):
        return f"[{', '.join(_inline('', part, folder) for part in value)}]"
    if key in ("file", "source") and not value.startswith(NAMED_GRIDS):
        with suppress(ValueError):  # on another drive
            nearby = Path(os.path.relpath(value, folder))
            value = nearby.as_posix() if nearby.parts.count("..") <= 2 else value
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")
