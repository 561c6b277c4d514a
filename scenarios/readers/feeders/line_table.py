"""A feeder as a plain table with a row for each line, whose load sits at its far end."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.grid import Feeder, Grid
from dercosim.scenarios.keys.sources import listed
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells, read_cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS
from dercosim.scenarios.readers.tables.numbers import read_numbers
from dercosim.scenarios.readers.text import fold_name, some, words

_ENDS = {
    "from": r"(bus |node )?(from|sending( end)?|f|start)( ?bus| node)?",
    "to": r"(bus |node )?(to|receiving( end)?|t|end)( ?bus| node)?",
}
_OHMS = {"ohm": 1.0, "ohm per km": 1.0, "ohm per m": 1e3, "mohm": 1e-3, "mohm per km": 1e-3, "mohm per m": 1.0}
# What a heading may begin with, and the units that may follow with their factors to pandapower's.
_VALUES = {
    "r": ("r|resistance", _OHMS),
    "x": ("x|reactance", _OHMS),
    "length": ("length|l", {"km": 1.0, "m": 1e-3}),
    "c": ("c|capacitance", {"nf per km": 1.0}),
    "rating": ("max i|i ?max|rating|ampacity", {"a": 1e-3, "ka": 1.0}),
    "p": ("p|pl|pd|load|p load", {"kw": 1e-3, "mw": 1.0}),
    "q": ("q|ql|qd|q load", {"kvar": 1e-3, "mvar": 1.0}),
    "voltage": ("vn|voltage|base", {"kv": 1.0, "v": 1e-3}),
}
_OTHER_UNITS = "p ?u|w|var|[km]?va|[kuμ]ohm|ft|feet|mi|miles?|.*per .*"
_STATES = {
    **dict.fromkeys(("", "1", "1.0", "true", "yes", "closed", "on"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "open", "off"), False),
}


def _heading_words(heading: str) -> str:
    """Return a heading as plain words, in which kW is one."""
    text = re.sub(r"(?<=[a-z])(?=Bus|Node|Service)", " ", heading).casefold().replace("/", " per ")
    text = text.replace("ohms", "ohm").replace("milli", "m").replace("kilo", "k").replace("micro", "u")
    # A prefix stays with its ohm, so that mΩ/m cannot be taken for Ω/m.
    text = re.sub(r"(?<![^\W_])(?<!per )([mkuμ])[ _-]?(ω|ohm)", r"\1ohm", text)
    return words(text.replace("ω", " ohm"))


def find_header(cells: Cells) -> int | None:
    """Return the row that heads a table of lines, if there is one."""
    for at, row in enumerate(cells.rows(HEAD_ROWS)):
        names = [_heading_words(name) for name in row[:HEAD_ROWS]]
        if all(any(re.fullmatch(form, name) for name in names) for form in (*_ENDS.values(), r"(r|resistance)\b.*")):
            return at
    return None


def read_lines(file: Path, keys: Grid | Feeder) -> tuple[Any, list[str]]:
    """Return the pandapower net for a table of lines, and notes. Lines are numbered from 1 in the table's order."""
    import pandapower as pp

    cells = read_cells(file, keys.sheet)
    header = find_header(cells)
    if header is None:
        raise InvalidInput(
            f"{file} is not a feeder; give a pandapower JSON file, a MATPOWER case, "
            "or a table of lines with columns such as from, to, r_ohm and x_ohm"
        )
    lines, unused = _line_table(cells, header, keys)
    voltages_kv = set(lines.voltage.dropna()) | ({keys.voltage_kv} - {None})
    if len(voltages_kv) != 1:
        issue = f"has the nominal voltages {some(sorted(voltages_kv))} kV" if voltages_kv else "states no voltage"
        raise InvalidInput(
            f"{file} {issue}; set `voltage_kv` to its one nominal voltage between phases, or give a column vn_kv"
        )
    names = list(dict.fromkeys(lines[["from", "to"]].to_numpy().ravel()))
    buses = _bus_indices(names)
    net = pp.create_empty_network()
    (voltage_kv,) = voltages_kv
    pp.create_buses(net, len(names), vn_kv=voltage_kv, index=list(buses.values()), name=names)
    for source in _source_buses(file, lines, listed(keys.source_bus)):
        pp.create_ext_grid(net, buses[source])
    ends = lines["to"].map(buses)
    pp.create_lines_from_parameters(
        net,
        from_buses=lines["from"].map(buses),
        to_buses=ends,
        length_km=lines.length,
        r_ohm_per_km=lines.r,
        x_ohm_per_km=lines.x,
        c_nf_per_km=lines.c.fillna(0),
        max_i_ka=lines.rating,
        index=lines.index,
        in_service=lines.closed,
    )
    loads = lines[["p", "q"]].fillna(0)
    loads = loads[loads.any(axis=1)]
    pp.create_loads(net, ends[loads.index], loads.p, loads.q, index=loads.index)
    notes = [f"{file} has columns that are not used: {some(unused)}"] if unused else []
    return net, [*notes, *_label_notes(file, buses)]


def _bus_indices(labels: list[str]) -> dict[str, int]:
    """Return each label's bus index. A number is its own index, and any other gets its position if that is free."""
    numbered: dict[int, str] = {}
    for label in sorted(labels, key=len):  # 7 comes before 007
        if re.fullmatch(r"[0-9]{1,9}", label):
            numbered.setdefault(int(label), label)
    indices = {label: number for number, label in numbered.items()}
    spare = (index for index in itertools.count(len(labels)) if index not in numbered)
    for position, label in enumerate(labels):
        if label not in indices:
            indices[label] = next(spare) if position in numbered else position
    return {label: indices[label] for label in labels}


def _label_notes(file: Path, buses: dict[str, int]) -> Iterator[str]:
    """Yield notes on numbers that could mean two buses, and on labels that differ only slightly."""
    labels = list(buses)
    is_numbered = all(label == str(index) for label, index in buses.items())
    ambiguous = [index for label, index in buses.items() if index < len(labels) and labels[index] != label]
    if ambiguous and not is_numbered:
        numbers = some(sorted(ambiguous))
        yield f"in {file}, a number means the bus with that label, not the one at that position: {numbers}"
    spellings = defaultdict(list)
    for label in labels:
        spellings[fold_name(label).lstrip("0")].append(repr(label))
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        yield f"{file} has separate buses with nearly the same label: {some(alike)}; if they are one, spell them alike"


def _line_table(cells: Cells, header: int, keys: Grid | Feeder) -> tuple[pd.DataFrame, list[str]]:
    """Return the lines in pandapower's units, with impedances per km, and the headings that were not understood."""
    file = cells.files[0]
    headings, *rows = cells.take(slice(header, None)).rows()
    names = [_heading_words(heading) for heading in headings]
    filled = np.flatnonzero([sum(map(bool, row)) > 1 for row in rows])  # a remark has one cell
    body = cells.take(header + 1 + filled)
    used = set()

    def column(form: str) -> int | None:
        """Return the one column whose name has this form, if there is one, and count it as used."""
        found = [at for at, name in enumerate(names) if re.fullmatch(form, name)]
        if len(found) > 1:
            raise InvalidInput(f"{file} has both {some([headings[at] for at in found])}; keep one")
        used.update(found)
        return found[0] if found else None

    def reject_rows(wrong: Any, issue: str) -> None:
        if np.any(wrong):
            raise InvalidInput(f"{body.place(int(np.argmax(wrong)))}: {issue}")

    def texts(at: int | None) -> list[str]:
        return [""] * len(body) if at is None else body.columns[at].fill_null("").to_pylist()

    def values(stem: str, units: dict[str, float]) -> tuple[Floats, str]:
        """Return a column in pandapower's unit, and the unit that its heading names. A missing column is NaN."""
        at = column(f"({stem})( ({'|'.join(units)}|{_OTHER_UNITS}))?")
        if at is None:
            return np.full(len(body), np.nan), ""
        unit = max((unit for unit in units if names[at].endswith(f" {unit}")), key=len, default="")
        if unit == "" or (units is _OHMS and " per " in names[at] and " per " not in unit):
            raise InvalidInput(
                f"{file}: the unit of {headings[at]!r} is not known; end its name in {' or '.join(units)}"
            )
        return units[unit] * read_numbers(body, at, keys.decimal), unit

    if not len(body):
        raise InvalidInput(f"{file} has no lines below its header; add them")
    reject_rows(
        [any(rows[row][len(names) :]) for row in filled], "it has more cells than the header; check its separators"
    )
    numbers = {}
    file_units = {}
    for name, (stem, units) in _VALUES.items():
        numbers[name], file_units[name] = values(stem, units)
    table = pd.DataFrame(numbers, index=np.arange(1, len(body) + 1))
    for end, form in _ENDS.items():
        table[end] = [re.sub(r"^(\d+)\.0$", r"\1", normalize("NFC", name)) for name in texts(column(form))]
    states = [_STATES.get(fold_name(state)) for state in texts(column("in service|status|closed"))]
    reject_rows([state is None for state in states], "its status is neither 1 nor 0; write one of them")
    reject_rows(
        (table["from"] == "") | (table["to"] == ""), "the line lacks one of its buses; add it, or remove the row"
    )
    if any("per" in unit for unit in file_units.values()):
        reject_rows(~(table.length >= 0), "the line lacks its length; give it in a column length_km or length_m")
    if "per" not in file_units["r"] and "per" not in file_units["x"]:
        table["length"] = table.length.where(table.length > 0, 1.0)
    for name in "r", "x":
        if file_units[name] in ("ohm", "mohm"):
            table[name] /= table.length.replace(0, 1)
    reject_rows(table.r.isna() | table.x.isna(), "the line lacks its resistance or reactance; give r_ohm and x_ohm")
    unused = [name for at, name in enumerate(headings) if name and at not in used]
    return table.assign(closed=np.array(states)), unused


def _source_buses(file: Path, lines: pd.DataFrame, named: list[str]) -> list[str]:
    """Return the buses that `source_bus` names, or else the only bus to which no line leads."""
    if unknown := set(named) - {*lines["from"], *lines["to"]}:
        raise InvalidInput(f"{file} has no bus {some(sorted(unknown))}; correct `source_bus`")
    unfed = sorted(set(lines["from"]) - set(lines["to"]))
    if not named and len(unfed) != 1:
        issue = f"no line leads to bus {some(unfed)}" if unfed else "a line leads to every bus"
        raise InvalidInput(f"{file} does not show its source, as {issue}; set `source_bus` to one bus or a list")
    return named or unfed
