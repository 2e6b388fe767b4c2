"""Learn an instrument with optax, by descending on the standard error of an ET estimate.

The first stage is nonlinear, so z itself is a poor instrument. Training and testing use different samples, since an
instrument tuned on the data would understate its own standard error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gelkit as gk

jax.config.update("jax_enable_x64", True)


def sample(seed):
    z, v, e = np.random.default_rng(seed).normal(size=(3, 500))
    x = 0.3 * z + np.cos(2 * z) + 0.5 * v
    return x + 0.5 * v + e, x, z


def standard_error(weights, y, x, z):
    learnt = jnp.cos(jnp.outer(z, np.arange(1, 4))) @ weights[0] + jnp.sin(jnp.outer(z, np.arange(1, 4))) @ weights[1]
    ones = np.ones(len(z))
    model = gk.Model.iv(y, jnp.column_stack([ones, x]), jnp.column_stack([ones, z, learnt]))
    return gk.fit(model, "et").se[1]


loss = jax.jit(jax.value_and_grad(standard_error))
optimizer, weights = optax.adam(0.05), jnp.full((2, 3), 0.3).at[0, 1].set(0)
state, before = optimizer.init(weights), loss(weights, *sample(1))[0]
for _ in range(150):
    updates, state = optimizer.update(loss(weights, *sample(0))[1], state)
    weights = optax.apply_updates(weights, updates)
after = loss(weights, *sample(1))[0]
print(f"The slope's standard error on new data: {before:.3f} before training, {after:.3f} after.")
