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

MAX_TABLE_BYTES = 2_000_000_000  # below 2³¹, which one column of text can hold
MAX_TEXT_BYTES = 500_000_000

# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"


def check_size(label: object, size: int, limit: int, unit: str = "bytes") -> None:
    """Raise InvalidInput if what `label` names is larger than the limit."""
    if size > limit:
        raise InvalidInput(f"{label} holds {size:,} {unit}, and the limit is {limit:,}; keep only what the run needs")


def read_bytes(file: Path, max_bytes: int) -> bytes:
    """Return the content of a regular file. Any failure to read it is raised as InvalidInput."""
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InvalidInput(f"{file} is not a file; name one")
        check_size(file, status.st_size, max_bytes)
        return file.read_bytes()
    except InvalidInput:
        raise
    except FileNotFoundError:
        raise InvalidInput(f"{file} does not exist; paths in a scenario file are relative to it") from None
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{file} cannot be read: {getattr(error, 'strerror', error)}") from None


def read_text(file: Path, *, lenient: bool = False) -> str:
    """Return a file's text with line feeds only, and without a byte-order mark.

    If `lenient`, text that is not Unicode is taken as Western European. That suits data, where a wrong guess
    can only make a name not match.
    """
    data = read_bytes(file, MAX_TEXT_BYTES)
    text = decode_text(file, data, lenient=lenient)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_text(file: Path, data: bytes, *, lenient: bool) -> str:
    """Return a file's bytes as text without a byte-order mark. `lenient` means the same as in `read_text`."""
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not lenient:
            line = data[: error.start].count(b"\n") + 1
            raise InvalidInput(f"{file}, line {line}: the text is not UTF-8; save it in that encoding") from None
        text = data.decode(encoding, errors="replace")
        if encoding == "utf-8-sig" and _is_mostly_broken(text):
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InvalidInput(f"{file} is not a text file; unpack it, or save it as text in UTF-8")
    return text.lstrip("\ufeff")


def _unicode_encoding(data: bytes) -> str:
    """Return the encoding that the first bytes point to, which is UTF-8 unless they show another."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark has many zeros, all at even places or all at odd ones.
    even_zeros = data[0:200:2].count(0)
    odd_zeros = data[1:200:2].count(0)
    has_many_zeros = max(even_zeros, odd_zeros) > min(len(data), 200) / 4
    if has_many_zeros and not min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros else "utf-16-le"
    return "utf-8-sig"


def _is_mostly_broken(text: str) -> bool:
    """Return whether most letters beyond ASCII failed to decode. In Unicode with a stray byte, most are sound."""
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return 2 * text.count("\ufffd") > beyond_ascii


def fold_name(name: str) -> str:
    """Return a name without its letter case, accents, invisible marks and stray spaces."""
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(letter for letter in letters if unicodedata.category(letter) not in ("Mn", "Cf"))
    return " ".join(name.casefold().split())


def words(name: str) -> str:
    """Return a name as folded words with spaces between, whether it is in CamelCase, snake_case or prose."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold_name(spaced)))


def garbled_forms(name: str) -> set[str]:
    """Return how a name may read, folded, if its file is in another code page than `decode_text` took it to be."""
    forms = set()
    for page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            forms.add(fold_name(name.encode(page).decode("cp1252", errors="replace")))
    return forms


def some(items: Sequence[Any] | Any, most: int = 8) -> str:
    """Return the first items as a list for a message, such as "1, 2, 3 and 5 more"."""
    shown = [str(item) for item in list(items)[:most]]
    text = ", ".join(shown)
    if len(items) > len(shown):
        text += f" and {len(items) - len(shown):,} more"
    return text
