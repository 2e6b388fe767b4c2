"""Whether each row of a program's results depends on theta through a few rows alone, read from its operations.

A window of such a program can be computed without the other rows. What does not depend on theta may look anywhere.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

from gelkit._arrays import Array
from gelkit._model import affine
from gelkit._model.factoring import depending_on_theta, needed_for
from gelkit._model.row_wise import WHOLE, Reads, on_fewer_rows, reads, shape_of

_MOST_STEPS = 2000  # each different lag of a result repeats the operations behind it


class _Piece(NamedTuple):
    """A variable, as the results' rows read it."""

    var: Any
    reads: Reads

    @property
    def key(self) -> tuple:
        return id(self.var), self.reads


class _Step(NamedTuple):
    result: _Piece
    equation: core.JaxprEqn
    operands: list[_Piece]


class Locality(NamedTuple):
    """The operations that follow the rows, in order, and the pieces that they start from."""

    jaxpr: core.Jaxpr
    sources: list[_Piece]
    steps: list[_Step]

    @classmethod
    def of(cls, jaxpr: core.Jaxpr, stop_at: Any = None) -> "Locality | None":
        """None if theta may pass from one row to distant ones. The variable `stop_at` counts as a source."""
        moving = depending_on_theta(jaxpr)
        wanted: dict[int, dict[tuple, _Piece]] = {}

        def want(piece: _Piece) -> _Piece:
            wanted.setdefault(id(piece.var), {})[piece.key] = piece
            return piece

        for piece in _results(jaxpr):
            want(piece)
        steps: list[_Step] = []
        for equation in reversed(jaxpr.eqns):
            for var in (var for var in equation.outvars if id(var) in moving and var is not stop_at):
                pieces = wanted.get(id(var), {})
                for piece in [piece for piece in pieces.values() if piece.reads != WHOLE]:
                    axis, lead = piece.reads
                    found = reads(equation, axis or 0)
                    if found is None or len(steps) > _MOST_STEPS:
                        return None
                    moved = [one if one == WHOLE else Reads(one.axis, one.lead + lead) for one in found]
                    operands = [want(_Piece(*pair)) for pair in zip(equation.invars, moved, strict=True)]
                    steps.append(_Step(pieces.pop(piece.key), equation, operands))
        return cls(jaxpr, [piece for pieces in wanted.values() for piece in pieces.values()], steps[::-1])

    @property
    def saves_work(self) -> bool:
        """Not if the rows share something, such as a mean, that needs all of them at each theta."""
        moving, rows = depending_on_theta(self.jaxpr), max(shape_of(self.jaxpr.outvars[0]))
        shared = (needed_for(self.jaxpr, piece.var) for piece in self.sources if id(piece.var) in moving)
        made = (var for program in shared for equation in program.eqns for var in equation.outvars)
        return not any(id(var) in moving and math.prod(shape_of(var)) >= rows for var in made)

    def __call__(self, inputs: Sequence[Array], first: Array, count: int) -> list[Array]:
        """The results' rows from `first`, which may be traced."""
        whole = jax.core.eval_jaxpr(needed_for(self.jaxpr, *(piece.var for piece in self.sources)), (), *inputs)
        values = {}
        for piece, array in zip(self.sources, whole, strict=True):
            axis, lead = piece.reads
            values[piece.key] = (
                array if axis is None else jax.lax.dynamic_slice_in_dim(array, first + lead, count, axis)
            )
        for result, equation, operands in self.steps:
            given = [values[piece.key] for piece in operands]
            found = on_fewer_rows(self.jaxpr, equation, given, result.reads.axis or 0, count)
            values[result.key] = found[equation.outvars.index(result.var)]
        return [values[piece.key] for piece in _results(self.jaxpr)]


def _results(jaxpr: core.Jaxpr) -> list[_Piece]:
    """There are more rows than moments, so the rows are a result's longest axis."""
    return [_Piece(var, Reads(int(np.argmax(shape_of(var))))) for var in jaxpr.outvars]


def single_index(jaxpr: core.Jaxpr) -> Any:
    """The variable u_t = x_t' theta + c_t through which alone row t of the one result depends on theta; or None."""
    degrees, moving = affine.of_variables(jaxpr), depending_on_theta(jaxpr)
    rows = math.prod(shape_of(jaxpr.outvars[0]))
    for var in (var for equation in reversed(jaxpr.eqns) for var in equation.outvars if len(equation.outvars) == 1):
        is_column = math.prod(shape_of(var)) == rows == max(shape_of(var), default=0) and var.aval.dtype == "float64"  # type: ignore[attr-defined]
        if is_column and degrees[id(var)] == affine.AFFINE and (found := Locality.of(jaxpr, stop_at=var)):
            own_row = Reads(int(np.argmax(shape_of(var))))
            if [piece.key for piece in found.sources if id(piece.var) in moving] == [(id(var), own_row)]:
                return var
    return None
