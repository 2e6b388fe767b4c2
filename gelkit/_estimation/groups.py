"""Several sets of rows fitted as one problem, with some parameters in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gelkit._arrays import Array
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Inputs, Spec
from gelkit._solvers.newton import Evaluate, Local


class Groups:
    """R sets of rows. `x` is the vector of all P unknowns; arrays for each group have R as their first axis."""

    def __init__(self, spec: Spec, inputs: Inputs, weights: Array) -> None:
        self.spec, self.inputs, self.weights = spec, inputs, weights
        self.lower, self.upper = spec.collect(inputs.lower), spec.collect(inputs.upper)
        self._only = Sample(spec, inputs, weights[0]) if len(weights) == 1 else None

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Stack function(sample, *arguments) over the groups."""
        if self._only is not None:
            return jax.tree.map(
                lambda x: jnp.asarray(x)[None], function(self._only, *jax.tree.map(lambda x: x[0], arguments))
            )
        return jax.vmap(lambda w, *rest: function(Sample(self.spec, self.inputs, w), *rest))(self.weights, *arguments)

    def criterion(self, local: Callable[..., Local], *arguments: Any) -> Evaluate:
        """The sum over the groups of local(sample, theta, dual, *arguments)."""

        def evaluate(x: Array, dual: Array) -> Local:
            count = len(self.weights)
            parts = self.each(local, self.spec.thetas(x), dual.reshape(count, len(dual) // count), *arguments)
            if self._only is not None:
                return jax.tree.map(lambda part: part[0], parts)
            return Local(
                value=parts.value.sum(),
                gradient=self.spec.add_vectors(parts.gradient),
                hessian=self.spec.add_matrices(parts.hessian),
                damping=self.spec.add_matrices(parts.damping),
                reach=jnp.linalg.norm(parts.reach),
                metric=self.spec.add_matrices(parts.metric),
                dual=parts.dual.ravel(),
                dual_slope=(parts.dual_slope @ self.spec.selection).reshape(len(dual), len(x)),
                slack=parts.slack.sum(),
                status=parts.status.max(),
            )

        return evaluate
