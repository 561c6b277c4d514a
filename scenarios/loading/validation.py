"""Checks a document of keys against its model, and words each fault with its cure."""

import copy
import re
import typing
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dercosim.scenarios.keys.batteries import PLANNERS, OwnPlanner
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.errors import IssueCollector, closest, suggest

Document = dict[str, Any]
Location = Sequence[int | str]
_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], document: Document, issues: IssueCollector, stand_ins: Document) -> _Model:
    """Note each fault, cut it out and try again, so that the files which the rest names can be checked too.

    `stand_ins` take the place of required tables that are beyond repair.
    """
    first = True
    while True:
        try:
            return model.model_validate(document)
        except ValidationError as failure:
            errors = failure.errors()
        if first:
            unknown = [error["loc"] for error in errors if error["type"] == "extra_forbidden"]
            meant = {(*where[:-1], closest(where[-1], _keys(model, document, where))) for where in unknown}
            for error in errors:
                misspelt = error["type"] == "missing" and error["loc"] in meant
                issues.add(_key(document, error["loc"]), *([] if misspelt else [_explained(model, document, error)]))
        first = False
        cuts = {error["loc"][: -1 if error["type"] == "missing" else None] for error in errors}
        for location in sorted(cuts, key=lambda cut: [f"{part:>9}" for part in cut], reverse=True):
            _cut(document, location)
        document = copy.deepcopy(stand_ins) | document


def _cut(node: Any, location: Location) -> None:
    for depth, part in enumerate(location):
        if depth == len(location) - 1 or type(node[part]) not in (dict, list):
            del node[part]
            return
        node = node[part]


def _key(node: Any, location: Location) -> str:
    """The dotted key, which names a list's entry as `--set` does."""
    parts = []
    for part in location:
        with suppress(LookupError, TypeError):
            node = node[part]
        name = node.get("name") if isinstance(part, int) and type(node) is dict else None
        parts.append(name if isinstance(name, str) and name else str(part))
    return ".".join(parts)


def _keys(model: type[BaseModel], node: Any, location: Location) -> list[str]:
    """The keys of the table that holds a location. Where a key takes one of several tables, its `kind` says which."""

    def tables(annotation: Any) -> list[type[BaseModel]]:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return [annotation]
        return [table for argument in typing.get_args(annotation) for table in tables(argument)]

    for part in location[:-1]:
        with suppress(LookupError, TypeError):
            node = node[part]
        if isinstance(part, str) and part in model.model_fields:
            options = tables(model.model_fields[part].annotation)
            model = PLANNERS.get(node["kind"], OwnPlanner) if len(options) > 1 else next(iter(options), Series)
    return list(model.model_fields)


def _explained(model: type[BaseModel], document: Document, error: ErrorDetails) -> str:
    match error["type"]:
        case "extra_forbidden":
            return f"is not a known key; {suggest(error['loc'][-1], _keys(model, document, error['loc']))}"
        case "missing":
            return "is missing; add it"
        case "value_error":
            return str(error["ctx"]["error"])
        case "model_type":
            return f"must be a table, with keys from: {', '.join(_keys(model, document, (*error['loc'], '')))}"
        case "tuple_type":
            return f"must be a list such as [1, 2], not {error['input']!r:.60}"
        case "list_type":
            return f"must be a list of tables, each under [[{error['loc'][-1]}]]"
    is_percentage = error.get("ctx", {}).get("le") == 1 and 1 < error["input"] <= 100
    hint = f"; write a fraction, such as {error['input'] / 100:g}" if is_percentage else ""
    return f"{re.sub(r'^[A-Z][a-z]+ should', 'must', error['msg'])}, not {error['input']!r:.60}{hint}"
