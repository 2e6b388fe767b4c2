"""The columns that a user or a model asks for. They tell the header from a title, and data from a README."""

import ast
import dataclasses
import difflib
import keyword
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_QUOTED_NAME = re.compile(r"""`([^`]+)`|\bQ\(\s*["']([^"']+)["']\s*\)""")
_STRING = re.compile(r"""(["']).*?\1""")
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*\(|\s*=[^=])")  # neither a function nor its keyword


@dataclasses.dataclass(frozen=True)
class Wanted:
    """Not every name need be a column: a model file's strings also name its parameters."""

    names: frozenset[str]
    formula: str | None = None
    is_whole_file: bool = False  # if so, every column is read with care, and one in doubt stays text

    @classmethod
    def by_formula(cls, formula: str) -> "Wanted":
        text = unicodedata.normalize("NFC", formula)
        quoted = [ticked or called for ticked, called in _QUOTED_NAME.findall(text)]
        bare = _VARIABLE.findall(_STRING.sub(" ", _QUOTED_NAME.sub(" ", text)))
        variables = [name for name in bare if not keyword.iskeyword(name) and not name.startswith("np.")]
        return cls(frozenset(quoted + variables), text)

    @classmethod
    def by_model(cls, source: str | bytes) -> "Wanted":
        constants = [node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)]
        return cls(frozenset(value for value in constants if isinstance(value, str) and value))

    def __contains__(self, cell: Any) -> bool:
        return isinstance(cell, str) and cell in self.names

    def count(self, cells: Iterable[Any]) -> int:
        return len({cell for cell in cells if cell in self})

    def count_near(self, cells: Iterable[Any]) -> int:
        """How many of the names are among the cells but for a slip of spelling or case."""
        texts = [cell.lower() for cell in cells if isinstance(cell, str)]
        return sum(bool(difflib.get_close_matches(name.lower(), texts, 1, 0.7)) for name in self.names)

    def may_use(self, name: str) -> bool:
        """A model file can build a column's name as it runs, so it may use any."""
        return self.formula is None or name in self

    def as_categories(self, name: str) -> bool:
        """Whether the formula says that the column is text, by C() or by comparing it with a string."""
        column = rf"(?<![\w.])`?{re.escape(name)}`?(?![\w.])"
        return bool(re.search(rf"""\bC\(\s*(lag\(\s*)?{column}|{column}\s*[=!]=\s*["']""", self.formula or ""))

    @property
    def has_lags(self) -> bool:
        return bool(re.search(r"\b(lags?|diff)\s*\(", self.formula or ""))
