"""Columns of text cells as Arrow arrays, and fast operations on their bytes."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dercosim.models.numerics.arrays import Bools, compiled

Texts: TypeAlias = Any  # an Arrow array of strings

MAX_CELLS = 250_000_000
HEAD_ROWS = 100  # rows in which a table's form must show


def to_mask(truths: Any) -> Bools:
    """Return an Arrow array of booleans as a NumPy array, with null as false."""
    return np.asarray(truths.fill_null(False).to_numpy(zero_copy_only=False))


def offsets_and_bytes(texts: Texts) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Return the offsets at which each cell begins and the last one ends, and the bytes of all the cells."""
    _, offset_buffer, byte_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    data = np.frombuffer(byte_buffer or b"", np.uint8)[offsets[0] : offsets[-1]]
    if offsets[0]:
        offsets = offsets - offsets[0]
    return offsets, data


def translate_bytes(texts: Texts, table: bytes) -> Texts:
    """Return a column after `bytes.translate`, which is many times faster than replacing cell by cell."""
    offsets, data = offsets_and_bytes(texts)
    validity = pa.array(to_mask(texts.is_valid())).buffers()[1] if texts.null_count else None
    translated = data.tobytes().translate(table)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(translated), validity)


def columns_from_rows(rows: Sequence[Sequence[str]]) -> list[Texts]:
    """Return rows as columns of trimmed cells, which are null past the end of a short row."""
    return [trim(pa.array(column, pa.string())) for column in zip_longest(*rows)]


def trim(texts: Texts) -> Texts:
    """Return a column without spaces and invisible marks around its cells."""
    offsets, data = offsets_and_bytes(texts)
    if not _may_need_trimming(offsets, data):
        return texts
    texts = pc.utf8_trim(texts, " \t\r\n\xa0\u202f\u200b\ufeff\x1a")
    if b'="' in data[:100_000].tobytes():  # ="0012" is how exports keep a spreadsheet from changing a cell
        return pc.replace_substring_regex(texts, r'^="(.*)"$', r"\1")
    return texts


@compiled
def _may_need_trimming(offsets: NDArray[np.int32], data: NDArray[np.uint8]) -> bool:
    """Return whether any cell begins or ends with a space, a quotation mark or a letter beyond ASCII."""
    for cell in range(len(offsets) - 1):
        start = offsets[cell]
        end = offsets[cell + 1]
        if start < end and not (34 < data[start] < 128 and 34 < data[end - 1] < 128):
            return True
    return False
