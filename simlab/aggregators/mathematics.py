r"""The mathematics in a heading, such as ``\hat\sigma_u^2``, in every format.

A formula is parsed, and each format is written from the parts. So only the commands listed here reach a LaTeX file,
and none of them reads, writes or defines anything. All are known to LaTeX without a package, and to Matplotlib.
"""

import re
import unicodedata
from collections import deque
from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from ..errors import SimlabError, shorten, unknown

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_FUNCTIONS = "exp log ln sin cos tan max min sup inf lim det dim arg Pr"


def _greek_letter(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


# The commands without an argument, and what they look like as plain text.
_SYMBOLS = {
    **{name: _greek_letter(name) for name in _GREEK.split()},
    **{name: name for name in _FUNCTIONS.split()},
    "varepsilon": "ε", "vartheta": "ϑ", "varphi": "φ", "varrho": "\u03f1", "ell": "\u2113", "infty": "∞",
    "partial": "∂", "nabla": "∇", "sum": "∑", "prod": "∏", "int": "∫", "times": "\u00d7", "cdot": "·", "pm": "±",
    "leq": "≤", "geq": "≥", "neq": "≠", "approx": "≈", "sim": "\u223c", "equiv": "≡", "propto": "∝", "in": "∈",
    "rightarrow": "→", "mid": "|", "perp": "⊥", "top": "\u22a4", "prime": "\u2032", "ast": "*", "star": "⋆",
    "circ": "∘", "dagger": "†", "ldots": "…", "cdots": "⋯", "langle": "⟨", "rangle": "⟩", "lfloor": "⌊",
    "rfloor": "⌋", "lceil": "⌈", "rceil": "⌉", "Vert": "‖", "vert": "|", "quad": " ",
    "{": "{", "}": "}", "%": "%", "#": "#", "_": "_", ",": " ", ";": " ", " ": " ", "!": "",
}  # fmt: skip
_SYNONYMS = {"le": "leq", "ge": "geq", "ne": "neq", "to": "rightarrow", "dots": "ldots", "|": "Vert"}
_ACCENTS = {"hat": "\u0302", "widehat": "\u0302", "tilde": "\u0303", "widetilde": "\u0303", "bar": "\u0304",
            "overline": "\u0304", "dot": "\u0307"}  # fmt: skip
_FONTS = {"mathrm": "font-style: normal", "mathbf": "font-style: normal; font-weight: bold",
          "mathit": "font-style: italic", "mathcal": "font-family: cursive"}  # fmt: skip
_WORDS = ("text", "textrm", "operatorname")  # written as \mathrm, since two of them need amsmath
_COMMANDS = [*_SYMBOLS, *_SYNONYMS, *_ACCENTS, *_FONTS, *_WORDS, "frac", "sqrt", "left", "right"]

_TYPED_SYMBOLS = {plain: name for name, plain in _SYMBOLS.items() if not plain.isascii()}
_CHARACTERS = "+-*/=<>()[]|,.;:!?'"
_RELATIONS = "=<>≤≥≠≈\u223c≡∝∈→"
_TOKEN = re.compile(r"\\[A-Za-z]+|\\?.")
_LONGEST = 200  # characters
_DEEPEST = 12  # arguments and groups within each other


class Formula(NamedTuple):
    """A formula as LaTeX and as Matplotlib's dialect of it, both without dollar signs, as HTML, and as plain text."""

    latex: str
    mathtext: str
    html: str
    plain: str


def parse_formula(source: str, where: str) -> Formula:
    """Return a formula in every format, or refuse it. `where` is its key, for errors."""
    parser = _Parser(source, where)
    if not source.isprintable():
        raise parser.error(
            "has a control character; in YAML, put it in single quotes, which keep a backslash"
        )
    if len(source) > _LONGEST:
        raise parser.error(f"is longer than {_LONGEST} characters; shorten it")
    formula = parser.sequence(depth=0)
    if parser.tokens:
        raise parser.error("closes a brace that it did not open; remove it")
    return formula


class _Parser:
    """A sequence is a row of atoms with their sub- and superscripts. An atom is a symbol, a group or a command."""

    def __init__(self, source: str, where: str) -> None:
        self.tokens = deque(_TOKEN.findall(source.strip()))
        self._source = source
        self._where = where

    def error(self, complaint: str) -> SimlabError:
        return SimlabError(f"{self._where}: the mathematics {shorten(self._source)} {complaint}")

    def sequence(self, depth: int, keeps_spaces: bool = False) -> Formula:
        """Read up to a closing brace, or to the end."""
        parts: list[Formula] = []
        scripts = ""  # those that the last atom has
        while self.tokens and self.tokens[0] != "}":
            token = self.tokens[0]
            if token == " ":
                self.tokens.popleft()
                parts.append(_symbol(" ") if keeps_spaces else Formula(" ", " ", "", ""))
            elif token in ("_", "^", "'"):
                is_further_prime = token == "'" and bool(parts) and parts[-1].latex == "'"
                side = "_" if token == "_" else "^"
                if side in scripts and not is_further_prime:
                    raise self.error("has a double subscript or superscript; group it, as in {x'}^2")
                scripts += side
                parts.append(self._atom(depth) if token == "'" else self._script(depth))
            else:
                scripts = ""
                parts.append(self._atom(depth))
        formula = _joined(parts)
        if not formula.plain.strip():
            raise self.error("is empty, or has empty braces; fill them")
        return formula

    def _script(self, depth: int) -> Formula:
        sign = self.tokens.popleft()
        tag = "sub" if sign == "_" else "sup"
        script = self._argument(depth)
        html = f"<{tag}>{script.html.replace(' = ', '=')}</{tag}>"
        return Formula(sign + script.latex, sign + script.mathtext, html, sign + _bracketed(script.plain))

    def _argument(self, depth: int, keeps_spaces: bool = False) -> Formula:
        """Read the atom that a command or a script applies to. It gets braces wherever a format needs them."""
        while self.tokens and self.tokens[0] == " ":
            self.tokens.popleft()
        if not self.tokens or self.tokens[0] in ("}", "_", "^", "'"):
            raise self.error("lacks an argument; give one in braces")
        first = self.tokens[0]
        atom = self._atom(depth + 1, keeps_spaces)
        if first == "{":
            return atom
        is_letter = len(atom.plain) == 1 and atom.plain.isalnum()
        return atom._replace(
            latex=atom.latex if is_letter else f"{{{atom.latex}}}", mathtext=f"{{{atom.mathtext}}}"
        )

    def _atom(self, depth: int, keeps_spaces: bool = False) -> Formula:
        if depth > _DEEPEST:
            raise self.error("is nested too deeply; simplify it")
        token = self.tokens.popleft()
        if token == "{":
            group = self.sequence(depth + 1, keeps_spaces)
            if not self.tokens:
                raise self.error("opens a brace that it does not close; in YAML, put it in single quotes")
            self.tokens.popleft()
            return group._replace(latex=f"{{{group.latex}}}", mathtext=f"{{{group.mathtext}}}")
        if token.startswith("\\"):
            return self._command(token[1:], depth)
        if token in _TYPED_SYMBOLS:
            return _symbol(_TYPED_SYMBOLS[token])
        if not (token.isascii() and (token.isalnum() or token in _CHARACTERS)):
            fix = (
                "leave out the dollar signs" if token == "$" else "put it into plain text beside the formula"
            )
            raise self.error(f"may not hold {token!r}; {fix}")
        return _shown(token, token, {"-": "\u2212", "'": "\u2032"}.get(token, token))

    def _command(self, name: str, depth: int) -> Formula:
        name = _SYNONYMS.get(name, name)
        if name not in _COMMANDS:
            raise unknown(
                "mathematical command", name, _COMMANDS, f"{self._where}: \\{name[:30]} is not allowed"
            )
        if name in _SYMBOLS:
            return _symbol(name)
        if name in ("left", "right"):  # a heading is one line high, and so are its brackets
            if self.tokens and self.tokens[0] == ".":  # which stands for no bracket
                self.tokens.popleft()
            return Formula("", "", "", "")

        first = self._argument(depth, keeps_spaces=name in _WORDS)
        name = "mathrm" if name in _WORDS else name
        command = Formula(f"\\{name}", f"\\{name}", "", "")
        if name == "frac":
            second = self._argument(depth)
            html = f"{_bracketed(first.plain, first.html)}/{_bracketed(second.plain, second.html)}"
            plain = f"{_bracketed(first.plain)}/{_bracketed(second.plain)}"
            return _joined([command, first, second])._replace(html=html, plain=plain)
        if name == "sqrt":
            if first.plain == "[":
                raise self.error("has a root with an index; write a power, as in n^{1/3}")
            html = f'√<span style="text-decoration: overline">{first.html}</span>'
            plain = f"√{_bracketed(first.plain)}"
        elif name in _ACCENTS:  # a combining character, which follows the first letter
            html = re.sub(r"^(<[^>]*>)*(&\w+;|&#\w+;|.)", lambda start: start[0] + _ACCENTS[name], first.html)
            plain = first.plain[:1] + _ACCENTS[name] + first.plain[1:]
        else:
            html = f'<span style="{_FONTS[name]}">{re.sub("</?i>", "", first.html)}</span>'
            plain = first.plain
        return _joined([command, first])._replace(html=html, plain=plain)


def _symbol(name: str) -> Formula:
    return _shown(f"\\{name}", f"\\{name}", _SYMBOLS[name])


def _shown(latex: str, mathtext: str, plain: str) -> Formula:
    """Return a symbol. As in TeX, a letter is italic unless it is a Greek capital, and a relation has room."""
    html = escape(plain)
    if len(plain) == 1 and plain.isalpha() and (plain.isascii() or plain.islower()):
        html = f"<i>{html}</i>"
    elif len(plain) == 1 and plain in _RELATIONS:
        html, plain = f" {html} ", f" {plain} "
    elif len(plain) > 1:
        html += "\u2009"
    return Formula(latex, mathtext, html, plain)


def _joined(parts: Iterable[Formula]) -> Formula:
    """Set formulas side by side. A space keeps a letter from becoming a part of the command before it."""
    latex = mathtext = html = plain = ""
    for part in parts:
        latex += _gap(latex, part.latex) + part.latex
        mathtext += _gap(mathtext, part.mathtext) + part.mathtext
        html += part.html
        plain += part.plain
    return Formula(latex, mathtext, html, plain)


def _gap(before: str, after: str) -> str:
    return " " if after[:1].isalnum() and re.search(r"\\[A-Za-z]+$", before) else ""


def _bracketed(plain: str, shown: str | None = None) -> str:
    """Return what is `shown` of a script or a fraction's part on one line: in brackets, unless it is one word."""
    shown = plain if shown is None else shown
    return shown if len(plain) == 1 or plain.lstrip("√").isalnum() else f"({shown})"
