"""The scenario's keys as a JSON Schema and as a page, both made from their classes."""

import ast
import datetime as dt
import inspect
import json
import re
import warnings
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dercosim.scenarios.keys.batteries import Storage
from dercosim.scenarios.keys.fields import DURATION, Table, duration_text
from dercosim.scenarios.keys.scenario import Scenario

# By the end of a key's name. Money is in the scenario's currency.
_UNITS = {
    "kg_per_kwh": "kg/kWh", "kw_per_h": "kW/h", "per_kwh": "money/kWh", "per_kw2h": "money/kW²h", "per_kw": "money/kW",
    "per_kg": "money/kg", "cost_per_h": "money/h", "per_h": "1/h", "kw": "kW", "kwh": "kWh", "kva": "kVA", "kv": "kV",
    "pu": "p.u.", "s": "s", "v": "V", "a": "A", "ah": "Ah", "hours": "h", "years": "years",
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of defaults that it cannot write, all of which are replaced
        schema = Scenario.model_json_schema()
    tables = _tables()
    for name, own in (schema["$defs"] | {"Scenario": schema}).items():
        for key, entry in own["properties"].items():
            entry |= {"description": _described(tables[name])[key], "default": _default(tables[name].model_fields[key])}
            for unwanted in "title", *(["default"] * (entry["default"] is None)):
                entry.pop(unwanted, None)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_for_toml(schema)}


def markdown() -> str:
    schema, tables, lines = json_schema(), _tables(), [_HEAD]
    shared = {key: schema["$defs"]["Battery"]["properties"][key] for key in Storage.model_fields}
    entries = {"Scenario": schema} | dict(sorted((schema["$defs"] | {"Storage": {"properties": shared}}).items()))
    for name, own in entries.items():
        is_battery = issubclass(tables[name], Storage) and name != "Storage"
        lines += [f"## {name}\n", *["It also has the keys of [`Storage`](#storage).\n"] * is_battery]
        lines += ["| Key | Takes | Unit | Default | Meaning |", "|---|---|---|---|---|"]
        for key, entry in own["properties"].items():
            if not (is_battery and key in shared):
                unit = next((unit for end, unit in _UNITS.items() if f"_{key}".endswith(f"_{end}")), "")
                default = (
                    f"`{json.dumps(entry['default'])}`"
                    if "default" in entry
                    else "required" * (key in own.get("required", ()))
                )
                lines.append(f"| `{key}` | {_takes(entry)} | {unit} | {default} | {entry['description']} |")
        lines.append("")
    return "\n".join(lines).rstrip()


def _tables() -> dict[str, type[Table]]:
    def family(table: type[Table]) -> Iterator[type[Table]]:
        for child in table.__subclasses__():
            yield from (child, *family(child))

    return {table.__name__: table for table in family(Table) if ".keys." in table.__module__}


@cache
def _described(table: type[Table]) -> dict[str, str]:
    """pydantic could read these docstrings too, but would do so at every import."""
    texts = {}
    for own in (each for each in reversed(table.__mro__) if issubclass(each, Table)):
        tree: Any = ast.parse(inspect.getsource(own))
        for field, after in pairwise(tree.body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                texts[ast.unparse(field.target)] = re.sub(r"\s+", " ", ast.literal_eval(after.value)).strip()
    return texts


def _default(field: FieldInfo) -> Any:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    if isinstance(value, dt.timedelta):
        return duration_text(value)
    if isinstance(value, BaseModel):
        return getattr(value, "kind", None) if "Planner" in type(value).__name__ else None
    if isinstance(value, list | tuple | dict):
        return list(value) or None
    return value.isoformat() if isinstance(value, dt.time) else value


def _for_toml(node: Any) -> Any:
    """TOML has no null, and its dates and times need no offset."""
    if not isinstance(node, dict):
        return [_for_toml(each) for each in node if each != {"type": "null"}] if isinstance(node, list) else node
    return {
        _KEYWORDS.get(key, key): _for_toml(part)
        for key, part in node.items()
        if key != "format" or isinstance(part, dict)
    }


def _takes(entry: dict[str, Any]) -> str:
    if "$ref" in entry:
        name = entry["$ref"].rpartition("/")[2]
        return f"[`{name}`](#{name.lower()})"
    if "anyOf" in entry:
        return ", ".join(filter(None, map(_takes, entry["anyOf"])))
    if choices := entry.get("enum") or [entry["const"]] if "const" in entry or "enum" in entry else None:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
    if "propertyNames" in entry:
        return str(entry["title"])
    if entry.get("type") == "array":
        return f"list of {_takes(entry['items']) if 'items' in entry else entry['minItems']}"
    word = (
        "duration"
        if entry.get("pattern") == DURATION["pattern"]
        else _WORDS.get(kind := entry.get("type", "string"), kind)
    )
    return " ".join([word, *(f"{sign} {entry[key]:g}" for key, sign in _BOUNDS.items() if key in entry)])
