import pytest

from simlab.errors import SimlabError
from simlab.text import decode

TEXT = "name: Zoë\nprice: 5 €\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_is_recognised(encoding, mark):
    assert decode((mark + TEXT).encode(encoding), "f") == TEXT


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_windows_text(end):
    assert decode(TEXT.replace("\n", end).encode("cp1252"), "f") == TEXT


def test_named_encoding_yields_only_to_a_byte_order_mark():
    assert decode("еда".encode("cp1251"), "f", "cp1251") == "еда"
    assert decode("еда".encode("utf-8-sig"), "f", "cp1251") == "еда"


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        (b"a", "klingon", "unknown encoding 'klingon'"),
        (b"a", "hex", "unknown encoding"),
        (b"\xe9", "utf-8", "is not utf-8 text"),
        ("é\nüü".encode() + b"\xe9", None, "line 2: byte 0xe9 is not UTF-8"),
        (b"a\x81", None, "encoding=cp1251"),
        (b"abc\x00\x01\x02def", None, "binary data"),
        (bytes(range(256)), None, "save it as UTF-8"),
        ("abc".encode("utf-16")[:-1], None, "is not utf-16"),
    ],
)
def test_errors(raw, encoding, message):
    with pytest.raises(SimlabError, match=f"^f[:,] .*{message}"):
        decode(raw, "f", encoding)
