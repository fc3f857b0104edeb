"""Keeping any label plain text in LaTeX and Markdown."""

import re
import unicodedata

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''", "†": r"$^\dagger$", "√": r"$\surd$",
    "≤": r"$\le$", "≥": r"$\ge$", "\u00d7": r"$\times$", "\u2212": "$-$", "\u2013": "--", "∞": r"$\infty$",
    "°": r"$^\circ$", "…": r"\dots{}", "∫": r"$\int$", "\u2032": "$'$", "±": r"$\pm$",
}  # fmt: skip
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")


def _latex_character(character: str) -> str:
    if character in _LATEX or (character.isascii() and character.isprintable()):
        return _LATEX.get(character, character)
    name = unicodedata.name(character, "")
    if greek := _GREEK.fullmatch(name):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        letter = letter.lower() if greek[1] == "SMALL" else letter.title()
        if letter in _CAPITALS or (letter.islower() and letter != "omicron"):
            return f"$\\{letter}$"
    plain = unicodedata.normalize("NFKD", character)
    if name.startswith(("SUBSCRIPT", "SUPERSCRIPT")) and plain.isdigit():
        return f"${{}}{'_' if name.startswith('SUB') else '^'}{plain}$"
    accented = len(plain) == 2 and plain[0].isascii() and ord(character) < 0x180 and "OGONEK" not in name
    return character if accented or character in "ßøØæÆłŁ" else f"U+{ord(character):04X}"


def latex(text: str) -> str:
    """Compiles under pdflatex with no package. A character that its fonts lack is shown by its code."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))
    return re.sub(r"(?<![\w)}$-])-(?=[0-9.])", "$-$", escaped)


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*|$\[\]~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
