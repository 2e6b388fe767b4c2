"""The model, linearised at an estimate: each row's scores s_t, and minus their derivatives H_t.

If the parameters are d_t away from those of the estimate in row t, its scores are noise plus H_t d_t. That is exact for
a regression. It is all that the calibrated decisions know of a model.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, take
from gelkit._calibration.matrices import power, symmetric
from gelkit._estimation.full_sample import Fitted
from gelkit._model.moments import at_one_theta
from gelkit._solvers.linalg import whiten

_MOST_BLOCKS = 1000  # beyond so many rows, neighbours are summed
_ROUNDING = 1e-11  # of the terms that a score is made from


class Scores(NamedTuple):
    """(M26), summed in n blocks. The H sum to the identity, and the r parameters that may change come first."""

    s: np.ndarray  # (p, n)
    hessian: np.ndarray  # (p, p, n)
    r: int
    ends: np.ndarray  # (n,) the rows up to the end of each block
    edges: np.ndarray  # the blocks before each regime of the null hypothesis, and then n
    units: np.ndarray  # (r, r) from a change in those parameters to one in these coordinates
    instruments: np.ndarray | None = None  # (p, n) if s_t is these times an error, at each block's first row
    errors: np.ndarray | None = None  # (n,)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.ends)

    def around(self, splits: np.ndarray) -> "Scores":
        """With zeros in the regimes that have none of these splits. Change that is left there must not count."""
        regimes = np.searchsorted(self.ends[self.edges[1:] - 1], splits)
        is_tested = np.isin(np.arange(len(self.edges) - 1), regimes).repeat(np.diff(self.edges))
        return self._replace(s=self.s * is_tested, errors=None if self.errors is None else self.errors * is_tested)


def block_ends(rows: int, wanted: np.ndarray, groups: np.ndarray | None, most: int = _MOST_BLOCKS) -> np.ndarray:
    """Blocks are rows, or groups such as clusters; or runs of those if they are many, which end where `wanted`."""
    ends = np.arange(1, rows + 1) if groups is None else np.append(np.flatnonzero(np.diff(groups)) + 1, rows)
    length = -(-len(ends) // most)
    return np.union1d(ends[::-length], np.intersect1d(wanted, ends))


def linearise(
    full: Fitted,
    changing: tuple[int, ...],
    ends: np.ndarray,
    breaks: np.ndarray | None = None,
    thetas: np.ndarray | None = None,
    *,
    to_date: bool = False,
) -> Scores:
    """At the full-sample estimate; or given the splits of some `breaks`, at each regime's own `thetas`."""
    order, white, loading = _coordinates(full, changing)
    inner: np.ndarray | list = [] if breaks is None else np.searchsorted(ends, breaks) + 1
    edges = np.unique([0, *inner, len(ends)]).astype(int)
    regimes = []
    for (first, last), theta in zip(itertools.pairwise(edges), [full.theta] if thetas is None else thetas):  # noqa: B905
        regimes.append([x[..., first:last] for x in _at(full, theta, loading, ends)])
    s, slopes, *factors = (np.concatenate(parts, axis=-1) for parts in zip(*regimes, strict=True))
    slopes = slopes[:, order]
    is_likelihood = full.sample.moments.kind == "loglike"
    if is_likelihood and not to_date:
        colour = np.linalg.inv(white)
        slopes = np.tensordot(white, _less_scores(np.tensordot(colour, slopes, 1), colour @ s), 1)
    hessian = -np.einsum("ikn,jk->ijn", slopes, white)
    hessian = _in_absolute_value(hessian) if is_likelihood and to_date else hessian
    has_errors = factors and is_an_error(factors[1])
    r = len(changing)
    return Scores(s, hessian, r, ends, edges, np.linalg.pinv(white[:r, :r], rtol=0).T, *(factors if has_errors else ()))


def is_an_error(factor: Array) -> Array:
    """Whether what multiplies the instruments (n,) has a mean near zero. A discount factor times returns has not."""
    return factor.mean() ** 2 < factor.var() / 4


def errors_of(s: Array, instruments: Array) -> Array:
    """(..., 1, n) of scores that are the instruments (..., p, n) times an error."""
    squares = (instruments**2).sum(axis=-2, keepdims=True)
    return (s * instruments).sum(axis=-2, keepdims=True) / (squares + (squares == 0))


def row_scores(full: Fitted, changing: tuple[int, ...], edges: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """(p, T) in the coordinates of `linearise`, with an estimate for the rows between each two edges."""
    loading, regimes = _coordinates(full, changing)[2], zip(itertools.pairwise(edges), thetas, strict=True)
    return np.hstack([loading @ full.sample.raw_at(theta)[:, begin:end] for (begin, end), theta in regimes])


def _less_scores(slopes: np.ndarray, s: np.ndarray) -> np.ndarray:
    """A likelihood's second derivatives (p, p, n), each less its regression on its two parameters' scores (p, n).

    That part has a mean of zero in each row, so it is no information. For a normal's mean and scale it is all of their
    noise, and for GARCH most of it.
    """
    centred = s - s.mean(axis=1, keepdims=True)
    unit = centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300)
    pairs = np.stack(np.broadcast_arrays(unit[:, None], unit), axis=2)
    coefficients = np.linalg.pinv(pairs @ pairs.mT, rtol=1e-10) @ (pairs @ slopes[..., None])
    fitted = (coefficients * pairs).sum(axis=2)
    # A slight fit is chance, and would spoil derivatives that are exact.
    return slopes - fitted * (fitted.var(axis=-1, keepdims=True) > slopes.var(axis=-1, keepdims=True) / 4)


def _in_absolute_value(hessian: np.ndarray) -> np.ndarray:
    """A likelihood's H (p, p, n) with no negative eigenvalue, and the same sum. A concave one's stay as they are.

    A date needs the part that `_less_scores` takes out: it shows how much louder one regime is than the other.
    """
    values, vectors = np.linalg.eigh(symmetric(hessian.T))
    sizes = vectors * np.abs(values)[:, None] @ vectors.mT
    white = power(sizes.sum(axis=0), -0.5)
    return (white @ sizes @ white).T


def _coordinates(full: Fitted, changing: tuple[int, ...]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The parameters' order, their whitener (p, p), and what turns moments into scores (p, q).

    That is -G'W. A likelihood keeps its own scores, and a residual times instruments gets those of 2SLS.
    """
    sample, parts, p = full.sample, full.estimate.parts, len(full.theta)
    order = [*changing, *(k for k in range(p) if k not in changing)]
    if sample.moments.kind == "loglike":
        loading = np.eye(p)[order]
    else:
        covariance = parts.omega if sample.fixed is None else sample.fixed.z @ sample.fixed.z.T
        loading = -parts.jacobian[order] @ whiten(covariance).inverse
    # A triangular factor mixes each parameter only with earlier ones, so the first r keep their meaning.
    white = whiten(-loading @ parts.jacobian[order].T * sample.moments.rows).factor
    return order, white, white @ loading


def _at(full: Fitted, theta: np.ndarray, loading: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """Each block's scores (p, n) and their derivatives (p, p, n); and the two factors, if the moments have them."""
    estimation, sample = full.estimation, full.sample
    begins, sizes = np.append(0, ends[:-1]), np.diff(ends, prepend=0)
    rows = sample.on(take(estimation.all_rows(), 0), theta[None]).raw
    s = np.array([np.add.reduceat(rows.along(one[None])[0], begins) for one in loading])
    slopes = np.array([np.add.reduceat(rows.slopes_along(one[None])[0], begins, axis=1) for one in loading])

    # Where the model fits exactly, what is left is rounding, and must not be taken for noise.
    is_noise = np.abs(s) > _ROUNDING * np.einsum("ikn,k->in", np.abs(slopes), np.abs(theta))
    s = s * is_noise.any(axis=0)
    # A parameter on its bound was not estimated, so its rows' own derivatives say nothing of the scores' sum.
    is_held = (theta <= estimation.lower) | (theta >= estimation.upper)
    slopes[:, is_held] = slopes[:, is_held].sum(axis=-1, keepdims=True) * sizes / ends[-1]
    if sample.fixed is None:
        return [s, slopes]
    errors = at_one_theta(sample.moments, theta, sample.arrays, sample.fixed).rows
    instruments = loading @ sample.fixed.z[:, begins] * sizes**0.5
    return [s, slopes, instruments, np.add.reduceat(errors, begins) * is_noise.any(axis=0) / sizes**0.5]
