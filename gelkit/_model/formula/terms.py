"""From a formula's text to its response, regressors and instruments. No data is needed yet.

On the right side, signs combine terms and do no arithmetic. Wherever that would lose something that was typed, the
formula is refused.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Token

from gelkit._errors import InputError
from gelkit._model.formula.expressions import Expression, split_sides

Term = tuple[Expression, ...]  # a product of factors
CONSTANT: Term = ()

_IV = '"y ~ x + [w ~ z1 + z2]"'
_ARITHMETIC = "For arithmetic, use I(), as in I(x ** 2), I(x / z), I(2 * x) or I(x - z)."


@dataclasses.dataclass(frozen=True)
class Equation:
    response: Expression
    regressors: list[Term]
    instruments: list[Term] | None  # with the exogenous regressors
    nested: list[tuple[Term, Term]]  # the factors on the two sides of each "/"
    repeated: list[Term]  # typed more than once

    @property
    def factors(self) -> Term:
        """The distinct factors of the right side."""
        return _factors([*self.regressors, *(self.instruments or [])])

    @property
    def mentioned(self) -> set[str]:
        return self.response.mentioned.union(*(factor.mentioned for factor in self.factors))

    def __str__(self) -> str:
        shown = [] if CONSTANT in self.regressors else ["0"]
        if self.instruments is None:
            shown.append(_show(self.regressors))
        else:
            endogenous = _without(self.regressors, self.instruments)
            excluded = _without(self.instruments, self.regressors)
            shown.append(_show(_without(self.regressors, endogenous)))
            shown.append(f"[{_show(endogenous)} ~ {_show(excluded)}]")
        return f"{self.response.text} ~ {' + '.join(filter(None, shown))}"


def parse(text: Any) -> Equation:
    sides = split_sides(text) if isinstance(text, str) else []
    if len(sides) != 2:
        raise InputError(f'A formula looks like "y ~ x + lag(y, 1)", or {_IV} for IV; got {text!r}.')
    left, right = sides
    if not left.strip():
        raise InputError(f"The formula {text!r} has nothing on its left side.")
    response, tree = Expression.of_code(left), _tree(right, text)
    spellings: dict[str, Expression] = {}
    expansion = _Expansion(text, spellings, side=0)
    regressors = expansion.whole(tree)
    first_stage = _Expansion(text, spellings, side=1)
    instruments = first_stage.whole(tree)
    # A term to remove may be a regressor only, or an instrument only, as in "x * [w ~ z] - x:w".
    removed = expansion.removed + first_stage.removed if expansion.brackets else []
    if absent := _without(expansion.absent + first_stage.absent, removed):
        raise expansion.refusal(f'"-" removes a term, and {_show(absent[:1])} is not among those before it')
    if not regressors:
        raise InputError(f"The formula {text!r} needs at least one term on its right.")
    if not expansion.brackets:
        return Equation(response, regressors, None, expansion.nested, expansion.repeated)

    if both := _among(expansion.endogenous, instruments):
        raise InputError(f"{_show(both[:1])} is both endogenous and exogenous in {text!r}. Keep it in one place.")
    if not _without(regressors, instruments) or not _without(instruments, regressors):
        raise InputError(f"The bracket in {text!r} needs a regressor, and at least one instrument that is not one.")
    return Equation(response, regressors, instruments, expansion.nested + first_stage.nested, expansion.repeated)


def _tree(right: str, text: str) -> Any:
    try:
        tree = tokens_to_ast(tokenize(right), DefaultOperatorResolver(feature_flags={"all"}))
    except FormulaicError as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise InputError(
            f"The formula {text!r} cannot be read. {reason}. {_ARITHMETIC} "
            "Put a name with spaces or signs between backticks."
        ) from error
    if tree is None:
        raise InputError(f'The formula {text!r} needs at least one term on its right. The constant alone is "1".')
    return tree


class _Expansion:
    """Multiplies out a right side. Its bracket stands for the bracket's left (side 0) or right (side 1)."""

    def __init__(self, text: str, spellings: dict[str, Expression], side: int) -> None:
        self.text, self.side = text, side
        self._spellings = spellings  # a factor keeps the name under which it first came
        self.endogenous: list[Term] = []  # the bracket's terms, and their products with others
        self.nested: list[tuple[Term, Term]] = []
        self.repeated: list[Term] = []
        self.removed: list[Term] = []
        self.absent: list[Term] = []  # those that were not there to remove
        self.brackets = 0
        self._typed: list[Term] = []
        self._constant_in_group: bool | None = None  # whether an inner sum asked for the constant, or for none

    def whole(self, tree: Any) -> list[Term]:
        terms = self._sum(tree, [CONSTANT])
        if self._constant_in_group not in (None, CONSTANT in terms):
            raise self.refusal(
                "the constant is set inside brackets, and otherwise outside",
                'Write "0 +" once, at the start of the right side. For arithmetic, use I(), as in I(x - 1).',
            )
        return terms

    def _sum(self, node: Any, start: list[Term], constants: bool = True) -> list[Term]:
        """The terms after adding this node to `start`. In a product there are no `constants`: 0 and 1 are numbers."""
        sign, addend, terms = "+", node, start
        if _symbol(node) in ("+", "-"):
            sign, addend = _symbol(node), node.args[-1]
            if len(node.args) == 2:
                terms = self._sum(node.args[0], start, constants)
        if constants and _number(addend) in ("0", "1"):
            wanted = (_number(addend) == "1") == (sign == "+")
            if not start:
                self._constant_in_group = wanted
            return _distinct([*terms, CONSTANT]) if wanted else _without(terms, [CONSTANT])
        others = self._terms(addend, constants and sign == "+")
        if sign == "-":
            self.removed += _among(others, terms)
            self.absent += _without(others, terms)
            return _without(terms, others)
        if constants and isinstance(addend, Token):
            self.repeated += _among(_among(others, terms), self._typed)
            self._typed += others
        return _distinct([*terms, *others])

    def _terms(self, node: Any, constants: bool = False) -> list[Term]:
        if isinstance(node, Token):
            return [(self._spellings.setdefault(one.text, one),) for one in self._factor(node).each_lag()]
        symbol = _symbol(node)
        if symbol in ("+", "-"):
            return self._sum(node, [], constants)
        if symbol == "~" and len(node.args) == 2:
            return self._bracket(node, constants)
        if symbol in ("**", "^"):
            return self._power(*node.args)
        if symbol not in (":", "*", "/", "in"):
            raise self.refusal(f'there are parts split by "{symbol}"', f"Write instruments as in {_IV}.")
        left, right = (self._terms(operand) for operand in node.args)
        if symbol == "/":
            self.nested.append((_factors(left), _factors(right)))
            return _distinct([*left, *self._interact([_factors(left)], right)])
        if symbol == "in":
            return self._interact([_factors(right)], left)
        products = self._interact(left, right)
        return products if symbol == ":" else _distinct([*left, *right, *products])

    def _factor(self, token: Any) -> Expression:
        if token.kind is Token.Kind.NAME:
            return Expression.of_column(token.token)
        if token.token == ".":
            raise self.refusal('"." does not stand for the other columns', "Name each of them.")
        if token.kind is Token.Kind.VALUE:
            raise self.refusal(f"{token.token} is not a term")
        if token.token.startswith("offset("):
            raise self.refusal("offset() is not known", 'Subtract it on the left, as in "y - z ~ x" or I(y - z).')
        return Expression.of_code(token.token)

    def _bracket(self, node: Any, constants: bool) -> list[Term]:
        self.brackets += 1
        if self.brackets > 1:
            raise self.refusal("there is more than one bracket", 'One holds them all: "[v + w ~ z1 + z2]".')
        terms = self._sum(node.args[self.side], [], constants)
        self.endogenous = list(terms)
        return terms

    def _power(self, base: Any, exponent: Any) -> list[Term]:
        """Interactions up to an order, as in (a + b + c)^2."""
        terms, order = self._terms(base), _number(exponent)
        if not order.isdigit() or int(order) == 0:
            raise self.refusal("a power means interactions up to that order, a whole number")
        expanded = terms
        for _ in range(min(int(order), len(terms)) - 1):
            expanded = self._products(expanded, terms)
        if int(order) > 1 and len(expanded) == len(terms):
            raise self.refusal(f"a power means interactions, so the power of {_show(terms)} would vanish")
        return expanded

    def _interact(self, left: list[Term], right: list[Term]) -> list[Term]:
        shared = [factor for factor in _factors(left) if factor in _factors(right)]
        if shared and min(len(left), len(right)) == 1:  # (a + b):(a + c) is meant as interactions
            raise self.refusal(f"{shared[0].text} is interacted with itself, so its square would vanish")
        return self._products(left, right)

    def _products(self, left: list[Term], right: list[Term]) -> list[Term]:
        pairs = [[one, other] for one in left for other in right]
        if self.endogenous:
            self.endogenous += [_factors(pair) for pair in pairs if _among(pair, self.endogenous)]
        return _distinct(_factors(pair) for pair in pairs)

    def refusal(self, problem: str, remedy: str = _ARITHMETIC) -> InputError:
        return InputError(f"In the formula {self.text!r}, {problem}. {remedy}")


def _symbol(node: Any) -> str:
    return "" if isinstance(node, Token) else node.operator.symbol


def _number(node: Any) -> str:
    return node.token if isinstance(node, Token) and node.kind is Token.Kind.VALUE else ""


def _factors(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term where it first comes. a:b and b:a are one term."""
    first: dict[frozenset[Expression], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _among(terms: list[Term], others: list[Term]) -> list[Term]:
    known = set(map(frozenset, others))
    return [term for term in terms if frozenset(term) in known]


def _without(terms: list[Term], others: list[Term]) -> list[Term]:
    known = set(map(frozenset, others))
    return [term for term in terms if frozenset(term) not in known]


def _show(terms: list[Term]) -> str:
    return " + ".join(":".join(factor.text for factor in term) or "1" for term in terms)
