"""`simlab compare`. Like `fit`, it needs neither studies nor stores."""

from collections.abc import Sequence
from pathlib import Path

from ..api.regressions import side_by_side
from ..api.views import formatted
from ..errors import SimlabError
from ..files import expanded, write_atomically
from .terminal import parse

_FORMATS = {".tex": "latex", ".md": "markdown", ".html": "html"}


def compare_command(arguments: Sequence[str]) -> None:
    """``simlab compare FITDIR ... out=FILE``: print fits side by side, each under its folder's name, and save them."""
    folders, settings, _ = parse("compare", arguments, least=1, most=None)
    out = Path(settings.pop("out")).expanduser() if "out" in settings else None
    if out and out.suffix not in _FORMATS:
        raise SimlabError(f"out={out} is no table's file; end its name with one of {', '.join(_FORMATS)}")
    names = {
        key.removeprefix("names."): settings.pop(key) for key in list(settings) if key.startswith("names.")
    }
    headed = [(folder.resolve().name, folder) for folder in expanded(folders)]
    table = side_by_side(headed, {"names": names} | settings)
    print(f"{table.text()}\n{table.footnote}")
    if out:
        write_atomically(out, formatted(table, _FORMATS[out.suffix]).encode("utf-8", "replace"))
        print(f"\ntable: {out}")
