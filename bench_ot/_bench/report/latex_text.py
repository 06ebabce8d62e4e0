"""Escapes text for pdflatex without packages. pandas' escaping covers only ten ASCII characters."""

import re
import unicodedata

_SYMBOLS = (
    {char: "\\" + char for char in "&%#_{}"}
    # \$ and the like come from a font that many installations have only as Type 3.
    | {"$": r"{\char36}", '"': r"\texttt{\char34}", "\\": r"\textbackslash{}", "|": r"\textbar{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
    # The braces prevent ligatures, and stop a preceding \\ from reading these as its arguments.
    | {char: "{" + char + "}" for char in "[]*`'"}
    | {"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}"}
    | {"Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "…": r"\dots{}", "±": r"$\pm$", "°": r"$^\circ$"}
    | {"\N{EN DASH}": r"\textendash{}", "\N{EM DASH}": r"\textemdash{}"}
    | {"\N{MINUS SIGN}": "$-$", "µ": r"$\mu$"}
    | {"\N{MULTIPLICATION SIGN}": r"$\times$", "≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$"}
    | {"\N{LEFT SINGLE QUOTATION MARK}": "{`}", "\N{RIGHT SINGLE QUOTATION MARK}": "{'}"}
    | {"“": "{``}", "”": "{''}", "²": "$^2$", "³": "$^3$", "→": r"$\to$"}
)
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvdc", strict=True))
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
_NOT_PLAIN = re.compile(r"[^a-zA-Z0-9 .,:=()-]")


def _command_for(char: str) -> str | None:
    """Returns a character's LaTeX source, or None if pdflatex lacks it."""
    if char in _SYMBOLS or " " <= char <= "~":
        return _SYMBOLS.get(char, char)
    parts = unicodedata.normalize("NFD", char)
    if parts[0].isascii() and parts[0].isalpha() and (accent := _ACCENTS.get(parts[1:])):
        base = r"\i" if parts[0] == "i" and accent not in "cd" else parts[0]  # c and d go below
        return f"\\{accent}{{{base}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "CAPITAL" and name in _GREEK_CAPITALS.split():
            return f"$\\{name.capitalize()}$"
        if greek[1] == "SMALL" and "\u03b1" <= char <= "\u03c9":
            return "$o$" if name == "omicron" else f"$\\{name}$"
    return None


def printable(text: str) -> str:
    """Replaces each character that pdflatex lacks by its code point, so names stay distinct."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return _NOT_PLAIN.sub(lambda x: x[0] if _command_for(x[0]) else f"[U+{ord(x[0]):04X}]", text)


def escaped(text: str) -> str:
    """Returns the LaTeX source of a `printable` text."""
    source = _NOT_PLAIN.sub(lambda x: _command_for(x[0]) or "", text)
    return re.sub("-(?=-)", "-{}", source)
