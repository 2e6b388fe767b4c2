"""A better start, from L-BFGS, for a fit that Newton's method could not finish."""

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._compile import kernel
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers.first_order import travel

_STEPS = 300


@kernel
def better_start(spec: Spec, inputs: Inputs) -> Array:
    """Descend on the log of a GMM criterion, or on the likelihood. A line search copes with much worse scaling."""
    import optax

    sample = Sample(spec, inputs, np.ones(spec.moments.rows))
    size = jnp.abs(sample.raw(inputs.base)).mean(axis=1)
    unit = jnp.where(inputs.base == 0, 1.0, jnp.abs(inputs.base))

    def place(u: Array) -> Array:
        return jnp.clip(inputs.base + unit * u, inputs.lower, inputs.upper)

    def loss(u: Array) -> Array:
        if spec.moments.kind == "loglike":
            return jnp.arcsinh(-sample.loglike(place(u)) / sample.n)
        return jnp.log(((sample.total(place(u)) / size) ** 2).sum())

    def measure(u: Array) -> tuple[Array, Array, Array]:
        value, gradient = with_slopes(loss, u)
        return jnp.where(jnp.isnan(value), jnp.inf, value), gradient, (gradient == 0).all()

    return place(travel(optax.lbfgs(), measure, spec.moments.p, _STEPS)[0])
