"""From bytes to text."""

import codecs
import re
from contextlib import suppress

from ttgp.errors import InputError
from ttgp.io.options import note

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _known_encoding(data: bytes, encoding: str | None) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)


def decode_exactly(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text of a file that `decode` accepts, and the encoding that gives its very bytes back.

    The byte-order mark is part of the text. Encode with ``errors="surrogateescape"``.
    """
    known = _known_encoding(data, encoding)
    if known is None:
        with suppress(UnicodeDecodeError):
            return data.decode("utf-8"), "utf-8"
    name = codecs.lookup(known or "cp1252").name
    # These would gain a mark that the file does not have.
    name = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)
    return data.decode(name, errors="surrogateescape"), name


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as told, else as UTF-16 or UTF-8, else as Windows-1252."""
    known = _known_encoding(data, encoding)
    try:
        text = data.decode(known) if known else _utf8_or_western(data)
    except LookupError:
        raise InputError(f"--encoding {known} is not a known text encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeError:
        raise InputError(f"It is not {known or 'UTF-8'} text. Name its encoding with --encoding.") from None
    text = text.lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"It is not a text table: line {line} holds binary data.")
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _utf8_or_western(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        mostly = data[:1_000_000].decode("utf-8", errors="replace")
        if sum(not letter.isascii() for letter in mostly) > 4 * mostly.count("\ufffd") > 0:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"Line {line} has a byte that is not UTF-8, unlike the rest. Correct it.") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" not in text:
        word = re.findall(r"\w{0,15}[^\x00-\x7f]\w{0,15}", text[:100_000]) or ["?"]
        note(f"The file is not UTF-8, so it was read as Windows-1252. If {word[0][:30]!r} is wrong, give --encoding.")
    return text
