"""What an estimator is given and what it returns, for a batch of S problems.

A problem has R groups of rows, each with its own theta (p,), drawn from one vector x of P unknowns. There is one group,
and x is theta, except where two sides of a split share parameters.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Members, is_traced, join, namespace, take
from gelkit._model.moments import Moments
from gelkit._solvers import newton
from gelkit._solvers.criterion import Criterion, Evaluate, Minimum, Rules, Squares
from gelkit._solvers.first_order import descend
from gelkit._solvers.linalg import dependent_rows, diagonal, product
from gelkit._sums.sample import static

JUMP = 0.5  # squared standard errors from a neighbour's estimate


@dataclasses.dataclass(frozen=True)
class Layout:
    """For each group, where its parameters stand among the unknowns. Groups may share entries."""

    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def single(cls, p: int) -> "Layout":
        return cls((tuple(range(p)),))

    @classmethod
    def sharing(cls, p: int, changing: tuple[int, ...], groups: int) -> "Layout":
        """Each group has its own values of the changing parameters. The others are common."""
        r = len(changing)
        later = (
            tuple(p + i * r + changing.index(k) if k in changing else k for k in range(p)) for i in range(groups - 1)
        )
        return cls((tuple(range(p)), *later))

    @functools.cached_property
    def places(self) -> np.ndarray:
        return np.array(self.groups)

    @functools.cached_property
    def selection(self) -> np.ndarray:
        """(R, p, P) ones where a group's parameter is an unknown."""
        return np.eye(self.places.max() + 1)[self.places]

    def thetas(self, x: Array) -> Array:
        """(..., R, p) from the unknowns (..., P)."""
        return x[..., None, :] if len(self.groups) == 1 else x[..., self.places]

    def collect(self, theta: Array) -> Array:
        """The unknowns (..., P) for which every group has this theta."""
        return theta if len(self.groups) == 1 else theta[..., self.selection.sum(axis=0).argmax(axis=0)]

    def add_vectors(self, vectors: Array) -> Array:
        """(S, P) from each group's (S, R, p)."""
        if len(self.groups) == 1:
            return vectors[:, 0]
        return vectors.reshape(len(vectors), -1) @ self.selection.reshape(self.places.size, -1)

    def add_matrices(self, matrices: Array) -> Array:
        return matrices[:, 0] if len(self.groups) == 1 else (self.selection.mT @ matrices @ self.selection).sum(axis=1)

    def side_by_side(self, jacobians: Array) -> Array:
        """(S, P, R m) from each group's (S, R, p, m)."""
        if len(self.groups) == 1:
            return jacobians[:, 0]
        return join([selection.T @ jacobians[:, r] for r, selection in enumerate(self.selection)], axis=-1)

    def add(self, parts: Criterion) -> Criterion:
        """The sum of the groups' criteria, whose arrays have (S, R) as their leading axes."""
        if len(self.groups) == 1:
            return take(parts, np.s_[:, 0])
        count, squares = len(parts.value), parts.squares
        total = Criterion(
            value=parts.value.sum(axis=1),
            gradient=self.add_vectors(parts.gradient),
            hessian=self.add_matrices(parts.hessian),
            gauss_newton=self.add_matrices(parts.gauss_newton),
            information=self.add_matrices(parts.information),
            longest_step=(parts.longest_step**2).sum(axis=1) ** 0.5,
            status=parts.status.max(axis=1),
        )
        if squares is not None:
            jacobian, second = self.side_by_side(squares.jacobian), self.add_matrices(squares.second)
            squares = Squares(jacobian, squares.residual.reshape(count, -1), second, squares.needed.any(axis=1))
        if parts.multiplier is None or parts.multiplier_slope is None or parts.inner_gain is None:
            return total._replace(squares=squares)
        return total._replace(
            multiplier=parts.multiplier.reshape(count, -1),
            multiplier_slope=self.side_by_side(parts.multiplier_slope.mT).mT,
            inner_gain=parts.inner_gain.sum(axis=1),
        )


class Start(NamedTuple):
    x: Array  # (S, P) for the last descent, if it is warm
    first: Array  # (S, P) for the first GMM step
    lam: Array  # (S, R, q)
    warm: Array  # (S,) whether these come from a neighbouring problem; a cold fit takes all its steps from `first`
    patience: Array | None = None  # (S,) the most Newton steps for each descent, if the start is only worth a try


class Solution(NamedTuple):
    x: Array  # (S, P)
    first: Array  # (S, P) where a neighbouring problem's first descent should begin
    lam: Array  # (S, R, q)
    weight_root: Array  # (S, R, q, q) L, where L'L is the weight of GMM's last step; None for other estimators
    rank: Array  # the criterion of the descent that chose among minima; lower is better
    status: Array
    iterations: Array
    doubtful: Array  # whether a cold start may end elsewhere
    overruled: Array  # whether it did, at a higher minimum

    @classmethod
    def begun(cls, x: Array, lam: Array, weight_root: Array | None = None) -> "Solution":
        """At a start, before any step."""
        xp = namespace(x)
        none, no = xp.zeros(len(x), int), xp.zeros(len(x), bool)
        return cls(x, x, lam, weight_root, rank=0.0 * none, status=none, iterations=none, doubtful=no, overruled=no)

    @classmethod
    def at(cls, found: Minimum, lam: Array, weight_root: Array | None = None) -> "Solution":
        doubtful = (found.travelled > JUMP) | (found.iterations > 6) | (found.flatness > newton.FLAT)
        outcome = found.value, found.status, found.iterations
        return cls(found.x, found.x, lam, weight_root, *outcome, doubtful, namespace(doubtful).zeros_like(doubtful))

    @property
    def weight(self) -> Array:
        assert self.weight_root is not None
        return self.weight_root.mT @ self.weight_root


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problems:
    moments: Moments = static()
    sums: Any  # `Sums`, which know the sets of rows
    span: Array  # 2K + 1
    layout: Layout = static()
    lower: Array  # (S, P); an unknown whose bounds meet is not estimated
    upper: Array
    bounded: bool = static()  # whether any of those may be finite
    first_weight: str = static()
    given_weight: Array | None  # (q, q)
    optimizer: Any = static()
    allows_noiseless: bool = static()
    units: int = static()  # of a panel, if they are GEL's observations
    redundant: Array | None = None  # (S, R, q) moments that repeat others on a group's rows; see `with_redundancy`
    patience: Array | None = None  # (S,); see `Start`
    ceiling: Array | None = None  # (S,) within one evaluation; see `Evaluate`

    def __getitem__(self, members: Members) -> "Problems":
        if isinstance(members, slice):
            return self
        own = take({name: getattr(self, name) for name in ("lower", "upper", "redundant", "patience")}, members)
        return dataclasses.replace(self, sums=self.sums[members], **own)

    def with_redundancy(self, theta: Array) -> "Problems":
        """Where groups share parameters, one may lack a moment, as a dummy's is zero before its policy begins.

        A moment is redundant if it repeats others both in its value at this theta (p,) and in its slopes.
        """
        if len(self.layout.groups) == 1:
            return self
        _, jacobian, outer, _ = self.sums.moments(theta + np.zeros((*self.sums.n.shape, 1)), None, outer=True)
        xp, variances = namespace(outer), diagonal(outer)[..., None, :]
        size = (jacobian**2 / xp.where(variances > 0, variances, np.inf)).sum(axis=-1, keepdims=True)
        redundant = dependent_rows(outer + product(jacobian.mT, jacobian / xp.where(size > 0, size, 1.0)))
        return dataclasses.replace(self, redundant=redundant) if is_traced(redundant) or redundant.any() else self

    def filled(self, covariance: Array) -> Array:
        """With a variance of their own for redundant moments. Its inverse is a generalised inverse of the original."""
        if self.redundant is None:
            return covariance
        variances = diagonal(covariance)
        added = self.redundant * (variances + (variances == 0))
        return covariance + added[..., None] * np.eye(self.moments.q)

    @property
    def exactly_identified(self) -> bool:
        return self.lower.shape[1] == len(self.layout.groups) * self.moments.q

    @property
    def observations(self) -> Array:
        """(S, R) how many GEL weighs."""
        return self.units + 0 * self.sums.n if self.units else self.sums.n

    def no_multipliers(self) -> Array:
        return namespace(self.lower).zeros((len(self.lower), len(self.layout.groups), self.moments.q))

    def inside(self, x: Array) -> Array:
        return ((x > self.lower) & (x < self.upper)).all(axis=1)

    def summed(self, criterion: Callable[..., Criterion], *given: Array) -> Evaluate:
        """From criterion(problems, theta, lam, *given) for each group, that of the problem."""

        def evaluate(members: Members, x: Array, multiplier: Array | None, ceiling: Array | None) -> Criterion:
            lam = None if multiplier is None else multiplier.reshape(len(x), len(self.layout.groups), -1)
            own = dataclasses.replace(self[members], ceiling=ceiling)
            return self.layout.add(criterion(own, self.layout.thetas(x), lam, *take(given, members)))

        return evaluate

    def minimize(
        self, criterion: Callable[..., Criterion], x: Array, lam: Array | None, rules: Rules, warm: Array, *given: Array
    ) -> Minimum:
        """`given` holds arrays (S, ...) for the criterion."""
        evaluate, multiplier = self.summed(criterion, *given), None if lam is None else lam.reshape(len(x), -1)
        if self.optimizer is not None:
            return descend(
                self.optimizer, self.sums.n.sum(), evaluate, x, multiplier, self.lower, self.upper, rules, warm
            )
        if self.patience is not None:
            rules = rules._replace(iterations=namespace(self.patience).minimum(rules.iterations, self.patience))
        return newton.minimize(evaluate, x, multiplier, self.lower, self.upper, rules, warm)
