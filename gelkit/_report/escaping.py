"""Names stay text, whatever signs they have."""

import re

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "} | {mark: "\\" + mark for mark in "&%$#_{}"}
# pdfLaTeX has no Greek letters in text.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - sigma tau upsilon phi"
_GREEK += " chi psi omega"
_LATEX |= {chr(0x3B1 + i): rf"$\{name}$" for i, name in enumerate(_GREEK.split()) if name != "-"}
_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega".split()
_LATEX |= {chr(0x391 + i): rf"$\{name.title()}$" for i, name in enumerate(_GREEK.split()) if name in _CAPITALS}
_LATEX |= {"\N{MINUS SIGN}": "$-$", "\N{LESS-THAN OR EQUAL TO}": r"$\le$", "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$"}


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in text)


def for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]$~&])", r"\\\1", " ".join(text.splitlines()))
