"""The ways in which users may name a table's columns."""

import re
from collections.abc import Sequence
from functools import cached_property

from dercosim.scenarios.readers.series.temperatures import temperature_unit_in
from dercosim.scenarios.readers.series.units import unit_in
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.text import fold_name, garbled_forms

LEVELS = " / "  # between the parts of a name that come from several rows of a header
_GHI = (
    r"^(ghi\b|g\(h\)|global[ _]?horiz|globalstrahlung|radiation_surface|swgdn|shortwave_radiation( |$)"
    r"|allsky_sfc_sw_dwn)(?!.*(source|uncert|flag|illum|accumulated))"
)
AIR_TEMPERATURE = "temp_air"
_AIR = (
    r"^(temp[ _-]?air|t2m|temperature([ _-]?2 ?m)?|dry.?bulb|(air|ambient|outdoor|outside)[ _-]?temp(erature)?"
    r"|(luft|aussen)temperatur|tt_tu)( ?[(\[].*|[ _]°?[cfk]| / .*)?$"
)


def lowest_level(name: str) -> str:
    """Return a column's own name, without that of its group."""
    return name.rpartition(LEVELS)[2]


class Headings:
    """The names of a table's columns, and the shorter forms and aliases by which users may ask for them."""

    def __init__(self, names: Sequence[str], layout: Layout) -> None:
        self._names = [name or f"column {at + 1}" for at, name in enumerate(names)]
        self._noise = layout.noise
        self.aliases = {"GHI": _GHI, AIR_TEMPERATURE: _AIR, **layout.aliases}

    def find(self, wanted: str) -> list[int]:
        """Return the columns that a name may mean. "a #2" is the second column named a."""
        names = self._names
        if found := self._columns_by_spelling.get(fold_name(wanted)):
            exact = [at for at in found if names[at] == wanted.strip()]
            return exact or found
        if numbered := re.fullmatch(r"(.*) #([1-9]\d*)", wanted):
            number = int(numbered[2])
            return self._columns_by_spelling.get(fold_name(numbered[1]), [])[number - 1 : number]
        garbled = {at for form in garbled_forms(wanted) for at in self._columns_by_spelling.get(form, ())}
        found = sorted(garbled) or [at for at, name in enumerate(names) if self.is_alias(wanted, name)]
        return found or self._temperatures_by_name.get(fold_name(wanted), [])

    def is_alias(self, wanted: str, name: str) -> bool:
        """Return whether `wanted` is an alias, such as GHI, that stands for this name."""
        aliases = self.aliases.items()
        return any(
            fold_name(alias) == fold_name(wanted) and re.search(form, fold_name(name)) for alias, form in aliases
        )

    def short_name(self, at: int) -> str:
        """Return a column's name without its unit, and without the part that its layout lets users leave out."""
        name = self._names[at]
        if "(" in name or "[" in name:
            _, before_unit = unit_in(name)
            name = before_unit or name
        return re.sub(self._noise, "", name, flags=re.IGNORECASE)

    def spelling(self, at: int) -> str:
        """Return the shortest name by which `find` gives this column and no other."""
        name = self._names[at]
        for spelling in self.short_name(at), name:
            if self.find(spelling) == [at]:
                return spelling
        return f"{name} #{self._columns_by_spelling[fold_name(name)].index(at) + 1}"

    def key(self, at: int) -> str:
        """Return a column's spelling as one part of a dotted key, which a point would split."""
        return " ".join(self.spelling(at).replace(".", " ").split())

    @cached_property
    def _temperatures_by_name(self) -> dict[str, list[int]]:
        """Map the names before a unit of temperature to their columns."""
        columns: dict[str, list[int]] = {}
        for at, heading in enumerate(self._names):
            unit, name = temperature_unit_in(heading)
            if unit:
                columns.setdefault(fold_name(name), []).append(at)
        return columns

    @cached_property
    def _columns_by_spelling(self) -> dict[str, list[int]]:
        """Map each name in full to its columns, and also its shorter forms where they are no column's full name."""
        full: dict[str, list[int]] = {}
        shorter: dict[str, list[int]] = {}
        for at, name in enumerate(self._names):
            full.setdefault(fold_name(name), []).append(at)
            short = self.short_name(at)
            forms = {unit_in(name)[1], short, name.replace(".", " "), short.replace(".", " ")}
            forms |= {lowest_level(name), *short.split(LEVELS)}
            for form in set(map(fold_name, forms)):
                shorter.setdefault(form, []).append(at)
        return shorter | full
