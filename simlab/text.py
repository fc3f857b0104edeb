"""Bytes to text, for the configs and data files that editors and spreadsheets save.

A byte-order mark decides the encoding, and else the user's choice does. Without either, charset_normalizer
chooses among the Unicode encodings and Windows-1252. It gets no other code page, as a few accents cannot tell
them apart: it would take a short Spanish file for Chinese.
"""

import codecs
import math
import re

from .errors import SimlabError, shorten

# The mark of UTF-32-LE begins with that of UTF-16-LE, so the order matters.
_UNICODE = ["utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"]
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAMPLE = 65536  # bytes or characters


def decode(raw: bytes, where: str, encoding: str | None = None) -> str:
    """Return the text of a file, with Unix line ends and no byte-order mark. `where` names it in errors."""
    return decode_with_name(raw, where, encoding)[0]


def decode_with_name(raw: bytes, where: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text as `decode` does, and the name of the encoding that was used."""
    if encoding is not None:
        _check_name(encoding, where)
    marked = next((name for name in _UNICODE if raw.startswith(_BYTE_ORDER_MARK.encode(name))), None)
    encoding = marked or encoding or _detect(raw, where)
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise _wrong_encoding(where, encoding, can_be_named=not marked and b"\0" not in raw) from None

    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SAMPLE):
        raise _binary(where)
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text, codecs.lookup(encoding).name


def _check_name(encoding: str, where: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError, TypeError):
        raise SimlabError(
            f"{where}: unknown encoding {shorten(encoding)}; use a name such as encoding=cp1251"
        ) from None


def _detect(raw: bytes, where: str) -> str:
    """Return the encoding of a file that has no byte-order mark."""
    # UTF-16 and UTF-32 write a zero byte with every digit and line end, and no other text has one.
    is_wide = b"\0" in raw
    if not is_wide and _is_utf8(raw, where):
        return "utf-8"

    from charset_normalizer import from_bytes  # not at the top, as every command reads configs in UTF-8

    candidates = _UNICODE if is_wide else ["cp1252"]
    match = from_bytes(raw, cp_isolation=candidates, threshold=math.inf).best()
    if match is not None:
        return match.encoding
    if is_wide:
        raise _binary(where)
    raise _wrong_encoding(where, "UTF-8 or cp1252", can_be_named=True)


def _is_utf8(raw: bytes, where: str) -> bool:
    """Return whether the bytes are UTF-8. Damaged UTF-8 is refused, as cp1252 would garble all its accents."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        sample = raw[:_SAMPLE].decode("utf-8", "replace")
        invalid = sample.count("\N{REPLACEMENT CHARACTER}")
        accents = sum(not letter.isascii() for letter in sample) - invalid
        if accents <= invalid:
            return False
        line = raw.count(b"\n", 0, error.start) + 1
        raise SimlabError(
            f"{where}, line {line}: byte {raw[error.start]:#x} is not UTF-8 like the rest; "
            "retype it, or name the encoding, such as encoding=cp1252"
        ) from None
    return True


def _binary(where: str) -> SimlabError:
    return SimlabError(f"{where}: holds binary data, not text; save it as UTF-8 text")


def _wrong_encoding(where: str, encoding: str, can_be_named: bool) -> SimlabError:
    message = f"{where}: is not {encoding} text; save it as UTF-8"
    if can_be_named:
        message += " or name its encoding, such as encoding=cp1251"
    return SimlabError(message)
