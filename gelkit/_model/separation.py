"""Moments of the form g_t = A_t0 + sum_k A_tk b_k(theta), read from their operations.

Matched moments have it, and so does a linear equation whose coefficients are functions of structural parameters. The
trace is cut at the values that depend on theta and are too small to hold a row each. What follows the cut must be a
polynomial in those values, and the b_k are its monomials. Any operation that is not known here means that it is not.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._model.affine import PRODUCTS, linear_operands
from gelkit._model.factoring import depending_on_theta, needed_for
from gelkit._model.row_wise import apply, shape_of

_MOST_TERMS = 256
_MOST_NUMBERS = 2**25  # in all the terms of one value

Monomial = tuple[int, ...]  # the places of its factors among the numbers at the cut, in order


class Separation(NamedTuple):
    jaxpr: core.Jaxpr  # of the moments
    cut: tuple[tuple[Any, int], ...]  # its variables there, each to the power 1 or -1
    monomials: tuple[Monomial, ...]

    @classmethod
    def of(cls, jaxpr: core.Jaxpr) -> "Separation | None":
        """For a program that returns (T, q) moments, or a residual and instruments."""
        expander = _Expander(jaxpr)
        forms = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]  # type: ignore[attr-defined]
        try:
            with jax.enable_x64(True):
                jax.eval_shape(expander.coefficients, *forms)
        except _NotPolynomial:
            return None
        return cls(jaxpr, tuple(expander.places), expander.monomials) if expander.monomials else None

    def coefficients(self, arrays: tuple[Array, ...]) -> Array:
        """(K, T, q) the A_tk."""
        return _Expander(self.jaxpr).coefficients(jnp.zeros(shape_of(self.jaxpr.invars[0])), *arrays)

    def functions(self, theta: Array, arrays: tuple[Array, ...]) -> Array:
        """(K,) the b_k."""
        values = jax.core.eval_jaxpr(needed_for(self.jaxpr, *(var for var, _ in self.cut)), (), theta, *arrays)
        numbers = [jnp.ravel(x if power == 1 else 1 / x) for x, (_, power) in zip(values, self.cut, strict=True)]
        factors = jnp.concatenate([*numbers, jnp.ones(1)])
        # The last factor fills out the shorter monomials.
        places = np.array(list(itertools.zip_longest(*self.monomials, fillvalue=len(factors) - 1)))
        return functools.reduce(operator.mul, (factors[row] for row in places))


class _NotPolynomial(Exception):
    pass


class _Polynomial(NamedTuple):
    monomials: tuple[Monomial, ...]
    coefficients: Array  # with a first axis for those

    def in_terms_of(self, monomials: tuple[Monomial, ...]) -> Array:
        """The coefficients of these, which include its own."""
        places = [self.monomials.index(one) if one in self.monomials else -1 for one in monomials]
        return jnp.concatenate([self.coefficients, jnp.zeros_like(self.coefficients[:1])])[np.array(places)]


class _Expander:
    """Runs a program, with polynomials in place of the values that follow the cut."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._jaxpr, self._moving = jaxpr, depending_on_theta(jaxpr)
        self._values: dict[int, Any] = {}
        self.places: dict[tuple[Any, int], int] = {}  # of each variable's first number, among those at the cut
        self.monomials: tuple[Monomial, ...] = ()

    def coefficients(self, *inputs: Array) -> Array:
        jaxpr = self._jaxpr
        self._values = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
        for equation in needed_for(jaxpr, *jaxpr.outvars).eqns:
            self._values.update(zip(map(id, equation.outvars), self._run(equation), strict=True))
        g, *instruments = map(self._polynomial, jaxpr.outvars)
        if instruments:
            g = _product(lambda e, z: (e.T * z.T).T, g, instruments[0])
        self.monomials = tuple(one for one in g.monomials if one)
        return g.in_terms_of(self.monomials or ((),))

    def _value(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self._values[id(atom)]

    def _polynomial(self, atom: Any, power: int = 1) -> _Polynomial:
        value, shape = self._value(atom), shape_of(atom)
        if isinstance(value, _Polynomial) and power == 1:
            return value
        if isinstance(value, _Polynomial) or atom.aval.dtype != np.float64:
            raise _NotPolynomial
        if id(atom) not in self._moving:
            return _Polynomial(((),), jnp.asarray(value)[None])
        size = _allowed(math.prod(shape), math.prod(shape))
        first = self.places.setdefault((atom, power), sum(math.prod(shape_of(var)) for var, _ in self.places))
        return _Polynomial(tuple((first + k,) for k in range(size)), jnp.eye(size).reshape(size, *shape))

    def _precedes_the_cut(self, equation: core.JaxprEqn) -> bool:
        if not any(id(atom) in self._moving for atom in equation.invars):
            return True
        rows = shape_of(self._jaxpr.outvars[0])[0]
        is_small = all(2 * math.prod(shape_of(var)) < rows for var in equation.outvars)
        return is_small and not any(isinstance(self._value(atom), _Polynomial) for atom in equation.invars)

    def _run(self, equation: core.JaxprEqn) -> Sequence[Any]:
        name, atoms = equation.primitive.name, equation.invars

        def run(*operands: Array) -> list[Array]:
            return apply(self._jaxpr, equation, operands)

        if self._precedes_the_cut(equation):
            return run(*map(self._value, atoms))
        if name in PRODUCTS:
            return [_product(lambda a, b: run(a, b)[0], *map(self._polynomial, atoms))]
        if name == "div" and id(atoms[1]) in self._moving:
            return [_product(operator.mul, self._polynomial(atoms[0]), self._polynomial(atoms[1], power=-1))]
        if (degree := 2 if name == "square" else equation.params["y"] if name == "integer_pow" else 0) > 0:
            return [functools.reduce(functools.partial(_product, operator.mul), [self._polynomial(atoms[0])] * degree)]
        return self._term_by_term(equation, run)

    def _term_by_term(self, equation: core.JaxprEqn, run: Callable[..., list[Array]]) -> list[_Polynomial]:
        atoms, linear = equation.invars, linear_operands(equation)
        if any(id(atom) in self._moving and k not in linear for k, atom in enumerate(atoms)):
            raise _NotPolynomial
        polynomials = {k: self._polynomial(atoms[k]) for k in linear}
        monomials = tuple(dict.fromkeys(one for each in polynomials.values() for one in each.monomials))
        _allowed(len(monomials), max(math.prod(shape_of(var)) for var in equation.outvars))
        operands = [
            polynomials[k].in_terms_of(monomials) if k in linear else self._value(atom) for k, atom in enumerate(atoms)
        ]
        results = jax.vmap(run, [0 if k in linear else None for k in range(len(atoms))])(*operands)
        return [_Polynomial(monomials, one) for one in results]


def _product(times: Callable[[Array, Array], Array], a: _Polynomial, b: _Polynomial) -> _Polynomial:
    pairs = [tuple(sorted(one + other)) for one in a.monomials for other in b.monomials]
    found = jax.vmap(jax.vmap(times, (None, 0)), (0, None))(a.coefficients, b.coefficients)
    found = found.reshape(_allowed(len(pairs), math.prod(found.shape[2:])), *found.shape[2:])
    monomials = tuple(dict.fromkeys(pairs))
    if len(monomials) < len(pairs):
        found = jax.ops.segment_sum(found, np.array([*map(monomials.index, pairs)]), len(monomials))
    return _Polynomial(monomials, found)


def _allowed(terms: int, size: int) -> int:
    if not 0 < terms <= _MOST_TERMS or terms * size > _MOST_NUMBERS:
        raise _NotPolynomial
    return terms
