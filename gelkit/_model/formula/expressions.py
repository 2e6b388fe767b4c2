"""The arithmetic in a formula: its left side, and what stands inside a function. It is Python's, with R's operators."""

import ast
import copy
import dataclasses
import keyword
import re

from gelkit._errors import InputError

_PIECE = re.compile(
    r"""
    `[^`]+` | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'   # quoted names, and text
    | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)       # numbers
    | \w+ | != | && | \|\| | .
    """,
    re.VERBOSE | re.DOTALL,
)
# Python's own ^ is "exclusive or", and its & and | bind before comparisons. These words bind as R's signs do.
_AS_IN_R = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "\n": " "}
_KEYWORDS_IN_USE = {"True", "False", "None", "and", "or", "not", "if", "else", "for", "in", "is"}


@dataclasses.dataclass(frozen=True)
class Expression:
    """A response, or one factor of a term. Two are equal if they read the same, however they were spaced."""

    text: str
    name: str = dataclasses.field(compare=False)  # for parameters: no backticks on a bare column, else those typed
    tree: ast.expr = dataclasses.field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(_quoted(name), name, ast.Name(_quoted(name), ast.Load()))

    @classmethod
    def of_code(cls, code: str) -> "Expression":
        if code.strip().isidentifier():
            return cls.of_column(code.strip())
        tree = _parse(code)
        if isinstance(tree, ast.Name):
            return cls.of_column(column_name(tree))
        plain = copy.deepcopy(tree)
        for node in ast.walk(plain):
            if isinstance(node, ast.Name):
                node.id = _quoted(column_name(node))
        return cls(text_of(plain), text_of(tree), tree)

    def each_lag(self) -> list["Expression"]:
        """`lags(x, 1, 4)` stands for lag(x, 1) to lag(x, 4). Anything else stands for itself."""
        call = self.tree
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id == "lags"):
            return [self]
        ends = [text_of(end) for end in call.args[1:]]
        is_range = len(ends) == 2 and not call.keywords and all(re.fullmatch(r"-?\d{1,4}", end) for end in ends)
        if not is_range or int(ends[0]) > int(ends[1]):
            raise InputError(f"lags takes a column, its first lag and its last, as in lags(x, 1, 4); got {self.name}.")
        column = text_of(call.args[0])
        itself = column if isinstance(call.args[0], ast.Name | ast.Call) else f"I({column})"
        return [self.of_code(f"lag({column}, {k})" if k else itself) for k in range(int(ends[0]), int(ends[1]) + 1)]

    @property
    def mentioned(self) -> set[str]:
        """Every name in it that may be a column's."""
        names = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Name | ast.Attribute):
                names.add(column_name(node))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                names.add(node.value)  # as in Q("real gdp")
        return names


def column_name(node: ast.Name | ast.Attribute) -> str:
    """The column that a name stands for. As in R, it may have dots."""
    return node.id.strip("`") if isinstance(node, ast.Name) else ast.unparse(node)


def text_of(tree: ast.expr) -> str:
    return ast.unparse(_WithSigns().visit(copy.deepcopy(tree)))


def split_sides(formula: str) -> list[str]:
    """The text between the tildes that stand outside all brackets and quotes."""
    sides, depth = [""], 0
    for piece in _PIECE.findall(formula):
        if piece in ("(", "[", "{"):
            depth += 1
        elif piece in (")", "]", "}"):
            depth -= 1
        if piece == "~" and depth == 0:
            sides.append("")
        else:
            sides[-1] += piece
    return sides


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _parse(code: str) -> ast.expr:
    # Names that Python cannot read, such as `real gdp` or yield, pass through its parser under other names.
    hidden: dict[str, str] = {}
    pieces = []
    for piece in _PIECE.findall(code):
        if _is_odd_name(piece, code):
            alias = f"_hidden_{len(hidden)}_"
            hidden[alias] = piece if piece.startswith("`") else _quoted(piece)
            pieces.append(f" {alias} ")
        else:
            pieces.append(_AS_IN_R.get(piece, piece))
    try:
        tree = ast.parse("".join(pieces).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        advice = "Put a name with spaces or signs between backticks."
        if re.search(r"\d\s*:\s*-?\d", code):
            advice = "There are no ranges: write each term, as in lag(x, 1) + lag(x, 2)."
        raise InputError(f"{code.strip()!r} cannot be read as arithmetic. {advice}") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = hidden.get(node.id, node.id)
        elif isinstance(node, ast.Attribute):
            node.attr = hidden.get(node.attr, node.attr)
    if isinstance(tree, ast.Set) and len(tree.elts) == 1:  # {x + 1} is formulaic's other way to write I()
        return tree.elts[0]
    return tree


def _is_odd_name(piece: str, code: str) -> bool:
    if piece.startswith("`"):
        return len(piece) > 1
    if piece == "lambda":
        return not re.search(r"\blambda\s[\w\s,]+:", code)
    if keyword.iskeyword(piece):
        return piece not in _KEYWORDS_IN_USE
    if not re.fullmatch(r"\w+", piece):
        return False
    is_number = re.fullmatch(r"\d[\d_]*([eE]\d+)?", piece)
    return not is_number and (piece[0].isdigit() or not piece.isascii())


class _WithSigns(ast.NodeTransformer):
    """Spells and, or and not as &, | and ~ again."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        joined = self.visit(node.values[0])
        for operand in node.values[1:]:
            joined = ast.BinOp(joined, sign, self.visit(operand))
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))
