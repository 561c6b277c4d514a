"""The cache of what is fitted to data sheets and logs, and the notes on the models that are built."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys.fields import Duration, seconds
from dercosim.scenarios.loading.errors import InvalidInput

_Model = TypeVar("_Model")


class FitCache:
    """Reads and fits each table once, however many sites share it, and gives each note once for all of them."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._models: dict[Hashable, Any] = {}  # a table that cannot be used has its InvalidInput here
        self._keys_by_note: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        """Each note, after the first key that has it."""
        notes = []
        for note, keys in self._keys_by_note.items():
            others = f" (and {len(keys) - 1} more)" if len(keys) > 1 else ""
            notes.append(f"{keys[0]}{others}: {note}")
        return notes

    def note(self, key: str, *notes: str) -> None:
        """Keep notes on a key."""
        for note in notes:
            keys = self._keys_by_note.setdefault(note, [])
            if key not in keys:
                keys.append(key)

    def note_euro_default(self, key: str, value: float, default: float) -> None:
        """Say so if a cost was left at its default, which is in euros, under another currency."""
        currency = self.inputs.currency
        if value == default and currency.upper() not in ("EUR", "€"):
            self.note(key, f"its default of {default:g} is a sum in EUR, and is not converted; state it in {currency}")

    def once(self, identity: Hashable, make: Callable[[], _Model]) -> _Model:
        """What `make` returned, or the InvalidInput that it raised, when this identity was first asked for."""
        if identity not in self._models:
            try:
                self._models[identity] = make()
            except InvalidInput as invalid:
                self._models[identity] = invalid
        model: _Model | InvalidInput = self._models[identity]
        if isinstance(model, InvalidInput):
            raise model
        return model

    def steps(self, key: str, duration: Duration) -> int:
        """The number of control steps in a key's duration, which must be whole."""
        step_s = self.inputs.clock.step_s
        count, remainder_s = divmod(seconds(duration), step_s)
        if remainder_s and not self.inputs.issues.has_issue_under("time"):
            self.inputs.issues.add(key, f"must be a whole number of steps of {step_s / 60:g} min")
        return max(count, 1)
