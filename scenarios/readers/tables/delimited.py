"""Delimited text as columns of cells. The text itself tells which separator it has."""

import csv
import io
import re
from collections import Counter
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, MAX_CELLS, Texts, columns_from_rows, trim
from dercosim.scenarios.readers.text import check_size

MAX_LINE_BYTES = 1_000_000
_BLOCK_BYTES = 4_000_000
_QUOTED_LINE = r'^"((?:[^"\r\n]|"")*)"[;,\t]*$'


class DelimitedText(NamedTuple):
    """The columns of a text file, which have a cell for each of its rows, and the separator between them."""

    columns: list[Texts]
    row_count: int
    separator: str


def split_text(file: Path, data: bytes) -> DelimitedText:
    """Split the bytes of a file, which must be UTF-8, into columns."""
    _check_line_lengths(file, data)
    try:
        return _split_columns(file, _unquote_lines(data))
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InvalidInput(
            f"{file} is not a table ({error!s:.80}); look for a quotation mark that is not closed"
        ) from None


def _check_line_lengths(file: Path, data: bytes) -> None:
    """Check that no line is too long. Each stretch of that length must hold a line's end, so few bytes need a look."""
    start = 0
    while start + MAX_LINE_BYTES < len(data):
        end = start + MAX_LINE_BYTES + 1
        last_break = data.rfind(b"\n", start, end)
        if last_break < 0:
            last_break = data.rfind(b"\r", start, end)
        if last_break < 0:
            line = 1 + max(data.count(b"\n", 0, start), data.count(b"\r", 0, start))
            issue = f"it is longer than the limit of {MAX_LINE_BYTES:,} bytes"
            raise InvalidInput(f"{file}, line {line}: {issue}; a table needs a line for each row")
        start = last_break + 1


def _first_lines(data: bytes) -> list[str]:
    """Return the first lines that are not empty."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    filled_lines = filter(None, map(str.strip, lines))
    return list(islice(filled_lines, HEAD_ROWS))


def _unquote_lines(data: bytes) -> bytes:
    """Return the text without quotation marks around whole lines, if it has them.

    A spreadsheet that took each line for one cell saves it in quotation marks, and doubles those within it.
    """
    if b'"' not in data[:MAX_LINE_BYTES]:
        return data
    head = _first_lines(data)
    matches = [re.match(_QUOTED_LINE, line) for line in head]
    quoted = [match[1] for match in matches if match and re.search("[,;\t]", match[1])]
    has_quoted_cells = any(re.search(r'^""|[,;\t]""', line) and not line.startswith("#") for line in quoted)
    if 2 * len(quoted) <= len(head) and not has_quoted_cells:
        return data
    lines = b"\n".join(data.splitlines())
    return re.sub(b"(?m)" + _QUOTED_LINE.encode(), lambda line: line[1].replace(b'""', b'"'), lines)


def _separator(head: list[str]) -> str:
    """Return the separator that the first lines declare or use, which is a space if they have no other.

    Commas also mark decimals and bars also occur in names, so each is believed only if nothing else is there.
    """
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?\W*', head[0], re.IGNORECASE):
        return declared[1]
    data_lines = [line for line in head if re.match(r"(\D*\d){8}", line)]  # titles have few digits
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in data_lines[-20:] or head]
    counts = {mark: sum(mark in line for line in unquoted) for mark in "\t;,|"}
    # If rows have both bars and commas, the header tells.
    lines_with_bars = sum("|" in line for line in head)
    lines_with_commas = sum("," in line for line in head)
    if lines_with_bars > lines_with_commas and counts["|"] >= counts[","]:
        counts[","] = 0
    for mark, count in counts.items():
        if 2 * count > max(counts.values()):
            return mark
    return " "


def _split_columns(file: Path, data: bytes) -> DelimitedText:
    """Split text into columns. Arrow takes the rows of the commonest width, and the others are split one by one."""
    head = _first_lines(data)
    if not head:
        raise InvalidInput(f"{file} holds no table; it is empty")
    separator = _separator(head)
    delimiter = separator
    if separator == " ":
        # Drop the indents, and make a tab of each run of spaces outside quotation marks.
        delimiter = "\t"
        data = re.sub(rb"(?m)^ +", b"", data)
        data = re.sub(rb'("[^"\n]*")| +', lambda match: match[1] or b"\t", data)
    if any(re.search(f'(^|[{delimiter}]) +"', line) for line in head):
        # A quotation mark opens a cell only if no space comes before it.
        data = re.sub(rb"(?m)(^|%b) +(?=\")" % re.escape(delimiter.encode()), rb"\1", data)

    sample = csv.reader(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=""), delimiter=delimiter)
    widths = Counter(len(row) for row in islice(filter(None, sample), HEAD_ROWS))
    width, _ = widths.most_common(1)[0]
    if len(data) > MAX_CELLS:
        estimated_rows = len(data) * len(head) // len("\n".join(head))
        check_size(file, width * estimated_rows, MAX_CELLS, "cells or so")
    table, odd_rows = _read_csv(data, delimiter, width, use_threads=len(data) > _BLOCK_BYTES and len(widths) == 1)
    row_count = table.num_rows + len(odd_rows)
    chunked_columns = table.columns
    del table  # each column's chunks are then freed as it is copied
    columns = []
    while chunked_columns:
        column = chunked_columns.pop(0)
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        columns.append(trim(column))
    if odd_rows:
        columns = _insert_odd_rows(file, columns, odd_rows, delimiter, row_count)
    return DelimitedText(columns=columns, row_count=row_count, separator=separator)


def _read_csv(data: bytes, delimiter: str, width: int, *, use_threads: bool) -> tuple[Any, dict[int, str]]:
    """Return an Arrow table of the rows that have `width` cells, and the text of each other row by its number."""
    odd_rows: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        odd_rows[row.number] = row.text
        return "skip"

    names = [str(column) for column in range(width)]
    table = pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=use_threads, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    if odd_rows and use_threads:  # threads do not count rows
        return _read_csv(data, delimiter, width, use_threads=False)
    return table, odd_rows


def _insert_odd_rows(
    file: Path, columns: list[Texts], odd_rows: dict[int, str], delimiter: str, row_count: int
) -> list[Texts]:
    """Return the columns with the rows of other widths back in their places, and with null where a row is short."""
    odd_columns = columns_from_rows([next(csv.reader([text], delimiter=delimiter)) for text in odd_rows.values()])
    check_size(file, len(odd_columns) * row_count, MAX_CELLS, "cells")
    odd_places = np.array(list(odd_rows), dtype=np.int64) - 1
    regular_places = np.delete(np.arange(row_count), odd_places)
    order = np.argsort(np.append(regular_places, odd_places), kind="stable")
    no_regular_cells = pa.nulls(len(regular_places), pa.string())
    no_odd_cells = pa.nulls(len(odd_places), pa.string())
    merged = []
    for regular, odd in zip_longest(columns, odd_columns):
        pieces = [no_regular_cells if regular is None else regular, no_odd_cells if odd is None else odd]
        merged.append(pa.concat_arrays(pieces).take(order))
    return merged
