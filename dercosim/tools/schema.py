"""The scenario's keys as a JSON Schema and as a page, both made from their classes."""

import ast
import datetime as dt
import inspect
import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo

from dercosim.agents.devices.heating_keys import SeriesKey
from dercosim.scenarios.keys.batteries import Storage
from dercosim.scenarios.keys.fields import DURATION, Table, duration_text
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.kinds import BUILT_IN, built_in
from dercosim.scenarios.loading.wording import tables_in

# The unit of a key, by the end of its name. Money is in the scenario's currency.
_UNITS = {
    "kg_per_kwh": "kg/kWh", "kw_per_h": "kW/h", "per_kwh": "money/kWh", "per_kw2h": "money/kW²h", "per_kw": "money/kW",
    "per_kg": "money/kg", "cost_per_h": "money/h", "per_h": "1/h", "kw": "kW", "kwh": "kWh", "kva": "kVA", "kv": "kV",
    "pu": "p.u.", "s": "s", "v": "V", "a": "A", "ah": "Ah", "hours": "h", "years": "years", "c": "°C", "l": "litres",
    "kw_per_k": "kW/K", "kwh_per_k": "kWh/K", "per_kh": "money/Kh",
}  # fmt: skip
# pydantic leaves bounds under its own names where a validator comes first.
_KEYWORDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table"}
_HEAD = """# Reference

Every key of a [scenario](scenario.md). `dercosim schema --markdown` writes this page. Each heading is a table, under
the name of its class in Python. Money is in the scenario's currency, and a [`Series`](#series) is a file's.
Wherever a key takes a `Series`, a list of numbers or a table of times of day is a [daily shape](files.md#daily-shapes).
"""


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a scenario file, with each key's description and default."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydantic warns of defaults that it cannot write, all of which are replaced
        schema = Scenario.model_json_schema()
        for device in _devices().values():
            definition = TypeAdapter(device).json_schema()
            schema["$defs"] |= definition.pop("$defs", {}) | {device.__name__: definition}
    schema["$defs"]["Agent"]["allOf"] = [_device_rule(kind, device) for kind, device in _devices().items()]
    tables = _tables()
    definitions = schema["$defs"] | {"Scenario": schema}
    for name, definition in definitions.items():
        table = tables[name]
        for key, entry in definition["properties"].items():
            entry["description"] = _descriptions(table)[key]
            entry["default"] = _default(table.__pydantic_fields__[key])
            entry.pop("title", None)
            if entry["default"] is None:
                del entry["default"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_for_toml(schema)}


def _device_rule(kind: str, device: type) -> dict[str, Any]:
    """The part of the schema that gives an agent of a built-in kind its parameters, and its series if it lists them."""
    properties: dict[str, Any] = {"parameters": {"$ref": f"#/$defs/{device.__name__}"}}
    required = ["parameters"]
    if series := _series_schema(device):
        properties["series"] = series
        if series["required"]:
            required.append("series")
    return {
        "if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]},
        "then": {"properties": properties, "required": required},
    }


def _series_schema(device: type) -> dict[str, Any] | None:
    """The names and descriptions of a device's series, if its class has `series_keys`."""
    series_keys: Mapping[str, SeriesKey] = getattr(device, "series_keys", {})
    if not series_keys:
        return None
    entries = {
        name: {"description": key.description} | ({"default": key.default} if key.default else {})
        for name, key in series_keys.items()
    }
    required = [name for name, key in series_keys.items() if key.is_required]
    return {"properties": entries, "required": required, "additionalProperties": False}


def markdown() -> str:
    """The reference page, with a section for each table. The keys that all batteries share are listed once."""
    schema = json_schema()
    tables = _tables()
    battery_entries = schema["$defs"]["Battery"]["properties"]
    storage_entries = {key: battery_entries[key] for key in Storage.model_fields}
    definitions = schema["$defs"] | {"Storage": {"properties": storage_entries}}
    kinds = {device: kind for kind, device in _devices().items()}
    lines = [_HEAD]
    for name, definition in [("Scenario", schema), *sorted(definitions.items())]:
        table = tables[name]
        entries = definition["properties"]
        summary = _one_line(table.__doc__ or "")
        if issubclass(table, Storage) and table is not Storage:
            summary += " It also has the keys of [`Storage`](#storage)."
            entries = {key: entry for key, entry in entries.items() if key not in storage_entries}
        if table in kinds:
            summary += f' These are the `parameters` of an [`Agent`](#agent) of the kind `"{kinds[table]}"`.'
        lines += [f"## {name}", "", summary, "", *_key_table(entries, definition.get("required", ()))]
        if series := _series_schema(table):
            values = {"anyOf": [{"$ref": "#/$defs/Series"}, {"type": "number"}]}
            entries = {key: values | entry for key, entry in series["properties"].items()}
            lines += ["The agent's `series` has these keys.", "", *_key_table(entries, series["required"])]
    return "\n".join(lines).rstrip()


def _key_table(entries: Mapping[str, Any], required: Collection[str]) -> list[str]:
    """The lines of the reference that list some keys."""
    rows = [_row(key, entry, is_required=key in required) for key, entry in entries.items()]
    return ["| Key | Takes | Unit | Default | Meaning |", "|---|---|---|---|---|", *rows, ""]


def _row(key: str, entry: dict[str, Any], *, is_required: bool) -> str:
    """A key's row in the reference."""
    unit = next((unit for ending, unit in _UNITS.items() if f"_{key}".endswith(f"_{ending}")), "")
    if "default" in entry:
        default = f"`{json.dumps(entry['default'])}`"
    elif is_required:
        default = "required"
    else:
        default = ""
    return f"| `{key}` | {_accepted_values(entry)} | {unit} | {default} | {entry['description']} |"


def _devices() -> dict[str, type]:
    """The dataclass of the parameters of each built-in kind of agent."""
    return {kind: built_in(kind) for kind in BUILT_IN["agents"]}


def _tables() -> dict[str, Any]:
    """The classes of the scenario's tables and of devices' parameters, by name. Studies' tables are left out."""
    tables = [table for table in _descendants(Table) if ".keys." in table.__module__]
    tables += [table for device in _devices().values() for table in _with_nested(device)]
    return {table.__name__: table for table in tables}


def _with_nested(table: Any) -> Iterator[Any]:
    """A dataclass, and those that its keys take."""
    yield table
    for field in table.__pydantic_fields__.values():
        for nested in tables_in(field.annotation):
            yield from _with_nested(nested)


def _descendants(table: type[Table]) -> Iterator[type[Table]]:
    for child in table.__subclasses__():
        yield child
        yield from _descendants(child)


@cache
def _descriptions(table: type) -> dict[str, str]:
    """The docstring of each of a table's keys. pydantic could read them too, but would do so at every import."""
    descriptions = {}
    for base in reversed(table.__mro__):
        if not (issubclass(base, Table) or is_dataclass(base)):
            continue
        class_node: Any = ast.parse(inspect.getsource(base)).body[0]
        for statement, following in pairwise(class_node.body):
            if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
                key = ast.unparse(statement.target)
                descriptions[key] = _one_line(ast.literal_eval(following.value))
    return descriptions


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _default(field: FieldInfo) -> Any:
    """A key's default as a scenario would write it, or None if there is none to show."""
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    if isinstance(value, dt.timedelta):
        return duration_text(value)
    if isinstance(value, BaseModel):  # of the tables, only a planner can be written as one word
        return getattr(value, "kind", None) if "Planner" in type(value).__name__ else None
    if is_dataclass(value):
        return None
    if isinstance(value, list | tuple | dict):
        return [item.isoformat() if isinstance(item, dt.time) else item for item in value] or None
    return value.isoformat() if isinstance(value, dt.time) else value


def _for_toml(node: Any) -> Any:
    """A schema without null, which TOML lacks, and without formats, as TOML's dates and times need no offset."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node if item != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    return {
        _KEYWORDS.get(key, key): _for_toml(item)
        for key, item in node.items()
        if key != "format" or isinstance(item, dict)
    }


def _accepted_values(entry: dict[str, Any]) -> str:
    """What a key's entry in the schema accepts, in words."""
    if "$ref" in entry:
        name = entry["$ref"].rpartition("/")[2]
        return f"[`{name}`](#{name.lower()})"
    if "anyOf" in entry:
        return ", ".join(dict.fromkeys(filter(None, map(_accepted_values, entry["anyOf"]))))
    if "enum" in entry or "const" in entry:
        choices = entry.get("enum") or [entry["const"]]
        return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
    if "propertyNames" in entry:
        return str(entry["title"])
    json_type = entry.get("type", "string")
    if json_type == "array":
        items = _accepted_values(entry["items"]) if "items" in entry else entry["minItems"]
        return f"list of {items}"
    is_duration = entry.get("pattern") == DURATION["pattern"]
    word = "duration" if is_duration else _WORDS.get(json_type, json_type)
    bounds = [f"{sign} {entry[key]:g}" for key, sign in _BOUNDS.items() if key in entry]
    return " ".join([word, *bounds])
