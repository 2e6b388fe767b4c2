"""Hansen (2000), Table 1: the size of sup-F at 10% when the regressors' distribution changes."""

import jax
import jax.numpy as jnp
import numpy as np
from comparison import autoregression, cell, main

import gelkit as gk

N, BURN_IN = 50, 20
TRIM = 12 / N  # the paper states none, and 15% would leave seven rows for seven coefficients
REGRESSORS = ("iid", "mean break", "variance break", "mean trend", "variance trend", "random walk", "random variance")
KINDS = ("asymptotic", "homoskedastic bootstrap", "heteroskedastic bootstrap")
# Percent, for each kind of p-value and of regressor.
PAPER = {
    "homoskedastic": [[16, 21, 21, 19, 18, 22, 21], [12, 14, 14, 13, 12, 15, 15], [10, 9, 7, 10, 9, 10, 10]],
    "heteroskedastic": [[21, 43, 71, 22, 18, 40, 50], [14, 33, 64, 15, 12, 31, 42], [10, 19, 34, 11, 8, 20, 23]],
}


def experiment(regressor, heteroskedastic, reps, draws):
    def simulate(key):
        kind, varying = jnp.asarray(np.array([regressor, heteroskedastic]))
        i = np.arange(N + BURN_IN) - BURN_IN + 1
        normal = jax.random.normal(key, (15, len(i)))
        eta, t = (normal[k] / jnp.sqrt((normal[k + 1 : k + 6] ** 2).mean(axis=0)) for k in (0, 6))
        u, w, e = normal[12:]
        late, c, begun = i > N // 2, 1 + 2 * np.maximum(i, 0) / N, i > -3
        x = [
            eta,
            eta + 5 * late,
            eta * (1 + 4 * late),
            c + u,
            c**0.5 * u,
            (u * begun).cumsum(),
            (w * begun).cumsum() * u,
        ]
        x = jnp.stack(x)[kind]
        before = jnp.roll(x, 1).at[0].set(0)
        y = autoregression(0.5, before + jnp.where(varying, jnp.sqrt(1 + 0.25 * before**2) * e, t))
        lags = [series[BURN_IN - lag : -lag] for series in (y, x) for lag in (1, 2, 3)]
        seed = jax.random.randint(jax.random.fold_in(key, 1), (), 0, 2**31)
        return gk.Model.ols(y[BURN_IN:], jnp.column_stack([jnp.ones(N), *lags])), seed

    def pvalues(sample):
        model, seed = sample
        plain, robust = (
            gk.regression_scan(model, trim=TRIM, bootstrap=b, reps=draws, seed=seed).test("f") for b in PAPER
        )
        return jnp.array([plain.asymptotic_pvalue, plain.pvalue, robust.pvalue])

    return gk.monte_carlo(simulate, pvalues, reps, seed=2 * regressor + heteroskedastic)


def replicate(quick):
    """Hansen (2000), Table 1."""
    reps, draws = (500, 99) if quick else (2000, 199)
    for h, (errors, table) in enumerate(PAPER.items()):
        for j, regressor in enumerate(REGRESSORS[:1] if quick else REGRESSORS):
            rates = experiment(j, h, reps, draws).rejection_rate(0.10)
            for k, kind in enumerate(KINDS):
                yield cell(
                    f"{errors} errors", f"{regressor}, {kind}", True, table[k][j] / 100, rates[k], 5000, reps, 5e-3
                )


if __name__ == "__main__":
    main(replicate)
