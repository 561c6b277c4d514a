"""A workbook's sheet as rows of text."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.text import MAX_TABLE_BYTES, check_size, fold_name, some

MAX_WORKBOOK_CELLS = 50_000_000
_BLOCK_BYTES = 4_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?:\w+:)?(?:v|is|f)\b')


def sheet_rows(file: Path, data: bytes, sheet: str | None) -> list[list[str]]:
    """Return the rows of the named sheet, or else of the only visible sheet that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _check_unpacked(file, data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is None:
            names = [entry.name for entry in workbook.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
        else:
            names = [name for name in workbook.sheet_names if fold_name(name) == fold_name(sheet)]
            if not names:
                raise InvalidInput(f"{file} has no sheet {sheet!r}; {suggest(sheet, workbook.sheet_names)}")
        sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InvalidInput(
            f"{file} cannot be read as a workbook ({error!s:.80}); unpack it, or save it again"
        ) from None
    # A cover sheet has no table of numbers.
    with_numbers = [name for name in names if sum(map(_has_number, sheets[name])) > 1]
    names = with_numbers or [name for name in names if len(sheets[name]) > 1]
    if not names:
        found = [f"sheet {name!r} {'has only one row' if rows else 'is empty'}" for name, rows in sheets.items()]
        raise InvalidInput(
            f"{file} holds no table: {some(found) or 'its sheets are hidden'}; it needs a header and rows"
        )
    if len(names) > 1:
        raise InvalidInput(f"{file} has several sheets; set `sheet`: {suggest('', names)}")
    return [[_cell_text(cell) for cell in row] for row in sheets[names[0]]]


def _has_number(row: Sequence[object]) -> bool:
    return any(type(cell) in (int, float) for cell in row)


def _check_unpacked(file: Path, data: bytes) -> None:
    """Check a zipped workbook's size before it is opened.

    A small workbook can unpack to anything, and a sheet is held densely out to its farthest cell.
    """
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(f"{file}, unpacked,", sum(entry.file_size for entry in archive.infolist()), MAX_TABLE_BYTES)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as sheet:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4000))
            if corner and _column_number(corner[1]) * int(corner[2]) > MAX_WORKBOOK_CELLS:
                with archive.open(name) as sheet:
                    check_size(file, _cells_in_use(sheet), MAX_WORKBOOK_CELLS, "cells")


def _column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet's column, which is 1 for A and 27 for AA."""
    return sum(int((letter - ord("@")) * 26**place) for place, letter in enumerate(letters[::-1]))


def _cells_in_use(sheet: IO[bytes]) -> int:
    """Count a sheet's cells out to the farthest that holds something. Its stated range includes formatted ones."""
    width = 0
    height = 0
    overlap = b""
    while block := sheet.read(_BLOCK_BYTES):
        if places := _FILLED_CELL.findall(overlap + block):
            width = max(width, *map(_column_number, {letters for letters, _ in places}))
            height = max(height, *(int(row) for _, row in places))
        overlap = block[-1000:]
    return width * height


def _cell_text(cell: object) -> str:
    """Return a workbook's cell as a text file would have it."""
    if isinstance(cell, dt.timedelta):  # as 24:00 is stored
        hours, minutes = divmod(round(cell.total_seconds() / 60), 60)
        return f"{hours}:{minutes:02}"
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    if text[-4:-3] == ".":
        return text + "0"  # a fourth decimal shows that the point marks no thousands
    return text
