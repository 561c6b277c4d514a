"""Puts pydantic's errors in our own words, for a scenario's tables and for the parameters of a class."""

import re
import typing
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dercosim.scenarios.loading.errors import closest, suggest

Location = Sequence[int | str]

_UNKNOWN_KEY = "extra_forbidden", "unexpected_keyword_argument"
_NO_TABLE = "model_type", "dataclass_type"


def is_about_table(error: ErrorDetails) -> bool:
    """Whether an error says that the value at its location should have been a table."""
    return error["type"] in _NO_TABLE


def error_message(error: ErrorDetails, known_keys: Sequence[str]) -> str:
    """One of pydantic's errors with its cure. `known_keys` are those of the table that it is about, or lies in."""
    location = error["loc"]
    value = error["input"]
    if error["type"] in _UNKNOWN_KEY:
        return f"is not a known key; {suggest(location[-1], known_keys) if known_keys else 'remove it'}"
    if is_about_table(error):
        return f"must be a table, with keys from: {', '.join(known_keys)}" if known_keys else "must be a table"
    match error["type"]:
        case "missing":
            return "is missing; add it"
        case "value_error":
            return str(error["ctx"]["error"])
        case "tuple_type":
            return f"must be a list such as [1, 2], not {value!r:.60}"
        case "list_type":
            return f"must be a list of tables, each under [[{location[-1]}]]"
    requirement = re.sub(r"^[A-Z][a-z]+ should", "must", error["msg"])
    is_percentage = error.get("ctx", {}).get("le") == 1 and isinstance(value, int | float) and 1 < value <= 100
    hint = f"; write a fraction, such as {value / 100:g}" if is_percentage else ""
    return f"{requirement}, not {value!r:.60}{hint}"


def parameter_messages(kind: type, failure: ValidationError) -> list[str]:
    """A message for each parameter that a class refused. One that was misspelt is not reported as missing too."""
    errors = failure.errors()
    misspelt = {
        (*error["loc"][:-1], closest(error["loc"][-1], _keys_at(kind, error["loc"][:-1])))
        for error in errors
        if error["type"] in _UNKNOWN_KEY
    }
    # A list from which pydantic has dropped the invalid entries may seem too short.
    enclosing = {error["loc"][:depth] for error in errors for depth in range(len(error["loc"]))}
    messages = []
    for error in errors:
        location = error["loc"]
        if (error["type"] == "missing" and location in misspelt) or (
            error["type"] == "too_short" and location in enclosing
        ):
            continue
        key = ".".join(["parameters", *map(str, location)])
        messages.append(f"{key}: {_parameter_message(kind, error)}")
    return messages


def _parameter_message(kind: type, error: ErrorDetails) -> str:
    location = error["loc"]
    if error["type"] in _UNKNOWN_KEY and location[0] in getattr(kind, "series_keys", ()):
        return f"is a series; write it as series.{location[0]}"
    match error["type"]:
        case "tuple_type" | "list_type":
            return f"must be a list, not {error['input']!r:.60}; put it in [ ]"
        case "too_short" if not error["input"]:
            return "is empty; add an entry"
    return error_message(error, _keys_at(kind, location if is_about_table(error) else location[:-1]))


def _keys_at(kind: type, location: Location) -> list[str]:
    """The keys of the table at a location within a class's parameters, as far as pydantic knows them."""
    fields = getattr(kind, "__pydantic_fields__", {})
    for step in location:
        if isinstance(step, str):
            tables = tables_in(fields[step].annotation) if step in fields else []
            fields = tables[0].__pydantic_fields__ if tables else {}
    return list(fields)


def tables_in(annotation: Any) -> list[Any]:
    """The models and dataclasses of pydantic that a key's type mentions."""
    if isinstance(annotation, type) and hasattr(annotation, "__pydantic_fields__"):
        return [annotation]
    return [table for argument in typing.get_args(annotation) for table in tables_in(argument)]
