r"""Headings, and what the layouts of tables and plots have in common.

A heading is a `str`. One with mathematics is a `Text`, which is a `str` too: it reads as plain text, such as "θ_0",
wherever nothing better is possible. `concatenated` and `joined` keep the mathematics, and an f-string does not.

===========  ======================================================
Format       Written by
===========  ======================================================
HTML         `markupsafe.escape`, and so by any template
Matplotlib   `for_matplotlib`
Markdown     `for_markdown`
LaTeX        `tables.latex.escape`
===========  ======================================================
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Annotated, Any, Self

from ..errors import SimlabError, shorten, unknown
from ..fields import Named
from ..settings import Reader, flatten
from .mathematics import Formula, parse_formula
from .measures import MEASURES, heading, is_statistic, rests_on_census

if TYPE_CHECKING:
    from .summary import Sweep

Labels = Mapping[str, str]  # a cell's value of each swept key, as text

# An underscore within a word is plain text in Markdown.
_MARKDOWN_SPECIAL = re.compile(r"([\\`*|$\[\]~]|(?<![^\W_])_|_(?![^\W_]))")
_NEEDS_NO_ESCAPE = re.compile(r"[-0-9.()]*")
_MARKDOWN_MATH = {
    "<": r"\lt ",
    ">": r"\gt ",
    "|": r"\vert ",
    "[": r"\lbrack ",
    "]": r"\rbrack ",
    "*": r"\ast ",
}
_SELF_EXPLAINING_KEYS = ("method", "dgp", "target", "statistic")


# Text with mathematics


class Text(str):
    """Plain text and formulas, one after another. As a `str`, it is all plain text."""

    parts: tuple[str | Formula, ...]

    def __new__(cls, *parts: str | Formula) -> Self:
        text = super().__new__(cls, "".join(part if isinstance(part, str) else part.plain for part in parts))
        text.parts = parts
        return text

    def __html__(self) -> str:
        return "".join(escape(part) if isinstance(part, str) else part.html for part in self.parts)


def parts_of(text: str) -> tuple[str | Formula, ...]:
    """Return the plain texts and the formulas of which a heading consists."""
    return text.parts if isinstance(text, Text) else (text,)


def concatenated(*texts: str) -> str:
    """Return headings one after another, with their mathematics."""
    if not any(isinstance(text, Text) for text in texts):
        return "".join(texts)
    return Text(*(part for text in texts for part in parts_of(text)))


def joined(separator: str, texts: Iterable[str | None]) -> str:
    """Join the texts that are not empty, with their mathematics."""
    pieces = [piece for text in texts if text for piece in (separator, text)]
    return concatenated(*pieces[1:])


def read_text(value: Any, where: str, _: object = None) -> str:
    """Read a heading: text, ``{math: FORMULA}``, or a list of both, which are set apart by spaces as words are."""
    if isinstance(value, list | tuple):
        text = ""
        for item in value:
            piece = read_text(item, where)
            is_close = not text or text.endswith((" ", "(", "[")) or piece.startswith(tuple(" .,;:)]-"))
            text = concatenated(text, "" if is_close else " ", piece)
        return text
    if isinstance(value, Mapping) and set(value) == {"math"} and isinstance(value["math"], str | int | float):
        return Text(parse_formula(str(value["math"]), where))
    if isinstance(value, str):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    raise SimlabError(
        rf"{where}={shorten(value)} is no heading; give text, or {{math: '\sigma_u'}} with the quotes"
    )


def for_matplotlib(text: str) -> str:
    """Return a heading for an artist with ``parse_math=True``. Its plain parts stay plain, dollar signs and all."""
    pieces = []
    for part in parts_of(text):
        if isinstance(part, Formula):
            pieces.append(f"${part.mathtext}$")
        else:
            pieces.append(part.replace("$", r"\$"))
            if isinstance(text, Text) and part.endswith("\\"):  # which would escape a formula's dollar sign
                pieces.append(" ")
    return "".join(pieces)


def for_markdown(text: str) -> str:
    """Return a heading on one line, with nothing that Markdown or HTML would interpret but its formulas."""
    if _NEEDS_NO_ESCAPE.fullmatch(text) and not isinstance(text, Text):  # as most numbers do not
        return text
    pieces = []
    for part in parts_of(text):
        if isinstance(part, Formula):
            pieces.append(f"${part.latex.translate(str.maketrans(_MARKDOWN_MATH)).strip()}$")
        else:
            pieces.append(escape(_MARKDOWN_SPECIAL.sub(r"\\\1", part), quote=False))
    return " ".join("".join(pieces).split())


# The names of keys, values, targets and statistics


def flat_names(names: Any, where: str = "names") -> dict[str, Any]:
    """Check a study's ``names``, and return them under dotted keys, however they were nested."""
    if not isinstance(names, Mapping):
        raise SimlabError(f"{where}={shorten(names)} is not a mapping; write {{dgp.n: sample size}}")
    flat: dict[str, Any] = {}
    for key, value in names.items():
        if isinstance(value, Mapping) and "math" not in value:
            flat |= {f"{key}.{name}": item for name, item in flat_names(value, f"{where}.{key}").items()}
        else:
            if value is not None:  # which removes an earlier name
                read_text(value, f"{where}.{key}")
            flat[str(key)] = value
    return flat


def value_names(key: str, label: str) -> tuple[str, ...]:
    """Return the entries of ``names`` that may name a value of a key, the most specific first."""
    return f"{key}={label}", f"{key}.{label}", label


class Names:
    """What a reader calls the keys, their values, the targets and the statistics.

    Parameters
    ----------
    given : a study's ``names``, under dotted keys. They come before all usual names.
    keys, targets : the usual heading of each key and target. Any other is called by its own name.
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        keys: Mapping[str, str] | None = None,
        targets: Mapping[str, str] | None = None,
    ) -> None:
        self.given = {name: read_text(value, f"names.{name}") for name, value in (given or {}).items()}
        self._keys = keys or {}
        self._targets = targets or {}

    @classmethod
    def of(cls, sweep: "Sweep") -> "Names":
        """Return the names of a sweep."""
        return cls(sweep.manifest.study.get("names"), sweep.headings, sweep.target_names)

    def key(self, key: str) -> str:
        """Return the heading of a key, such as "dimension"."""
        return self.given.get(key, self._keys.get(key, key))

    def target(self, target: str) -> str:
        """Return the heading of a target, such as "h(0)"."""
        return self.given.get(target, self._targets.get(target, target))

    def statistic(self, statistic: str) -> str:
        """Return the heading of a statistic, such as "coverage 95%"."""
        return self.given[statistic] if statistic in self.given else heading(statistic)

    def value(self, key: str, label: str) -> str:
        """Return the heading of a key's value. The keys ``target`` and ``statistic`` have those as their values."""
        given = self._given_value(key, label)
        if given is not None:
            return given
        if key == "target":
            return self.target(label)
        return self.statistic(label) if key == "statistic" else label

    def phrase(self, key: str, label: str) -> str:
        """Return a value with its key, as in "n = 250".

        A method, a DGP, a value that has a name and one whose key has none stand alone.
        """
        has_name = key in self.given or key in self._keys
        if key in _SELF_EXPLAINING_KEYS or not has_name or self._given_value(key, label) is not None:
            return self.value(key, label)
        return joined(" = ", [self.key(key), label or "default"])

    def title(self, labels: Labels) -> str:
        """Return several values with their keys, as in "dimension = 3, n = 250"."""
        return joined(", ", [self.phrase(key, label) for key, label in labels.items() if label])

    def _given_value(self, key: str, label: str) -> str | None:
        names = [name for name in value_names(key, label) if name in self.given and name not in self._keys]
        return self.given[names[0]] if names else None


# The fields and the checks of a layout


def read_where(value: Any, where: str, _: object = None) -> Named[tuple[Any, ...]]:
    """Read a filter: for each key, a value or a list of them."""
    if not isinstance(value, Mapping | None):
        raise SimlabError(f"{where}={shorten(value)} is not a mapping; write {{alternative: 0}}")
    chosen = {}
    for key, item in flatten(value or {}).items():
        is_list = isinstance(item, Iterable) and not isinstance(item, str | Mapping)
        chosen[key] = tuple(item) if is_list else (item,)
    return Named(chosen)


Heading = Annotated[str, Reader(read_text)]  # the types of two fields, for `settings.build`
Where = Annotated[Named[tuple[Any, ...]], Reader(read_where)]


def check_keys(keys: Iterable[str], valid: Collection[str], where: str) -> None:
    """Refuse a key that is not among the `valid` ones, and name the nearest."""
    for key in keys:
        if key not in valid:
            raise unknown("swept key", key, valid, where)


def check_target(target: str, valid: Collection[str], where: str) -> None:
    """Refuse a target that is not among the `valid` ones, and name the nearest."""
    if target not in valid:
        raise unknown("target", target, valid, where)


def check_statistic(statistic: str, valid: Collection[str] | None, where: str) -> None:
    """Refuse a statistic that is not among the `valid` ones or, before a run, one that no target could have."""
    if valid is None and not is_statistic(statistic):
        valid = [f"{name}_0.95" if definition.has_level else name for name, definition in MEASURES.items()]
        valid += ["reject_0.05", "adjusted_power_0.05"]
    if valid is not None and statistic not in valid:
        if rests_on_census(statistic) and not any(map(rests_on_census, valid)):
            raise SimlabError(
                f"{where}: no cell has {statistic}; run the study again with explain=true to get it, or the reason"
            )
        raise unknown("statistic", statistic, valid, where)


def passing(labelled: Sequence[Labels], wanted: Mapping[str, Sequence[Any]], where: str) -> list[int]:
    """Return the positions of the labels that a filter lets pass. A key or a value that none has is refused."""
    positions = list(range(len(labelled)))
    if wanted:
        check_keys(wanted, dict.fromkeys(key for labels in labelled for key in labels), where)
    for key, values in wanted.items():
        present = dict.fromkeys(labels.get(key, "") for labels in labelled)
        chosen = set()
        for value in values:
            matches = {label for label in present if is_label_of(value, label)}
            if not matches:
                raise unknown("value", value, present, f"{where}.{key}")
            chosen |= matches
        positions = [position for position in positions if labelled[position].get(key, "") in chosen]
    if wanted and not positions:
        raise SimlabError(f"{where}: no cell has all of these values; leave one of {', '.join(wanted)} out")
    return positions


def missing_keys(labelled: Iterable[Labels], placed: Sequence[str]) -> dict[str, str]:
    """Return the keys that differ between labels which agree in all `placed` keys, each with one of its values."""
    first_in_place: dict[tuple[str | None, ...], Labels] = {}
    missing: dict[str, str] = {}
    for labels in labelled:
        first = first_in_place.setdefault(tuple(map(labels.get, placed)), labels)
        for key, label in {**labels, **first}.items():
            if labels.get(key) != first.get(key):
                missing.setdefault(key, label)
    return missing


def is_null_key(key: str) -> bool:
    """Tell whether a key only moves a null. It then changes rejection rates, and no estimate."""
    return key.startswith(("alternative", "h0."))


def is_label_of(value: Any, label: str) -> bool:
    """Tell whether a label stands for a value: 0.0 for 0, say, or true for True."""
    if value is None or isinstance(value, bool):
        return label == {None: "null", True: "true", False: "false"}[value]
    try:
        return float(value) == float(label)
    except (TypeError, ValueError, OverflowError):
        return str(value) == label
