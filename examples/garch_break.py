"""A GARCH(1,1) likelihood, written with lax.scan, fitted to US output growth and tested for a change in its level."""

import jax
import jax.numpy as jnp
import numpy as np

import gelkit as gk

growth = 100 * np.log(gk.datasets.load("us_macro")["realgdp"]).diff().dropna()


def loglike(theta, growth):
    shocks = growth - theta["mean"]

    def step(variance, shock):
        return jnp.exp(theta["log_omega"]) + theta["alpha"] * shock**2 + theta["beta"] * variance, variance

    _, variance = jax.lax.scan(step, growth.var(), shocks)
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + shocks**2 / variance)


start = {"mean": 0.8, "log_omega": -3.0, "alpha": 0.1, "beta": 0.8}
bounds = {"alpha": 0, "beta": 0}, {"alpha": 1, "beta": 1}
model = gk.Model.from_loglike(loglike, growth, start, bounds=bounds)
print(gk.fit(model).summary(), end="\n\n")
print(gk.break_scan(model, "et", changing=["log_omega"], trim=0.25).summary())
