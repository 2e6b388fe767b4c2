"""A logical is one column of 0 and 1. This finds the terms in which R would give it a column for each level."""

import ast

from gelkit._model.formula.expressions import Expression, text_of
from gelkit._model.formula.terms import CONSTANT, Equation, Term


def cautions(equation: Equation, logical: set[str], categorical: set[str]) -> tuple[str, ...]:
    """A note for each such term. The sets hold the names of the factors of each kind."""
    found = [
        _caution(factor, term)
        for terms in (equation.regressors, equation.instruments or [])
        for factor, term in _with_every_level(terms, logical | categorical)
        if factor.name in logical
    ]
    return tuple(dict.fromkeys(found))


def _with_every_level(terms: list[Term], levelled: set[str]) -> list[tuple[Expression, Term]]:
    """R drops a factor's first level only where an earlier term holds the rest of the factor's own term."""
    ordered = sorted(terms, key=len)
    has_constant = CONSTANT in terms
    found = []
    for position, term in enumerate(ordered):
        for factor in (factor for factor in term if factor.name in levelled):
            rest = set(term) - {factor}
            is_covered = any(rest <= set(other) for other in ordered[:position]) if rest else has_constant
            if not is_covered:
                found.append((factor, term))
            has_constant = has_constant or not rest  # the levels of a first factor add up to one
    return found


def _caution(factor: Expression, term: Term) -> str:
    place = f" in {':'.join(part.text for part in term)}" if len(term) > 1 else ""
    whole = product = factor.text
    match factor.tree:
        case ast.Call(ast.Name("I"), [inner]):
            whole = text_of(inner)
            product = whole if isinstance(inner, ast.Name | ast.Call) else f"({whole})"
    return (
        f"{factor.text} is logical, and enters{place} as one column of 0 and 1, where R would give a column to each of "
        f"false and true. Write C({whole}) for R's meaning, or I(1*{product}) to confirm the one column."
    )
