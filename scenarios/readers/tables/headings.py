"""The ways in which users may name a table's columns."""

import re
from collections.abc import Sequence
from functools import cached_property

from dercosim.scenarios.readers.series.units import unit_in
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.text import folded, garbled

LEVELS = " / "  # between the parts of a name that come from several rows of a header
_GHI = (
    r"^(ghi\b|g\(h\)|global[ _]?horiz|globalstrahlung|radiation_surface|swgdn|shortwave_radiation( |$)"
    r"|allsky_sfc_sw_dwn)(?!.*(source|uncert|flag|illum|accumulated))"
)


def lowest_level(name: str) -> str:
    """A column's own name, without that of its group."""
    return name.rpartition(LEVELS)[2]


class Headings:
    def __init__(self, names: Sequence[str], layout: Layout) -> None:
        self._names = [name or f"column {at + 1}" for at, name in enumerate(names)]
        self._noise = layout.noise
        self.aliases = {"GHI": _GHI, **layout.aliases}

    def find(self, wanted: str) -> list[int]:
        """The columns that a name may mean. "a #2" is the second named a."""
        names = self._names
        if found := self._spellings.get(folded(wanted)):
            return [at for at in found if names[at] == wanted.strip()] or found
        if numbered := re.fullmatch(r"(.*) #([1-9]\d*)", wanted):
            number = int(numbered[2])
            return self._spellings.get(folded(numbered[1]), [])[number - 1 : number]
        found = [at for form in sorted(garbled(wanted)) for at in self._spellings.get(form, ())]
        return sorted(set(found)) or [at for at, name in enumerate(names) if self.is_alias(wanted, name)]

    def is_alias(self, wanted: str, name: str) -> bool:
        aliases = self.aliases.items()
        return any(folded(alias) == folded(wanted) and re.search(form, folded(name)) for alias, form in aliases)

    def short(self, at: int) -> str:
        """A column's name without its unit and its layout's noise."""
        name = self._names[at]
        stem = (unit_in(name)[1] if "(" in name or "[" in name else "") or name
        return re.sub(self._noise, "", stem, flags=re.IGNORECASE)

    def spelling(self, at: int) -> str:
        """The shortest name by which `find` gives this column and no other."""
        name = self._names[at]
        for spelling in self.short(at), name:
            if self.find(spelling) == [at]:
                return spelling
        return f"{name} #{self._spellings[folded(name)].index(at) + 1}"

    def key(self, at: int) -> str:
        """A column's spelling as one part of a dotted key, which a point would split."""
        return " ".join(self.spelling(at).replace(".", " ").split())

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        """Each name in full, and its shorter forms where they are no other column's full name."""
        full: dict[str, list[int]] = {}
        shorter: dict[str, list[int]] = {}
        for at, name in enumerate(self._names):
            full.setdefault(folded(name), []).append(at)
            short = self.short(at)
            forms = {unit_in(name)[1], short, name.replace(".", " "), short.replace(".", " ")}
            forms |= {lowest_level(name), *short.split(LEVELS)}
            for form in set(map(folded, forms)):
                shorter.setdefault(form, []).append(at)
        return shorter | full
