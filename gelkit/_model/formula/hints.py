"""What to write in place of the spellings of R and Stata that a formula does not take."""

import re
from collections.abc import Iterable

_FUNCTIONS = {
    **dict.fromkeys(("factor", "as.factor", "as_factor"), "C(x) for categories"),
    **dict.fromkeys(("ifelse", "if_else", "cond"), "np.where(condition, yes, no)"),
    **dict.fromkeys(("as.numeric", "as.integer"), "I(1*x)"),
    "lead": "lag(x, -1) for the next row",
    "L": "lag(x, k)",
    "D": "diff(x)",
    "d": "diff(x)",
    "ln": "log(x), which is the natural logarithm",
    "pmax": "np.maximum(x, z) for the larger in each row",
    "pmin": "np.minimum(x, z) for the smaller in each row",
}
_OF_ONE_ARGUMENT = {
    "max": f" Write {_FUNCTIONS['pmax']}.",
    "min": f" Write {_FUNCTIONS['pmin']}.",
    "sum": " Write I(x + z) for the sum in each row.",
    "exp10": "",
    "I": "",
}
_STATA = re.compile(r"(?P<operators>i|c|(?:[LFDS]\d*\.?)*[LFDS]\d*)\.(?P<column>\w+)", re.IGNORECASE)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def for_function(name: str) -> str:
    """A sentence, after a space; empty if there is nothing to say. So are the others."""
    return f" Write {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""


def check_arguments(name: str, count: int) -> None:
    if name in _OF_ONE_ARGUMENT and count != 1:
        raise ValueError(f"{name} takes one argument.{_OF_ONE_ARGUMENT[name]}")


def for_operator(name: str, columns: Iterable[str]) -> str:
    """For Stata's i.k, L2.x and the like."""
    found = _STATA.fullmatch(name)
    if found is None or found["column"] not in columns:
        return ""
    text = found["column"]
    for letter, digits in reversed(re.findall(r"([a-z])(\d*)", found["operators"].lower())):
        k = int(digits or 1)
        forms = {
            "c": text,
            "i": f"C({text})",
            "l": f"lag({text}, {k})",
            "f": f"lag({text}, {-k})",
            "s": f"diff({text}, {k})",
            "d": "diff(" * k + text + ")" * k,
        }
        text = forms[letter]
    return f" For Stata's {name}, write {text}."


def for_unquoted(formula: str, columns: list[str]) -> str:
    """For a column whose name has spaces or signs, and stands in the formula with no backticks."""
    bare = _QUOTED.sub("`", formula)
    for name in sorted(columns, key=len, reverse=True):
        words = re.findall(r"[\w.]+", name)
        if words == [name] or all(word in columns for word in words):  # then it may be arithmetic
            continue
        spelling = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
        if re.search(rf"(?<!\w){spelling}(?!\w)", bare, re.IGNORECASE):
            return f" For the column {name!r}, write `{name}`, with the backticks."
    return ""
