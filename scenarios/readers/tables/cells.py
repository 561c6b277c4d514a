"""Any table file as text cells with their line numbers: delimited text, a workbook, or Parquet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from dercosim.models.numerics.arrays import Bools, Ints, compiled
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.workbooks import sheet_rows
from dercosim.scenarios.readers.text import MOST_TABLE_BYTES, check_size, decoded, read_bytes

Texts: TypeAlias = Any  # an Arrow array of strings

MOST_CELLS = 250_000_000
MOST_LINE_BYTES = 1_000_000
HEAD = 100  # rows in which a table's form must show
_FILE = 2**32  # joined files count their lines from multiples of this
_BLOCK_BYTES = 4_000_000
_QUOTED_LINE = r'^"((?:[^"\r\n]|"")*)"[;,\t]*$'
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Cells:
    """Every row of a file, titles and empty ones too. Cells are trimmed, and null past the end of their row."""

    files: list[Path]
    columns: list[Texts]
    lines: Ints
    separator: str = ""  # empty for a workbook and for Parquet

    @classmethod
    def of(cls, file: Path, rows: Sequence[Sequence[str]], lines: Sequence[int], separator: str = "") -> "Cells":
        columns = [_trimmed(pa.array(column, pa.string())) for column in zip_longest(*rows)]
        return cls([file], columns, np.array(lines, dtype=np.int64), separator)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """The rows of several files, which must be equally wide."""
        if len(parts) == 1:
            return parts[0]
        columns = [pa.concat_arrays(same) for same in zip(*(part.columns for part in parts), strict=True)]
        lines = np.concatenate([part.lines + count * _FILE for count, part in enumerate(parts)])
        return cls([part.files[0] for part in parts], columns, lines, parts[0].separator)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, count: int | None = None) -> list[list[str]]:
        """The first rows, or all."""
        columns = (column[:count].to_pylist() for column in self.columns)
        return [[cell for cell in row if cell is not None] for row in zip(*columns, strict=True)]

    def take(self, rows: slice | Ints) -> "Cells":
        columns = [column[rows] if isinstance(rows, slice) else column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def keep(self, columns: Sequence[int]) -> "Cells":
        return replace(self, columns=[self.columns[column] for column in columns])

    def file_numbers(self) -> Ints:
        return self.lines // _FILE

    def place(self, row: int) -> str:
        count, line = divmod(int(self.lines[row]), _FILE)
        return f"{self.files[count]}, {'line' if self.separator else 'row'} {line}"


def flags(truths: Any) -> Bools:
    """An Arrow array of truths, with null as false."""
    return np.asarray(truths.fill_null(False).to_numpy(zero_copy_only=False))


def raw(texts: Texts) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Where each cell begins and the last one ends, and their bytes."""
    _, edges, data = texts.buffers()
    edges = np.frombuffer(edges, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return edges - edges[0] if edges[0] else edges, np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]]


def translated(texts: Texts, table: bytes) -> Texts:
    """As `bytes.translate` does, which is many times faster than replacing cell by cell."""
    edges, data = raw(texts)
    nulls = pa.array(flags(texts.is_valid())).buffers()[1] if texts.null_count else None
    return pa.StringArray.from_buffers(
        len(texts), pa.py_buffer(edges), pa.py_buffer(data.tobytes().translate(table)), nulls
    )


def read_cells(file: Path, sheet: str | None = None) -> Cells:
    """The content tells the format, whatever the file's name."""
    data = read_bytes(file, MOST_TABLE_BYTES)
    if data.startswith(_WORKBOOKS):
        rows = sheet_rows(file, data, sheet)
        return Cells.of(file, rows, range(1, len(rows) + 1))
    if sheet is not None:
        raise InvalidInput(f"{file} is not a workbook; leave `sheet` out")
    if data.startswith(b"PAR1"):
        return _parquet(file, data)
    if not data.isascii() or b"\0" in data:
        data = decoded(file, data, lenient=True).encode()
        check_size(file, len(data), MOST_TABLE_BYTES)
    _check_lines(file, data)
    try:
        return _delimited(file, _unquoted(data))
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InvalidInput(
            f"{file} is not a table ({error!s:.80}); look for a quotation mark that is not closed"
        ) from None


def _check_lines(file: Path, data: bytes) -> None:
    """Each stretch of the longest length must hold a line's end, so few bytes need a look."""
    start = 0
    while (end := start + MOST_LINE_BYTES + 1) <= len(data):
        last_break = data.rfind(b"\n", start, end)
        if last_break < 0:
            last_break = data.rfind(b"\r", start, end)
        if last_break < 0:
            line = 1 + max(data.count(b"\n", 0, start), data.count(b"\r", 0, start))
            issue = f"it is longer than the limit of {MOST_LINE_BYTES:,} bytes"
            raise InvalidInput(f"{file}, line {line}: {issue}; a table needs a line for each row")
        start = last_break + 1


def _head(data: bytes) -> list[str]:
    """The first lines that are not empty."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    return list(islice(filter(None, map(str.strip, lines)), HEAD))


def _unquoted(data: bytes) -> bytes:
    """A spreadsheet that took each line for one cell saves it in quotation marks, and doubles those within it."""
    if b'"' not in data[:MOST_LINE_BYTES]:
        return data
    head = _head(data)
    quoted = [match[1] for line in head if (match := re.match(_QUOTED_LINE, line)) and re.search("[,;\t]", match[1])]
    has_quoted_cells = any(re.search(r'^""|[,;\t]""', line) and not line.startswith("#") for line in quoted)
    if 2 * len(quoted) <= len(head) and not has_quoted_cells:
        return data
    lines = b"\n".join(data.splitlines())
    return re.sub(b"(?m)" + _QUOTED_LINE.encode(), lambda line: line[1].replace(b'""', b'"'), lines)


def _whole(chunked: Any) -> Texts:
    return chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()


def _trimmed(texts: Texts) -> Texts:
    edges, data = raw(texts)
    if not _has_odd_rims(edges, data):
        return texts
    texts = pc.utf8_trim(texts, " \t\r\n\xa0\u202f\u200b\ufeff\x1a")
    if b'="' in data[:100_000].tobytes():  # ="0012" is how exports keep a spreadsheet from changing a cell
        return pc.replace_substring_regex(texts, r'^="(.*)"$', r"\1")
    return texts


@compiled
def _has_odd_rims(edges: NDArray[np.int32], data: NDArray[np.uint8]) -> bool:
    """Whether any cell begins or ends with a space, a quotation mark or a letter beyond ASCII."""
    for cell in range(len(edges) - 1):
        start, end = edges[cell], edges[cell + 1]
        if start < end and not (34 < data[start] < 128 and 34 < data[end - 1] < 128):
            return True
    return False


def _separator(head: list[str]) -> str:
    """Commas also mark decimals and bars also occur in names, so each is believed only if nothing else is there."""
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?\W*', head[0], re.IGNORECASE):
        return declared[1]
    lines = [line for line in head if re.match(r"(\D*\d){8}", line)][-20:] or head  # titles have few digits
    bare = [re.sub(r'"[^"]*"', "", line).strip() for line in lines]
    counts = {mark: sum(mark in line for line in bare) for mark in "\t;,|"}
    if sum(("|" in line) - ("," in line) for line in head) > 0 and counts["|"] >= counts[","]:  # the header tells
        counts[","] = 0
    return next((mark for mark, count in counts.items() if count and 2 * count > max(counts.values())), " ")


def _delimited(file: Path, data: bytes) -> Cells:
    """Arrow splits the rows of the commonest width. It hands back the others, and those are split one by one."""
    if not (head := _head(data)):
        raise InvalidInput(f"{file} holds no table; it is empty")
    mark = separator = _separator(head)
    if separator == " ":
        mark, data = "\t", re.sub(rb'("[^"\n]*")| +', lambda m: m[1] or b"\t", re.sub(rb"(?m)^ +", b"", data))
    if any(re.search(f'(^|[{mark}]) +"', line) for line in head):
        data = re.sub(rb"(?m)(^|%b) +(?=\")" % re.escape(mark.encode()), rb"\1", data)
    sample = csv.reader(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=""), delimiter=mark)
    widths = Counter(map(len, islice(filter(None, sample), HEAD)))
    names = [str(column) for column in range(widths.most_common(1)[0][0])]
    if len(data) > MOST_CELLS:
        check_size(file, len(names) * (len(data) * len(head) // len("\n".join(head))), MOST_CELLS, "cells or so")
    table, odd = _split(data, mark, names, at_once=len(data) > _BLOCK_BYTES and len(widths) == 1)
    count, chunked = table.num_rows + len(odd), table.columns
    del table  # each column's chunks are then freed as it is copied
    columns = [_trimmed(_whole(chunked.pop(0))) for _ in names]
    if odd:
        others = Cells.of(file, [next(csv.reader([text], delimiter=mark)) for text in odd.values()], list(odd))
        check_size(file, len(others.columns) * count, MOST_CELLS, "cells")
        order = np.argsort(np.append(np.delete(np.arange(count), others.lines - 1), others.lines - 1), kind="stable")
        absent = pa.nulls(count - len(odd), pa.string()), pa.nulls(len(odd), pa.string())
        columns = [
            pa.concat_arrays([none if part is None else part for part, none in zip(pair, absent, strict=True)]).take(
                order
            )
            for pair in zip_longest(columns, others.columns)
        ]
    return Cells([file], columns, np.arange(1, count + 1), separator)


def _split(data: bytes, mark: str, names: list[str], *, at_once: bool) -> tuple[Any, dict[int, str]]:
    """The rows with a cell for each name, and the others by their numbers. Threads do not count rows."""
    odd: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        odd[row.number] = row.text
        return "skip"

    lines = {"newlines_in_values": b'"' in data, "ignore_empty_lines": False, "invalid_row_handler": set_aside}
    table = pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=at_once, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(delimiter=mark, **lines),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return _split(data, mark, names, at_once=False) if odd and at_once else (table, odd)


def _parquet(file: Path, data: bytes) -> Cells:
    from pyarrow.parquet import ParquetFile

    def texts(name: str, column: Any) -> Texts:
        if pa.types.is_timestamp(column.type):  # slow to print, and often repeated
            column = column.dictionary_encode()
            column = column.dictionary.cast(pa.string()).take(column.indices)
        column = pa.nulls(len(column), pa.string()) if pa.types.is_nested(column.type) else column.cast(pa.string())
        return _trimmed(
            pa.concat_arrays([pa.array([re.sub(r"^__index_level_\d+__$", "", name)]), column.fill_null("")])
        )

    try:
        source = ParquetFile(pa.BufferReader(data))
        check_size(file, source.metadata.num_rows * source.metadata.num_columns, MOST_CELLS, "cells")
        table = source.read(use_threads=False)
        columns = [texts(name, table.column(at).combine_chunks()) for at, name in enumerate(table.column_names)]
    except (pa.ArrowException, OSError) as error:
        raise InvalidInput(f"{file} cannot be read as Parquet ({error!s:.80}); write it again") from None
    return Cells([file], columns, np.arange(table.num_rows + 1))
