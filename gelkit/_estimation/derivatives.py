"""An estimate again, as a differentiable function of its inputs, through the first-order conditions."""

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, shield
from gelkit._compile import kernel
from gelkit._estimation.criteria import gel_value
from gelkit._estimation.groups import Groups
from gelkit._estimation.inference import Estimate, Restricted, conclude, hold, totals_at
from gelkit._estimation.sample import Sample, efficient_weight, first_weight, likelihood_weight
from gelkit._estimation.spec import ITERATED, Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import combine, whiten
from gelkit._solvers.status import usable


def differentiable(spec: Spec, inputs: Inputs, weights: Array, found: Estimate) -> Estimate:
    inputs, weights = shield(usable(found.status), (inputs, weights))
    groups = Groups(spec, inputs, weights)
    solution = found.solution

    def stationary(gradient: Array, x: Array, *arguments: Array) -> Array:
        held, wall = (x <= groups.lower) | (x >= groups.upper), jnp.where(x <= groups.lower, groups.lower, groups.upper)

        def conditions(x: Array) -> Array:  # an estimate on a bound moves with the bound
            return spec.add_vectors(groups.each(gradient, spec.thetas(jnp.where(held, wall, x)), *arguments))

        return jnp.where(held, wall, root(conditions, x, held))

    def weight_at(x: Array) -> Array:
        return groups.each(efficient_weight, spec.thetas(x))[0]

    x, lam, weight = solution.x, solution.lam, solution.weight
    if spec.maximum_only:
        x = stationary(Sample.total, x)
        weight = weight_at(x)
    elif spec.updating:
        x = stationary(_updating_gradient, x)
    elif spec.rho is not None:
        x = stationary(_gel_gradient, x, lam)
    elif spec.steps == ITERATED:
        x = stationary(lambda sample, theta: _gmm_gradient(sample, theta, efficient_weight(sample, theta)[0]), x)
        weight = weight_at(x)
    else:
        first = solution.seed
        if spec.moments.kind == "loglike":
            x = stationary(Sample.total, first)
            weight = groups.each(likelihood_weight, spec.thetas(x))
        else:
            weight = groups.each(first_weight)
            x = stationary(_gmm_gradient, first, weight)
        if spec.steps == 2:
            weight = weight_at(x)
            x = stationary(_gmm_gradient, solution.x, weight)
    if spec.rho is not None:
        lam = groups.each(multiplier, spec.thetas(x), lam)
    restricted = groups.each(_restricted, weight, found.restricted)
    solution = solution._replace(x=x, lam=lam, weight=weight)
    return conclude(spec, inputs, solution, totals_at(groups, solution), restricted)._replace(status=found.status)


def _gmm_gradient(sample: Sample, theta: Array, weight: Array) -> Array:
    total, jacobian = with_slopes(sample.total, theta)
    return jacobian @ weight @ total / sample.n


def _updating_gradient(sample: Sample, theta: Array) -> Array:
    return jax.jacfwd(lambda t: whiten(sample.covariance(t)).norm2(sample.total(t)))(theta)


def _lagrangian(sample: Sample, g: Array, lam: Array) -> Array:
    assert sample.spec.rho is not None
    return sample.spec.rho.value(combine(lam, g)) @ sample.weights


def multiplier(sample: Sample, theta: Array, lam: Array) -> Array:
    g = sample.rows(theta)
    return root(jax.grad(lambda lam: _lagrangian(sample, g, lam)), lam)


def _gel_gradient(sample: Sample, theta: Array, lam: Array) -> Array:
    if sample.spec.etel:
        return jax.jacfwd(lambda t: gel_value(sample, sample.rows(t), multiplier(sample, t, lam)))(theta)
    lam = multiplier(sample, theta, lam)
    return jax.jacfwd(lambda t: _lagrangian(sample, sample.rows(t), lam))(theta)


def _restricted(sample: Sample, weight: Array, found: Restricted) -> Restricted:
    spec, inputs = sample.spec, sample.inputs
    if spec.rho is None:
        return hold(sample, weight, found.lam, spec.moments(inputs.reference, inputs.arrays))
    attained = (found.lam != 0).any()
    sample = Sample(spec, *shield(attained, (inputs, sample.weights)))
    lam = multiplier(sample, sample.inputs.reference, found.lam)
    value = gel_value(sample, sample.rows(sample.inputs.reference), lam)
    return Restricted(jnp.where(attained, value, found.criterion), found.lam)


@kernel
def influence(spec: Spec, inputs: Inputs, found: Estimate) -> Array:
    """(T, p) derivatives of a full-sample estimate in the rows' weights."""
    ones = np.ones(spec.moments.rows)
    return jax.jacrev(lambda weights: differentiable(spec, inputs, weights[None], found).solution.x)(ones).T
