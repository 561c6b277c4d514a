"""Any table file as text cells with their line numbers: delimited text, a workbook, or Parquet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.columns import MAX_CELLS, Texts, columns_from_rows, trim
from dercosim.scenarios.readers.tables.delimited import split_text
from dercosim.scenarios.readers.tables.workbooks import sheet_rows
from dercosim.scenarios.readers.text import MAX_TABLE_BYTES, check_size, decode_text, read_bytes

_LINES_PER_FILE = 2**32  # concatenated files count their lines from multiples of this
_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Cells:
    """Every row of a file, titles and empty ones too. Cells are trimmed, and null past the end of their row."""

    files: list[Path]
    columns: list[Texts]
    lines: Ints  # each row's number in its file
    separator: str = ""  # empty for a workbook and for Parquet

    @classmethod
    def from_rows(cls, file: Path, rows: Sequence[Sequence[str]], lines: Sequence[int], separator: str = "") -> "Cells":
        """Return the cells of these rows, which may differ in width."""
        columns = columns_from_rows(rows)
        return cls(files=[file], columns=columns, lines=np.array(lines, dtype=np.int64), separator=separator)

    @classmethod
    def concatenate(cls, tables: Sequence["Cells"]) -> "Cells":
        """Return the rows of several files one after another. The files must be equally wide."""
        if len(tables) == 1:
            return tables[0]
        pieces_by_column = zip(*(table.columns for table in tables), strict=True)
        return cls(
            files=[table.files[0] for table in tables],
            columns=[pa.concat_arrays(pieces) for pieces in pieces_by_column],
            lines=np.concatenate([table.lines + number * _LINES_PER_FILE for number, table in enumerate(tables)]),
            separator=tables[0].separator,
        )

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, count: int | None = None) -> list[list[str]]:
        """Return the first `count` rows, or all of them, as lists of text."""
        columns = (column[:count].to_pylist() for column in self.columns)
        return [[cell for cell in row if cell is not None] for row in zip(*columns, strict=True)]

    def take(self, rows: slice | Ints) -> "Cells":
        """Return only these rows."""
        columns = [column[rows] if isinstance(rows, slice) else column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def keep(self, columns: Sequence[int]) -> "Cells":
        """Return only these columns."""
        return replace(self, columns=[self.columns[column] for column in columns])

    def file_numbers(self) -> Ints:
        """Return for each row the position of its file in `files`."""
        return self.lines // _LINES_PER_FILE

    def place(self, row: int) -> str:
        """Return a row's file and line, as a message names them."""
        file_number, line = divmod(int(self.lines[row]), _LINES_PER_FILE)
        return f"{self.files[file_number]}, {'line' if self.separator else 'row'} {line}"


def cell_at(row: list[str], column: int) -> str:
    """Return a row's cell in a column, which is empty if the row ends before it."""
    return row[column] if column < len(row) else ""


def read_cells(file: Path, sheet: str | None = None) -> Cells:
    """Return a file's cells. Its content tells its format, whatever its name."""
    data = read_bytes(file, MAX_TABLE_BYTES)
    if data.startswith(_WORKBOOK_SIGNATURES):
        rows = sheet_rows(file, data, sheet)
        return Cells.from_rows(file, rows, range(1, len(rows) + 1))
    if sheet is not None:
        raise InvalidInput(f"{file} is not a workbook; leave `sheet` out")
    if data.startswith(b"PAR1"):
        return _parquet_cells(file, data)
    if not data.isascii() or b"\0" in data:
        data = decode_text(file, data, lenient=True).encode()
        check_size(file, len(data), MAX_TABLE_BYTES)
    text = split_text(file, data)
    return Cells(files=[file], columns=text.columns, lines=np.arange(1, text.row_count + 1), separator=text.separator)


def _parquet_cells(file: Path, data: bytes) -> Cells:
    """Return a Parquet file as text cells, with the names of its columns as row 0."""
    from pyarrow.parquet import ParquetFile

    try:
        source = ParquetFile(pa.BufferReader(data))
        check_size(file, source.metadata.num_rows * source.metadata.num_columns, MAX_CELLS, "cells")
        table = source.read(use_threads=False)
        columns = [
            _parquet_texts(name, table.column(at).combine_chunks()) for at, name in enumerate(table.column_names)
        ]
    except (pa.ArrowException, OSError) as error:
        raise InvalidInput(f"{file} cannot be read as Parquet ({error!s:.80}); write it again") from None
    return Cells(files=[file], columns=columns, lines=np.arange(table.num_rows + 1))


def _parquet_texts(name: str, column: Any) -> Texts:
    """Return a typed column as text below its name. The name that pandas gives to an unnamed index is dropped."""
    if pa.types.is_timestamp(column.type):  # slow to print, and often repeated
        column = column.dictionary_encode()
        column = column.dictionary.cast(pa.string()).take(column.indices)
    column = pa.nulls(len(column), pa.string()) if pa.types.is_nested(column.type) else column.cast(pa.string())
    heading = re.sub(r"^__index_level_\d+__$", "", name)
    return trim(pa.concat_arrays([pa.array([heading]), column.fill_null("")]))
