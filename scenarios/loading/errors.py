"""Bad input, collected so that users hear of all of it at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

_MOST_ISSUES_SHOWN = 40
_MOST_CHOICES_SHOWN = 16


def printable(text: str) -> str:
    """Users' text with its control characters escaped, so that a terminal shows it and does not obey it."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


class InputIssue(NamedTuple):
    """One thing that is wrong with the input, with the file and the dotted key at which it was found."""

    file: str
    key: str
    message: str  # what is wrong, and the cure

    def __str__(self) -> str:
        return printable(": ".join(text for text in self if text))


class InputError(ValueError):
    """The scenario, or a file that it names, cannot be used. `faults` lists every reason."""

    def __init__(self, faults: Iterable[InputIssue]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        lines = [str(issue) for issue in self.faults[:_MOST_ISSUES_SHOWN]]
        if len(self.faults) > _MOST_ISSUES_SHOWN:
            lines.append(f"and {len(self.faults) - _MOST_ISSUES_SHOWN} more")
        return "\n".join(lines)


class InvalidInput(ValueError):
    """Bad input, found by code that does not know which key led to it. Each argument is one reason."""


class IssueCollector:
    """Collects the input issues of one scenario. Only the first under a key counts, as later ones follow from it."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._issues: list[InputIssue] = []
        self._keys: set[str] = set()
        self._caught_messages: set[str] = set()

    def add(self, key: str, *messages: str) -> None:
        """Record issues at a dotted key, unless that key or a table that holds it has had one."""
        names = key.split(".")
        enclosing_keys = (".".join(names[: end + 1]) for end in range(len(names)))
        if self._keys.isdisjoint(enclosing_keys):
            self._keys.add(key)
            self._issues += [InputIssue(file=self._file, key=key, message=message) for message in messages]

    def has_issue_under(self, key: str) -> bool:
        """Whether there is an issue at this key, or at any key within it."""
        return any(found == key or found.startswith(f"{key}.") for found in self._keys)

    @contextmanager
    def catching(self, key: str, *, once: bool = False) -> Iterator[None]:
        """Record an InvalidInput from the block at this key, and go on after the block.

        With `once`, a message that other keys have had is not repeated.
        """
        try:
            yield
        except InvalidInput as invalid:
            if self.has_issue_under(key):
                return
            messages = list(invalid.args)
            if once:
                messages = [message for message in messages if message not in self._caught_messages]
            self.add(key, *messages)
            self._caught_messages.update(invalid.args)

    def raise_any(self) -> None:
        """Raise an InputError with all the issues, if there are any."""
        if self._issues:
            raise InputError(self._issues)


def closest(wrong: object, choices: Iterable[str]) -> str | None:
    """The choice that is spelt most like `wrong`, in any letter case, or None if none is close."""
    by_folded_name = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(str(wrong).casefold(), by_folded_name, n=1)
    return by_folded_name[matches[0]] if matches else None


def suggest(wrong: object, choices: Iterable[object]) -> str:
    """A cure that names the closest choice, or else the first few."""
    names = [str(choice) for choice in choices]
    if close := closest(wrong, names):
        return f"did you mean {close!r}?"
    shown = names[:_MOST_CHOICES_SHOWN]
    if len(names) > _MOST_CHOICES_SHOWN:
        shown.append("…")
    return f"choose from {', '.join(shown)}"
