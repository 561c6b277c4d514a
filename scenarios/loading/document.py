"""From a scenario file and overrides to a validated Scenario, and back."""

import datetime as dt
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from pydantic import BaseModel

from dercosim.scenarios.keys.fields import duration_text
from dercosim.scenarios.keys.grid import NAMED_GRIDS
from dercosim.scenarios.keys.scenario import FORMAT_VERSION, Scenario
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InputError, InputIssue, InvalidInput, IssueCollector, suggest
from dercosim.scenarios.loading.validation import Document, validate
from dercosim.scenarios.readers.tables.series_table import matching
from dercosim.scenarios.readers.text import read_text

SCENARIO_FILE = "scenario.toml"  # in a result folder
MAX_DEPTH = 32  # of tables and lists within each other
_TOO_DEEP = f"nests tables and lists more than {MAX_DEPTH} deep; flatten it"
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*+{_KEY_PART}[ \t]*+\.){{{MAX_DEPTH}}}")
_SHOWN_KEY_LENGTH = 60
# The units of series that are neither powers nor prices, by their keys.
_SERIES_UNITS = {
    "profile": "pu",
    "load_profile": "pu",
    "tan_phi": "pu",
    "allowed": "pu",
    "carbon_kg_per_kwh": "kg/kWh",
}
# These tables let the checks go on when a required table is beyond repair.
_STAND_INS: Document = {"time": {"start": dt.datetime(2016, 1, 1)}, "market": {"day_ahead": 0.0}}
_QUOTED_PATH = re.compile(r'\b((?:file|source)\s*=\s*")([^"\n]*)(?="\s*[,}#\n])')
# In a Windows path such as "data\new", TOML takes the backslash and the next letter for a control character.
_SLASHES = str.maketrans({"\\": "/", "\n": "/n", "\t": "/t", "\r": "/r", "\b": "/b", "\f": "/f"})


def bundled() -> dict[str, Path]:
    """The file of each scenario that comes with dercosim, by its name."""
    folder = Path(str(resources.files("dercosim.scenarios.bundled")))
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def parse_setting(setting: str) -> tuple[str, Any]:
    """The key and the value of `key=value`. A value that is not valid TOML is taken as a string."""
    key, equals, text = setting.partition("=")
    key = key.strip()
    if not key or not equals:
        cure = "write it as key=value, such as coordinator.kind=local"
        raise InputError([InputIssue(file="--set", key=setting, message=cure)])
    try:
        value = _parse_value(text.strip())
        _check_depth(value, key.count(".") + 1)
    except InvalidInput as invalid:
        raise InputError([InputIssue(file="--set", key=_shorten(key), message=invalid.args[0])]) from None
    return key, value


def parse_values(setting: str) -> tuple[str, list[Any]]:
    """The key and the values of `key=values`, where the values are a TOML list or stand between commas."""
    key, value = parse_setting(setting)
    if isinstance(value, list):
        return key, value
    _, _, listing = setting.partition("=")
    texts = listing.strip().strip("[]").split(",")
    return key, [parse_setting(f"{key}={text}")[1] for text in texts]


def _parse_value(text: str) -> Any:
    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_toml(text: str) -> Document:
    """Parse TOML. A document that is nested too deeply raises InvalidInput, as every later step is recursive."""
    # The parser's memory grows with the square of a dotted key's length, so such a key must not reach it.
    if _DEEP_KEY.search(text):
        raise InvalidInput(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InvalidInput(_TOO_DEEP) from None
    _check_depth(document, 0)
    return document


def _check_depth(value: Any, depth: int) -> None:
    """Refuse a value that is nested too deeply. `depth` counts the tables and lists that it is within."""
    if depth > MAX_DEPTH:
        raise InvalidInput(_TOO_DEEP)
    if type(value) is dict:
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _check_depth(item, depth + 1)


def _shorten(key: str) -> str:
    return key if len(key) <= _SHOWN_KEY_LENGTH else f"{key[:_SHOWN_KEY_LENGTH]}…"


def open_scenario(source: str | Path | Scenario, settings: Mapping[str, Any]) -> tuple[Scenario, IssueCollector]:
    """As much of the scenario as is valid, with the settings applied and absolute paths, and the issues of the rest."""
    if isinstance(source, Scenario):
        document = _as_document(source)
        folder = Path.cwd()
        issues = IssueCollector("scenario")
    else:
        document, folder = _read_scenario(source)
        issues = IssueCollector(str(source))
    document = _with_absolute_paths(document, "", [folder])
    override(document, settings, folder, issues)
    _locate_simulators(document, folder)
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        issues.add("format_version", f"is {version}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim")
        issues.raise_any()
    return validate(Scenario, document, issues, _STAND_INS), issues


def override(document: Document, settings: Mapping[str, Any], folder: Path, issues: IssueCollector) -> None:
    """Set dotted keys. A path is relative to `folder`, or else, as one typed in a shell, to the working folder."""
    for key, value in settings.items():
        with issues.catching(key):
            names = key.split(".")
            _check_depth(value, len(names))
            last_key = "where" if names[-2:-1] == ["where"] else names[-1]
            new_value = _with_absolute_paths(_as_document(value), last_key, [folder, Path.cwd()])
            _assign(document, names, new_value)


def _locate_simulators(document: Document, folder: Path) -> None:
    """Let other simulators run in the scenario's folder, and find there the files that their parameters name."""

    def path_if_file(key: str, value: Any) -> Any:
        with suppress(OSError, ValueError):
            if isinstance(value, str) and (folder / value).is_file():
                return str(folder / value)
        return value

    simulators = document.get("simulators")
    if not isinstance(simulators, list):
        return
    for table in simulators:
        if type(table) is dict:
            table |= {key: _map_values(table[key], key, path_if_file) for key in table if key.endswith("parameters")}
            table.setdefault("folder", str(folder))


def _read_scenario(source: str | Path) -> tuple[Document, Path]:
    """The document of a scenario file, a result folder or a bundled name, and the folder that holds it."""
    bundled_files = bundled()
    file = Path(source)
    is_bundled = not file.is_file() and str(source) in bundled_files
    if is_bundled:
        file = bundled_files[str(source)]
    elif file.is_dir():
        file = file / SCENARIO_FILE
    try:
        if not file.exists():
            names = ", ".join(bundled_files)
            raise InvalidInput(f"there is no such file; give a scenario file or a bundled name: {names}")
        document = _parse_scenario(read_text(file))
    except InvalidInput as invalid:
        raise InputError([InputIssue(file=str(source), key="", message=invalid.args[0])]) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError([InputIssue(file=str(source), key="", message=f"is not valid TOML: {error}")]) from None
    folder = file.parent if is_bundled else file.resolve().parent
    return document, folder


def _parse_scenario(text: str) -> Document:
    """Parse a scenario's TOML. If it is invalid, try again with the backslashes in its paths taken as they stand.

    A Windows path in double quotes is seldom valid TOML.
    """
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError:
        escaped = _QUOTED_PATH.sub(lambda match: match[1] + match[2].replace("\\", "\\\\"), f"{text}\n")
        return parse_toml(escaped)


def _as_document(value: Any, *, defaults: bool = False) -> Any:
    """A copy of a value in which models are dictionaries. Series and nets are left as they are.

    A model gives the keys that were stated, or with `defaults` all keys. TOML has no null, so None is left out of
    models, and with `defaults` out of dictionaries too.
    """
    if isinstance(value, BaseModel):
        items = [(key, item) for key, item in value if defaults or key in value.model_fields_set]
        return {key: _as_document(item, defaults=defaults) for key, item in items if item is not None}
    if type(value) is dict:
        items = [(key, item) for key, item in value.items() if item is not None or not defaults]
        return {key: _as_document(item, defaults=defaults) for key, item in items}
    if isinstance(value, list | tuple):
        return [_as_document(item, defaults=defaults) for item in value]
    return value


def _map_values(value: Any, key: str, change: Callable[[str, Any], Any]) -> Any:
    """A copy of a document in which each value is replaced by `change` of its last key and itself."""
    if key == "where":  # its keys are the names of users' columns, which may be spelt like ours
        return value
    if type(value) is dict:
        return {inner_key: _map_values(item, inner_key, change) for inner_key, item in value.items()}
    if isinstance(value, list):
        return [_map_values(item, key, change) for item in value]
    return change(key, value)


def _with_absolute_paths(value: Any, key: str, folders: Sequence[Path]) -> Any:
    """A copy of the value of a key in which the paths of files and of plug-ins' modules are absolute."""

    def make_absolute(key: str, value: Any) -> Any:
        if key in ("kind", "planner", "python"):
            return kinds.with_module_path(value, folders)
        is_path = key in ("file", "source", "folder") and isinstance(value, str | Path)
        if is_path and not str(value).startswith(NAMED_GRIDS):
            return _absolute_path(str(value), folders)
        return value

    return _map_values(value, key, make_absolute)


def _absolute_path(text: str, folders: Sequence[Path]) -> str:
    """The path in the first of the folders in which it exists, or else in the first folder."""
    spellings = text, text.translate(_SLASHES)
    paths = [folder / spelling for spelling in spellings for folder in folders]
    with suppress(OSError, ValueError, RuntimeError):
        for path in [*paths, Path(text).expanduser()]:
            if path.exists() or matching(path):
                return str(path.resolve())
        return str(paths[0].resolve())
    return str(paths[0])


def _assign(node: Any, names: list[str], value: Any) -> None:
    """Set the value at the names of a dotted key, making tables on the way as needed."""
    key: Any = names[0]
    if isinstance(node, list):
        key = _position(node, key)
    elif len(names) > 1 and type(node.get(key)) not in (dict, list):
        node[key] = {}
    if len(names) == 1:
        node[key] = value
    elif type(node[key]) in (dict, list):
        _assign(node[key], names[1:], value)


def _position(entries: list[Any], key: str) -> int:
    """The position of the list's entry that a key gives by its name or by its position."""
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if key in names:
        return names.index(key)
    if key.isdecimal() and int(key) < len(entries):
        return int(key)
    raise InvalidInput(f"no entry is named {key!r}; {suggest(key, filter(None, names))}")


def write_scenario(scenario: Scenario, folder: Path) -> None:
    """Write scenario.toml with every default stated. Series and nets that came from memory go to inputs/."""
    file_count = 0

    def store(key: str, value: Any) -> Any:
        nonlocal file_count
        if not isinstance(value, pd.Series) and not _is_net(value):
            return _toml_value(value)
        (folder / "inputs").mkdir(exist_ok=True)
        file_count += 1
        if key == "source":
            return _write_net(scenario, value, folder, file_count)
        return _write_series(scenario, key, value, folder, file_count)

    document = _map_values(_as_document(scenario, defaults=True), "", store)
    (folder / SCENARIO_FILE).write_text(tomli_w.dumps(document), encoding="utf-8")


def _is_net(value: Any) -> bool:
    """Whether a value is a pandapower net. It is told by its tables, as pandapower is slow to import."""
    return hasattr(value, "ext_grid") and not isinstance(value, type)


def _toml_value(value: Any) -> Any:
    """A value in a type that TOML has. One that has no such form is written as its repr."""
    if isinstance(value, dt.timedelta):
        return duration_text(value)
    if isinstance(value, dt.datetime) and value.tzinfo:
        return pd.Timestamp(value).tz_convert("UTC").to_pydatetime()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, str | int | float | dt.date | dt.time) else repr(value)


def _write_net(scenario: Scenario, net: Any, folder: Path, number: int) -> str:
    """Write a pandapower net to inputs/, and return its path from the folder."""
    import pandapower

    is_only_feeder = scenario.grid and net is scenario.grid.source
    file = "inputs/feeder.json" if is_only_feeder else f"inputs/{number}-feeder.json"
    pandapower.to_json(net, str(folder / file))
    return file


def _write_series(scenario: Scenario, key: str, series: "pd.Series[float]", folder: Path, number: int) -> Document:
    """Write a pandas series to inputs/, and return the table that reads it back."""
    file = f"inputs/{number}-{key}.csv"
    series.rename("value").rename_axis("time").to_csv(folder / file)
    is_market_key = key in type(scenario.market).model_fields
    usual_unit = f"{scenario.currency}/kWh" if is_market_key else "kW"
    return {"file": file, "column": "value", "unit": _SERIES_UNITS.get(key, usual_unit)}
