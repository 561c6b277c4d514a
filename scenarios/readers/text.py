"""Files as bytes and as text, in the encodings in which editors and spreadsheets save them."""

import codecs
import re
import stat
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dercosim.scenarios.loading.errors import InvalidInput

MOST_TABLE_BYTES = 2_000_000_000  # below 2³¹, which one column of text can hold
MOST_TEXT_BYTES = 500_000_000

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"


def check_size(label: object, size: int, most: int, unit: str = "bytes") -> None:
    if size > most:
        raise InvalidInput(f"{label} holds {size:,} {unit}, and the limit is {most:,}; keep only what the run needs")


def read_bytes(file: Path, most: int) -> bytes:
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InvalidInput(f"{file} is not a file; name one")
        check_size(file, status.st_size, most)
        return file.read_bytes()
    except InvalidInput:
        raise
    except FileNotFoundError:
        raise InvalidInput(f"{file} does not exist; paths in a scenario file are relative to it") from None
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{file} cannot be read: {getattr(error, 'strerror', error)}") from None


def read_text(file: Path, *, lenient: bool = False) -> str:
    """The text with line feeds only, and without a byte-order mark.

    If `lenient`, text that is not Unicode is taken as Western European. That suits data, where a wrong guess
    can only make a name not match.
    """
    return decoded(file, read_bytes(file, MOST_TEXT_BYTES), lenient=lenient).replace("\r\n", "\n").replace("\r", "\n")


def decoded(file: Path, data: bytes, *, lenient: bool) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    zeros = [data[side:200:2].count(0) for side in (0, 1)]
    if encoding == "utf-8-sig" and max(zeros) > min(len(data), 200) / 4 and not min(zeros):  # UTF-16 without a mark
        encoding = "utf-16-be" if zeros[0] else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not lenient:
            line = data[: error.start].count(b"\n") + 1
            raise InvalidInput(f"{file}, line {line}: the text is not UTF-8; save it in that encoding") from None
        text = data.decode(encoding, errors="replace")
        # Unicode with a stray byte has more sound letters beyond ASCII than broken ones.
        if encoding == "utf-8-sig" and 2 * text.count("\ufffd") > len(text) - len(text.encode("ascii", "ignore")):
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InvalidInput(f"{file} is not a text file; unpack it, or save it as text in UTF-8")
    return text.lstrip("\ufeff")


def folded(name: str) -> str:
    """A name without its letter case, accents, invisible marks and stray spaces."""
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(letter for letter in letters if unicodedata.category(letter) not in ("Mn", "Cf"))
    return " ".join(name.casefold().split())


def words(name: str) -> str:
    """A name as folded words, whether it is in CamelCase, snake_case or prose."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", name))))


def garbled(name: str) -> set[str]:
    """How a name reads, folded, if its file is in another code page than `decoded` took it to be."""
    forms = set()
    for page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            forms.add(folded(name.encode(page).decode("cp1252", errors="replace")))
    return forms


def some(items: Sequence[Any] | Any, most: int = 8) -> str:
    shown = [str(item) for item in list(items)[:most]]
    return ", ".join(shown) + (f" and {len(items) - len(shown):,} more" if len(items) > len(shown) else "")
