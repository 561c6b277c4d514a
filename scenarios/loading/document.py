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
from dercosim.scenarios.loading.validation import Document, validated
from dercosim.scenarios.readers.tables.series_table import matching
from dercosim.scenarios.readers.text import read_text

SCENARIO_FILE = "scenario.toml"  # in a result folder
MAX_DEPTH = 32  # of tables and lists within each other
_TOO_DEEP = f"nests tables and lists more than {MAX_DEPTH} deep; flatten it"
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*+{_KEY_PART}[ \t]*+\.){{{MAX_DEPTH}}}")
_SHOWN_KEY_LENGTH = 60
_UNITS = dict.fromkeys(("profile", "load_profile", "tan_phi", "allowed"), "pu") | {"carbon_kg_per_kwh": "kg/kWh"}
# They let the checks go on when a required table is beyond repair.
_STAND_INS: Document = {"time": {"start": dt.datetime(2016, 1, 1)}, "market": {"day_ahead": 0.0}}
_QUOTED_PATH = re.compile(r'\b((?:file|source)\s*=\s*")([^"\n]*)(?="\s*[,}#\n])')
# In a Windows path such as "data\new", TOML takes the backslash and the next letter for a control character.
_SLASHES = str.maketrans({"\\": "/", "\n": "/n", "\t": "/t", "\r": "/r", "\b": "/b", "\f": "/f"})


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("dercosim.scenarios.bundled")))
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def parse_setting(setting: str) -> tuple[str, Any]:
    """`key=value` with a TOML value. Anything else is a string."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not key or not equals:
        raise InputError([InputIssue("--set", setting, "write it as key=value, such as coordinator.kind=local")])
    try:
        value = _loaded(text)
        _check_depth(value, key.count(".") + 1)
    except InvalidInput as invalid:
        raise InputError([InputIssue("--set", _shortened(key), invalid.args[0])]) from None
    return key, value


def _loaded(text: str) -> Any:
    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_toml(text: str) -> Document:
    """Raises Refusal for a document that is nested too deeply, as every step that follows is recursive."""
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
    """`depth` counts the tables and lists that the value is within."""
    if depth > MAX_DEPTH:
        raise InvalidInput(_TOO_DEEP)
    if type(value) is dict:
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            _check_depth(part, depth + 1)


def _shortened(key: str) -> str:
    return key if len(key) <= _SHOWN_KEY_LENGTH else f"{key[:_SHOWN_KEY_LENGTH]}…"


def parse_values(setting: str) -> tuple[str, list[Any]]:
    """`key=` and a TOML list, or values between commas."""
    key, value = parse_setting(setting)
    if isinstance(value, list):
        return key, value
    return key, [parse_setting(f"{key}={text}")[1] for text in setting.partition("=")[2].strip().strip("[]").split(",")]


def open_scenario(source: str | Path | Scenario, settings: Mapping[str, Any]) -> tuple[Scenario, IssueCollector]:
    """As much of the scenario as is valid, with absolute paths, and the faults of the rest."""
    if isinstance(source, Scenario):
        document, folder, issues = _plain(source), Path.cwd(), IssueCollector("scenario")
    else:
        document, folder, issues = *_read(source), IssueCollector(str(source))
    document = _anchored(document, "", [folder])
    override(document, settings, folder, issues)
    _house_simulators(document, folder)
    if isinstance(version := document.get("format_version"), int) and version > FORMAT_VERSION:
        issues.add("format_version", f"is {version}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim")
        issues.raise_any()
    return validated(Scenario, document, issues, _STAND_INS), issues


def override(document: Document, settings: Mapping[str, Any], folder: Path, issues: IssueCollector) -> None:
    """Set dotted keys. A path is relative to `folder`, or else, as one typed in a shell, to the working folder."""
    for key, value in settings.items():
        with issues.catching(key):
            parts = key.split(".")
            _check_depth(value, len(parts))
            last = "where" if parts[-2:-1] == ["where"] else parts[-1]
            _assign(document, parts, _anchored(_plain(value), last, [folder, Path.cwd()]))


def _house_simulators(document: Document, folder: Path) -> None:
    """Another simulator's command runs beside the scenario, and so do the files that its parameters name."""

    def found(key: str, value: Any) -> Any:
        with suppress(OSError, ValueError):
            if isinstance(value, str) and (folder / value).is_file():
                return str(folder / value)
        return value

    for table in listed if isinstance(listed := document.get("simulators"), list) else ():
        if type(table) is dict:
            table |= {key: _mapped(table[key], key, found) for key in table if key.endswith("parameters")}
            table.setdefault("folder", str(folder))


def _read(source: str | Path) -> tuple[Document, Path]:
    names, file = bundled(), Path(source)
    is_bundled = not file.is_file() and str(source) in names
    if file.is_dir() and not is_bundled:
        file = file / SCENARIO_FILE
    try:
        if not is_bundled and not file.exists():
            raise InvalidInput(f"there is no such file; give a scenario file or a bundled name: {', '.join(names)}")
        document = _parsed(read_text(names[str(source)] if is_bundled else file))
    except InvalidInput as invalid:
        raise InputError([InputIssue(str(source), "", invalid.args[0])]) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError([InputIssue(str(source), "", f"is not valid TOML: {error}")]) from None
    return document, (names[str(source)] if is_bundled else file.resolve()).parent


def _parsed(text: str) -> Document:
    """A Windows path in double quotes is seldom valid TOML, and then its backslashes are taken as they stand."""
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError:
        return parse_toml(_QUOTED_PATH.sub(lambda path: path[1] + path[2].replace("\\", "\\\\"), f"{text}\n"))


def _plain(value: Any, *, defaults: bool = False) -> Any:
    """Models as dictionaries. Series and nets are left as they are."""
    if isinstance(value, BaseModel):
        stated = ((key, part) for key, part in value if defaults or key in value.model_fields_set)
        return {key: _plain(part, defaults=defaults) for key, part in stated if part is not None}
    if type(value) is dict:
        return {key: _plain(part, defaults=defaults) for key, part in value.items() if part is not None or not defaults}
    return [_plain(part, defaults=defaults) for part in value] if isinstance(value, list | tuple) else value


def _mapped(value: Any, key: str, change: Callable[[str, Any], Any]) -> Any:
    """A copy of a document with `change` applied to each value and its last key. Users name the keys of `where`."""
    if key == "where":
        return value
    if type(value) is dict:
        return {inner: _mapped(part, inner, change) for inner, part in value.items()}
    return [_mapped(part, key, change) for part in value] if isinstance(value, list) else change(key, value)


def _anchored(value: Any, key: str, folders: Sequence[Path]) -> Any:
    def anchor(key: str, value: Any) -> Any:
        if key in ("kind", "planner", "python"):
            return kinds.with_module_path(value, folders)
        if (
            key not in ("file", "source", "folder")
            or not isinstance(value, str | Path)
            or str(value).startswith(NAMED_GRIDS)
        ):
            return value
        paths = [folder / text for text in (str(value), str(value).translate(_SLASHES)) for folder in folders]
        with suppress(OSError, ValueError, RuntimeError):
            found = (path for path in [*paths, Path(value).expanduser()] if path.exists() or matching(path))
            return str(next(found, paths[0]).resolve())
        return str(paths[0])

    return _mapped(value, key, anchor)


def _assign(node: Any, parts: list[str], value: Any) -> None:
    """In a list, a part is an entry's name or its position."""
    key: Any = parts[0]
    if isinstance(node, list):
        names = [entry.get("name") if isinstance(entry, dict) else None for entry in node]
        if key not in names and not (key.isdecimal() and int(key) < len(node)):
            raise InvalidInput(f"no entry is named {key!r}; {suggest(key, filter(None, names))}")
        key = names.index(key) if key in names else int(key)
    elif len(parts) > 1 and type(node.get(key)) not in (dict, list):
        node[key] = {}
    if len(parts) == 1:
        node[key] = value
    elif type(node[key]) in (dict, list):
        _assign(node[key], parts[1:], value)


def write_scenario(scenario: Scenario, folder: Path) -> None:
    """Write scenario.toml with every default stated. Series and nets that came from memory go to inputs/."""
    count = 0

    def stored(key: str, value: Any) -> Any:
        nonlocal count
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
        if not isinstance(value, pd.Series) and not hasattr(value, "ext_grid"):
            return value if isinstance(value, str | int | float | dt.date | dt.time) else repr(value)
        (folder / "inputs").mkdir(exist_ok=True)
        count += 1
        if key == "source":
            import pandapower

            file = (
                "inputs/feeder.json"
                if scenario.grid and value is scenario.grid.source
                else f"inputs/{count}-feeder.json"
            )
            pandapower.to_json(value, str(folder / file))
            return file
        file = f"inputs/{count}-{key}.csv"
        value.rename("value").rename_axis("time").to_csv(folder / file)
        prices = dict.fromkeys(type(scenario.market).model_fields, f"{scenario.currency}/kWh")
        unit = (prices | _UNITS).get(key, "kW")
        return {"file": file, "column": "value", "unit": unit}

    text = tomli_w.dumps(_mapped(_plain(scenario, defaults=True), "", stored))
    (folder / SCENARIO_FILE).write_text(text, encoding="utf-8")
