"""Bad input, collected so that users hear of all of it at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

_SHOWN = 40
_CHOICES = 16


def printable(text: str) -> str:
    """Users' text with its control characters escaped, so that a terminal shows it and does not obey it."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


class InputIssue(NamedTuple):
    file: str
    key: str
    message: str  # what is wrong, and the cure

    def __str__(self) -> str:
        return printable(": ".join(part for part in self if part))


class InputError(ValueError):
    """The scenario, or a file that it names, cannot be used. `faults` lists every reason."""

    def __init__(self, faults: Iterable[InputIssue]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        lines = [str(issue) for issue in self.faults[:_SHOWN]]
        if len(self.faults) > _SHOWN:
            lines.append(f"and {len(self.faults) - _SHOWN} more")
        return "\n".join(lines)


class InvalidInput(ValueError):
    """One or more reasons, from code that does not know which key led to it."""


class IssueCollector:
    """The faults of one scenario. Only the first under a key counts: later ones follow from it."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._found: list[InputIssue] = []
        self._keys: set[str] = set()
        self._reported: set[str] = set()

    def add(self, key: str, *messages: str) -> None:
        parts = key.split(".")
        if not any(".".join(parts[: end + 1]) in self._keys for end in range(len(parts))):
            self._keys.add(key)
            self._found += [InputIssue(self._file, key, message) for message in messages]

    def under(self, key: str) -> bool:
        return any(found == key or found.startswith(f"{key}.") for found in self._keys)

    @contextmanager
    def catching(self, key: str, *, once: bool = False) -> Iterator[None]:
        """Note a refusal under this key. With `once`, a message that other keys have had is not repeated."""
        try:
            yield
        except InvalidInput as invalid:
            if not self.under(key):
                self.add(key, *(message for message in invalid.args if not (once and message in self._reported)))
                self._reported.update(invalid.args)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(self._found)


def closest(wrong: object, choices: Iterable[str]) -> str | None:
    names = {choice.casefold(): choice for choice in choices}
    return next((names[name] for name in difflib.get_close_matches(str(wrong).casefold(), names, n=1)), None)


def suggest(wrong: object, choices: Iterable[object]) -> str:
    """A cure that names the closest choice, or else the first few."""
    names = [str(choice) for choice in choices]
    if close := closest(wrong, names):
        return f"did you mean {close!r}?"
    return f"choose from {', '.join(names[:_CHOICES])}{', …' if len(names) > _CHOICES else ''}"
