"""Bytes to text, for files as editors and spreadsheets save them."""

import codecs
import re

from .errors import SimlabError, shorten

# The mark of UTF-32-LE begins with that of UTF-16-LE, so the order matters.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAMPLE = 65536


def decode(raw: bytes, where: str, encoding: str | None = None) -> str:
    """The text of a file, with Unix line ends and no byte-order mark. `where` names it in errors."""
    return decode_with_name(raw, where, encoding)[0]


def decode_with_name(raw: bytes, where: str, encoding: str | None = None) -> tuple[str, str]:
    """Like `decode`, and also the name of the encoding used. A byte-order mark overrides `encoding`."""
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError, TypeError):
            raise SimlabError(
                f"{where}: unknown encoding {shorten(encoding)}; use a name such as encoding=cp1251"
            ) from None
    marked = next((name for name in _UNICODE if raw.startswith("\ufeff".encode(name))), None)
    known = marked or encoding or _wide_encoding(raw)
    for name in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError as error:
            if not known and name == "utf-8" and isinstance(error, UnicodeDecodeError):
                _reject_damaged_utf8(raw, error.start, where)
            continue
        if "\0" in text or _CONTROL.search(text, 0, _SAMPLE):
            raise SimlabError(f"{where}: holds binary data, not text; save it as UTF-8 text")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return text, codecs.lookup(name).name
    other = "" if marked or b"\0" in raw else " or name its encoding, such as encoding=cp1251"
    raise SimlabError(f"{where}: is not {known or 'UTF-8 or cp1252'} text; save it as UTF-8{other}")


def _reject_damaged_utf8(raw: bytes, position: int, where: str) -> None:
    """Text that is mostly UTF-8 must not fall back to a code page, which would garble all its accents."""
    sample = raw[:_SAMPLE].decode("utf-8", "replace")
    invalid = sample.count("\ufffd")
    if sum(not letter.isascii() for letter in sample) - invalid > invalid:
        line = raw.count(b"\n", 0, position) + 1
        raise SimlabError(
            f"{where}, line {line}: byte {raw[position]:#x} is not UTF-8 like the rest; "
            "retype it, or name the encoding, such as encoding=cp1252"
        )


def _wide_encoding(raw: bytes) -> str | None:
    """Recognise unmarked UTF-16 or UTF-32 by the zero bytes of its ASCII characters."""
    sample = raw[:_SAMPLE]
    if b"\0" not in sample:
        return None
    counts = {name: len(re.findall(r"[ -~\t\r\n]", sample.decode(name, "replace"))) for name in _UNICODE[:4]}
    shares = {name: count * len("a".encode(name)) / len(sample) for name, count in counts.items()}
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] > 0.25 else None
