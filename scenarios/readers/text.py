"""Text files, in the encodings in which editors and spreadsheets save them."""

import codecs
from pathlib import Path

from dercosim.scenarios.errors import Refusal


def read_text(file: Path, *, lenient: bool = False) -> str:
    """The text with line feeds only, and without a byte-order mark.

    If `lenient`, text that is not Unicode is taken as Western European. That suits tables, where a wrong guess
    can only make a column's name not match.
    """
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        raise Refusal(f"{file} does not exist; paths are relative to the scenario file") from None
    except (OSError, ValueError) as error:
        raise Refusal(f"{file} cannot be read: {getattr(error, 'strerror', error)}") from None
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        if not lenient:
            line = data[: error.start].count(b"\n") + 1
            raise Refusal(f"{file}, line {line}: the text is not UTF-8; save it in that encoding") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise Refusal(f"{file} is not a text file; save it as text in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
