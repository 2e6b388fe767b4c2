"""The value of an expression in every row of a frame. No row is left out here."""

import ast
import functools
import operator
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, suggestion
from gelkit._model.formula import columns, functions, hints, values
from gelkit._model.formula.expressions import Expression, column_name, text_of
from gelkit._model.formula.values import Categories

_LOOKS_AT_OTHER_ROWS = {"lag", "diff", "shift", "pct_change", "rolling", "ewm"}
_RUNS_DOWN_THE_ROWS = _LOOKS_AT_OTHER_ROWS | {"cumsum", "cumprod", "expanding", "ffill", "bfill", "interpolate", "roll"}
_ACCESSORS = {"str", "dt", "cat"}
_CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}


class Evaluation:
    """Walks expressions over one frame.

    Attributes:
        state: What each transform such as center() has learnt, by its text. Those already in it learn nothing new.
        used: The columns that were read.
        lagged: Whether some row's value came from another row.
    """

    def __init__(self, frame: pd.DataFrame, state: dict[str, dict[str, Any]], before: functions.Before = None) -> None:
        self.frame, self.state, self._before = frame, state, before
        self.used: list[str] = []
        self.lagged = False
        self._known: dict[ast.expr, Any] = {}
        self._as_stored: set[ast.expr] = set()  # the names whose columns keep their own type

    def response(self, expression: Expression) -> pd.Series:
        value = self._whole(expression)
        if not isinstance(value, pd.Series) or not values.is_numeric(value):
            raise InputError(
                f"A formula needs one numeric term on its left, but {expression.text} is text, categories or several "
                "columns. For a dummy, compare it with one level, as in g == 'a'."
            )
        return values.floats(value)

    def factor(self, expression: Expression) -> Any:
        """Floats, a Basis or Categories."""
        value = self._whole(expression)
        if not isinstance(value, pd.Series):
            return value
        if values.is_logical(value) and _is_a_lag(expression.tree):
            return Categories.of(value)  # its parameter is named "lag(x > 0, 1)[T.True]"
        if values.is_numeric(value):
            return values.floats(value)
        if value.dtype.kind in "mM":
            raise InputError(f"{expression.text} gives dates. For a trend, add a column of numbers.")
        if not isinstance(value.dtype, pd.CategoricalDtype) and columns.looks_numeric(value):
            raise InputError(
                f"{expression.text} gives numbers as text. End it with .astype(float), or put it in C() for categories."
            )
        return Categories.of(value)

    def is_dummy(self, expression: Expression) -> bool:
        """Whether a factor, once evaluated, is a logical that became one column of 0 and 1."""
        if values.is_logical(self._known[expression.tree]):
            return not _is_a_lag(expression.tree)
        # A column of truth values is read as numbers, so its stored type must tell.
        name = _column_within(expression.tree)
        if name not in self.used or not values.is_numeric(self._known[expression.tree]):
            return False
        return pd.api.types.infer_dtype(self.frame[name].dropna()) == "boolean"

    def _whole(self, expression: Expression) -> Any:
        try:
            with np.errstate(all="ignore"):  # what is undefined becomes missing, and is reported with its row
                value = self._operand(expression.tree)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, NameError) as error:
            reason = str(error).split("\n")[0].rstrip(".")
            raise InputError(f"{expression.text} cannot be evaluated: {reason}.") from error
        if not values.has_rows(value):
            raise InputError(f"{expression.text} does not give one value for each row.")
        return value

    def _operand(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, np.ndarray) and value.shape[:1] == (len(self.frame),):
            return pd.Series(value) if value.ndim == 1 else pd.DataFrame(value.astype(float))
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(pd.RangeIndex(len(self.frame))):
            raise ValueError(f"{text_of(node)} drops or reorders rows. For the row before, write lag(x, 1)")
        return value

    def _value(self, node: ast.expr) -> Any:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name():
                return self._column(column_name(node), node in self._as_stored)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Call():
                return self._call(node)
            case ast.BinOp(left, sign, right):
                return values.arithmetic(sign, self._operand(left), self._operand(right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~values.truth(self._operand(operand))
            case ast.UnaryOp(sign, operand):
                return values.arithmetic(ast.Mult(), -1 if isinstance(sign, ast.USub) else 1, self._operand(operand))
            case ast.BoolOp(sign, operands):
                return self._logic(operator.and_ if isinstance(sign, ast.And) else operator.or_, operands)
            case ast.Compare():
                return self._comparison(node)
            case ast.List(items):
                return [self._value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self._value(item) for item in items)
            case ast.Dict(keys, items):
                return {self._value(key): self._value(item) for key, item in zip(keys, items, strict=True) if key}
            case ast.Slice(lower, upper, step):
                return slice(*(part and self._value(part) for part in (lower, upper, step)))
            case ast.Subscript(owner, key):
                return self._value(owner)[self._value(key)]
            case ast.Lambda():
                code = compile(ast.Expression(node), "<formula>", "eval")
                return eval(code, {**functions.MODULES, "log": np.log, "exp": np.exp, "sqrt": np.sqrt})
        raise ValueError(f"{text_of(node)} is not arithmetic or a function of columns. Add it to the frame as a column")

    def _column(self, name: str, as_stored: bool = False) -> Any:
        if name in _CONSTANTS and name not in self.frame.columns:
            return _CONSTANTS[name]
        column = (columns.as_stored if as_stored else columns.as_variable)(self.frame, name)
        if name not in self.used:
            self.used.append(name)
        return column

    def _attribute(self, node: ast.Attribute) -> Any:
        if column_name(node) in self.frame.columns:
            return self._column(column_name(node), node in self._as_stored)
        is_own = text_of(node.value) in self.frame.columns and hasattr(pd.Series, node.attr)
        if not is_own and hints.for_operator(column_name(node), self.frame.columns):
            raise columns.no_such_column(column_name(node), self.frame.columns)
        if node.attr.startswith("_"):
            raise ValueError(f"{node.attr} is private")
        module = functions.MODULES.get(node.value.id) if isinstance(node.value, ast.Name) else None
        if module is not None and (hasattr(module, node.attr) or text_of(node.value) not in self.frame.columns):
            return getattr(module, node.attr)
        if node.attr in _ACCESSORS:
            self._as_stored.add(node.value)
        result = getattr(values.labels_of(self._value(node.value)), node.attr)
        owner = self._owner(node)
        return result if owner is None else functions.with_missing(result, [owner], values.missing(owner))

    def _owner(self, node: ast.expr) -> Any:
        """The last column in a chain such as x.str.contains, once it is evaluated."""
        while isinstance(node, ast.Attribute | ast.Call):
            node = node.value if isinstance(node, ast.Attribute) else node.func
            if values.has_rows(self._known.get(node)):
                return values.labels_of(self._known[node])
        return None

    def _call(self, node: ast.Call) -> Any:
        name = _called(node)
        is_method = isinstance(node.func, ast.Attribute)
        if hint := hints.for_function(text_of(node.func)):
            raise InputError(f"There is no function {text_of(node.func)!r}, in {text_of(node)}.{hint}")
        if not is_method:
            hints.check_arguments(name, len(node.args) + len(node.keywords))
        if not is_method and name not in functions.FUNCTIONS:
            advice = f" Did you mean 'np.{name}'?" if name in dir(np) else suggestion(name, functions.FUNCTIONS)
            raise InputError(f"There is no function {name!r}, in {text_of(node)}.{advice}")
        if name == "C" and node.args:
            self._as_stored.update(_leading(node.args[0]))
        args = [self._argument(arg, is_data=i == 0 and not is_method) for i, arg in enumerate(node.args)]
        options = {str(option.arg): self._argument(option.value, is_data=False) for option in node.keywords}
        if name in _LOOKS_AT_OTHER_ROWS and not _calls_any(node.func, {"groupby"}):
            self.lagged = True
        if self._before is not None and is_method and name in _RUNS_DOWN_THE_ROWS:
            raise InputError(
                f"{text_of(node)} would run across units and gaps. Use lag() and diff(), or add it to the frame."
            )
        if isinstance(node.func, ast.Attribute):
            method, owner = self._value(node.func), self._owner(node.func)
            if owner is not None and values.has_rows(self._known.get(node.func.value)):
                return functions.call_method(owner, name, args, options)
            return functions.call(method, name, args, options, owner)

        function = functions.FUNCTIONS[name]
        if name == "Q":
            return self._column(*args)
        if name in ("lag", "diff"):
            return function(*args, **options, _before=self._before)
        if name in functions.OWN:
            return function(*args, **options)
        if functions.is_stateful(function):
            return functions.call_stateful(function, args, options, self.state.setdefault(text_of(node), {}))
        return functions.call(function, name, args, options)

    def _argument(self, node: ast.expr, is_data: bool) -> Any:
        """Past the data, an argument may be a function's name, as in C(g, Sum) or x.astype(int)."""
        name = node.id if isinstance(node, ast.Name) else ""
        if not is_data and name in functions.FUNCTIONS and name not in self.frame.columns:
            return functions.FUNCTIONS[name]
        return self._operand(node) if is_data else self._value(node)

    def _logic(self, join: Any, nodes: list[ast.expr]) -> Any:
        operands = [values.truth(self._operand(node)) for node in nodes]
        result = functools.reduce(join, operands)
        if any(_calls_any(node, functions.ASKS) for node in nodes):
            return result  # x.notna() & (x > 0) is false where x is missing, as it was meant to be
        return values.masked(result, values.missing_in(operands))

    def _comparison(self, node: ast.Compare) -> Any:
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            self._as_stored.update(sides)  # as in date >= "1980-01-01"
        operands = [self._operand(side) for side in sides]
        results = list(map(values.compare, node.ops, operands, operands[1:]))
        return values.masked(functools.reduce(operator.and_, results), values.missing_in(results))


def _called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, if it is a call."""
    if not isinstance(node, ast.Call):
        return ""
    return node.func.attr if isinstance(node.func, ast.Attribute) else text_of(node.func)


def _is_a_lag(node: ast.expr) -> bool:
    if isinstance(node, ast.Call) and _called(node) == "I" and node.args:
        return _is_a_lag(node.args[0])
    return _called(node) in ("lag", "shift")


def _column_within(node: ast.expr) -> str:
    """The name of the column whose values a node gives unchanged, though perhaps lagged; empty if there is none."""
    match node:
        case ast.Name() | ast.Attribute():
            return column_name(node)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
        case ast.Call(ast.Name("I" | "lag"), [inner, *_]) | ast.Call(ast.Attribute(inner, "shift")):
            return _column_within(inner)
    return ""


def _calls_any(node: ast.expr, names: set[str]) -> bool:
    return any(_called(part) in names for part in ast.walk(node))


def _leading(node: ast.expr) -> list[ast.expr]:
    """The node, and those with which its text begins: the column k in `k % 4`."""
    match node:
        case ast.BinOp(left=first) | ast.Attribute(value=first) | ast.Call(func=first):
            return [node, *_leading(first)]
    return [node]
