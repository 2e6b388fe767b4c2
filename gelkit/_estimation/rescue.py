"""Other starts for a full-sample fit that Newton's method could not finish, or that ended on a bound."""

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, take
from gelkit._compile import kernel
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import fit_batch
from gelkit._model.moments import with_slopes
from gelkit._solvers.first_order import travel
from gelkit._solvers.status import usable
from gelkit._sums.rows import total

_STEPS = 300
_SHRINKS = 10.0 ** -np.array([1, 2, 3, 4, 6, 8])


@kernel
def better_start(_: None, estimation: Estimation) -> Array:
    """L-BFGS on the log of a GMM criterion, or on the likelihood. A line search copes with much worse scaling."""
    import optax

    sample, start, everything = estimation.sample, estimation.start, take(estimation.all_rows(), 0)
    size = jnp.abs(sample.raw_at(start)).mean(axis=1)
    unit = jnp.where(start == 0, 1.0, jnp.abs(start))

    def place(u: Array) -> Array:
        return jnp.clip(start + unit * u, estimation.lower, estimation.upper)

    def loss(u: Array) -> Array:
        tile = sample.on(everything, place(u)[None])
        if sample.moments.kind == "loglike":
            return jnp.arcsinh(-tile.loglike() / tile.n)[0]
        return jnp.log(((total(tile.rows, tile.weights) / size) ** 2).sum())

    def measure(u: Array) -> tuple[Array, Array, Array]:
        value, gradient = with_slopes(loss, u)
        return jnp.where(jnp.isnan(value), jnp.inf, value), gradient, (gradient == 0).all()

    return place(travel(optax.lbfgs(), measure, sample.moments.p, _STEPS)[0])


def out_of_corner(estimation: Estimation, found: Estimate) -> Estimate:
    """The best of an estimate on a bound (a batch of one) and those from other starts.

    A start of the wrong size can drive other parameters into a corner, as a variance does with GARCH's. So each bounded
    parameter in turn starts much nearer to its bound, or much farther from it.
    """
    start, lower, upper = estimation.start, estimation.lower, estimation.upper
    bound = np.where(np.abs(start - lower) <= np.abs(upper - start), lower, upper)
    starts = []
    for k in np.flatnonzero(np.isfinite(bound) & (start != bound)):
        values = bound[k] + (start[k] - bound[k]) * np.append(_SHRINKS, 1 / _SHRINKS)
        inside = values[(values > lower[k]) & (values < upper[k])]
        starts += [np.where(np.arange(len(start)) == k, value, start) for value in inside]
    if not starts:
        return found
    cold = estimation.cold_start(len(starts))._replace(first=np.array(starts))
    others = fit_batch(estimation.prepared(), take(estimation.all_rows(), [0] * len(starts)), cold, cold.lam)
    rank, own = np.where(usable(others.status), others.solution.rank, np.inf), found.solution.rank[0]
    return take(others, [rank.argmin()]) if rank.min() < own - 1e-7 * abs(own) - 1e-9 else found
