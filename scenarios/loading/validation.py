"""Checks a document of keys against its model, and words each issue with its cure."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dercosim.scenarios.keys.batteries import PLANNERS, OwnPlanner
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading.errors import IssueCollector, closest
from dercosim.scenarios.loading.wording import Location, error_message, is_about_table, tables_in

Document = dict[str, Any]
_Model = TypeVar("_Model", bound=BaseModel)


def validate(model: type[_Model], document: Document, issues: IssueCollector, stand_ins: Document) -> _Model:
    """The model of as much of the document as is valid. Each invalid key is recorded in `issues`.

    Invalid keys are removed from the document and the rest is tried again, so that the files which it names can be
    checked too. `stand_ins` take the place of required tables that are beyond repair.
    """
    is_first_attempt = True
    while True:
        try:
            return model.model_validate(document)
        except ValidationError as failure:
            errors = failure.errors()
        if is_first_attempt:  # later errors only follow from what was removed
            _record_errors(model, document, errors, issues)
        is_first_attempt = False
        _remove_invalid(document, errors)
        document = copy.deepcopy(stand_ins) | document


def _record_errors(
    model: type[BaseModel], document: Document, errors: Sequence[ErrorDetails], issues: IssueCollector
) -> None:
    """Record pydantic's errors as issues. A required key that was misspelt is not reported as missing too."""
    misspelt = set()
    for error in errors:
        if error["type"] == "extra_forbidden":
            location = error["loc"]
            meant = closest(location[-1], _known_keys(model, document, location))
            misspelt.add((*location[:-1], meant))
    for error in errors:
        key = _dotted_key(document, error["loc"])
        if error["type"] == "missing" and error["loc"] in misspelt:
            issues.add(key)  # without a message, this only silences the issues that would follow from it
        else:
            issues.add(key, _message(model, document, error))


def _remove_invalid(document: Document, errors: Sequence[ErrorDetails]) -> None:
    """Remove each invalid key from the document, and each table that lacks a required key."""
    locations = {error["loc"][:-1] if error["type"] == "missing" else error["loc"] for error in errors}
    # Later and deeper locations go first, so that the others stay valid. The padding sorts positions as numbers.
    for location in sorted(locations, key=lambda location: [f"{step:>9}" for step in location], reverse=True):
        _remove(document, location)


def _remove(node: Any, location: Location) -> None:
    """Remove the value at a location, or the first value on the way there that is neither a table nor a list."""
    for depth, step in enumerate(location):
        if type(node) is dict and step not in node:
            return  # one value stood for both ends of a range, and went with the first
        if depth == len(location) - 1 or type(node[step]) not in (dict, list):
            del node[step]
            return
        node = node[step]


def _dotted_key(node: Any, location: Location) -> str:
    """The dotted key of a location, which names a list's entry as `--set` does."""
    names = []
    for step in location:
        with suppress(LookupError, TypeError):
            node = node[step]
        name = node.get("name") if isinstance(step, int) and type(node) is dict else None
        names.append(name if isinstance(name, str) and name else str(step))
    return ".".join(names)


def _known_keys(model: type[BaseModel], node: Any, location: Location) -> list[str]:
    """The keys of the table that holds a location. Where a key takes one of several tables, its `kind` says which."""
    for step in location[:-1]:
        with suppress(LookupError, TypeError):
            node = node[step]
        if isinstance(step, str) and step in model.model_fields:
            tables = tables_in(model.model_fields[step].annotation)
            if len(tables) > 1:
                model = PLANNERS.get(node["kind"], OwnPlanner)
            elif tables:
                model = tables[0]
            else:
                model = Series
    return list(model.model_fields)


def _message(model: type[BaseModel], document: Document, error: ErrorDetails) -> str:
    """One of pydantic's errors in our own words, with its cure."""
    known_keys: list[str] = []
    if error["type"] == "extra_forbidden":
        known_keys = _known_keys(model, document, error["loc"])
    elif is_about_table(error):
        known_keys = _known_keys(model, document, (*error["loc"], ""))
    return error_message(error, known_keys)
