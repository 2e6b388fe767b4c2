"""Sums of products over rows."""

import functools
import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._compile import is_tuned

# Factors whose last axis is the row: any number of vectors, and up to two arrays, whose other axes the sum keeps.
Term = tuple[Array, ...]

_ACCUMULATORS = 64  # more would cost longer to compile than they save


def gram(a: Array, b: Array) -> Array:
    """(j, T) and (k, T) give (j, k)."""
    if not is_traced(a, b) or len(a) * len(b) > 150:
        return a @ b.T
    return (a[:, None] * b).sum(-1)


def as_product(term: Term) -> tuple[Array, Array, tuple[int, ...]]:
    """Two matrices whose `gram` is the term's sum, and the shape of that sum."""
    arrays, vectors = [x for x in term if x.ndim > 1], [x for x in term if x.ndim == 1]
    rows, shape = term[0].shape[-1], sum((x.shape[:-1] for x in arrays), ())
    if len(arrays) < 2:
        arrays.append(functools.reduce(operator.mul, vectors) if vectors else np.ones(rows))
        vectors = []
    left, right = arrays if len(arrays) == 2 else (arrays[0], np.ones(rows))
    return functools.reduce(operator.mul, vectors, left.reshape(-1, rows)), right.reshape(-1, rows), shape


def row_sums(*terms: Term) -> list[Array]:
    """One sum for each term. Small ones share one pass, since XLA would compute the factors again for each entry."""
    factors = list({id(x): x for term in terms for x in term}.values())
    if not (is_tuned() and is_traced(factors)):
        return [_plainly(term) for term in terms]
    number = {id(x): i for i, x in enumerate(factors)}
    recipe = tuple(tuple(number[id(x)] for x in term) for term in terms)
    if len(_plan(recipe, tuple(x.shape for x in factors))[0]) > _ACCUMULATORS:
        return [_plainly(term) for term in terms] if len(terms) == 1 else [row_sums(term)[0] for term in terms]
    return _in_one_pass(recipe, factors)


def _plainly(term: Term) -> Array:
    left, right, shape = as_product(term)
    return gram(left, right).reshape(shape)


@functools.cache
def _plan(recipe: tuple, shapes: tuple) -> tuple[list[tuple], list[np.ndarray]]:
    """The different products, as pairs of a factor and its row, and where each term's entries are among them."""
    products: dict[tuple, int] = {}
    places = []
    for term in recipe:
        choices = [[(i, row) for row in range(math.prod(shapes[i][:-1]))] for i in term]
        found = [products.setdefault(tuple(sorted(one)), len(products)) for one in itertools.product(*choices)]
        places.append(np.reshape(found, sum((shapes[i][:-1] for i in term), ())))
    return list(products), places


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _in_one_pass(recipe: tuple, factors: list[Array]) -> list[Array]:
    products, places = _plan(recipe, tuple(x.shape for x in factors))
    rows = [[x] if x.ndim == 1 else jnp.unstack(x.reshape(-1, x.shape[-1])) for x in factors]

    @functools.cache
    def multiply(product: tuple) -> Array:
        last = rows[product[-1][0]][product[-1][1]]
        return jax.lax.mul(multiply(product[:-1]), last) if product[1:] else last

    def add(xs: Any, ys: Any) -> list[Array]:
        return [*map(jax.lax.add, xs, ys)]

    sums = jax.lax.reduce([*map(multiply, products)], [np.float64(0)] * len(products), add, [0])
    return [jnp.stack([sums[i] for i in place.flat]).reshape(place.shape) for place in places]


@_in_one_pass.defjvp
def _slopes(recipe: tuple, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    return jax.jvp(lambda factors: [_plainly(tuple(factors[i] for i in term)) for term in recipe], primals, tangents)
