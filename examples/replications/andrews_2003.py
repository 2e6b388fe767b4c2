"""Andrews (2003), Tables I and II: size and power of the end-of-sample tests S and P, beside the F test."""

import itertools

import jax.numpy as jnp
import numpy as np
from comparison import DISTRIBUTIONS, cell, figures, main, stationary_series
from jax.scipy.special import betainc

import gelkit as gk

D, RHOS = 5, (0, 0.4, 0.8)


def f_test(y, x, m):
    """Chow's test, which assumes independent normal errors."""

    def squares(y, x):
        return y @ y - (x.T @ y) @ jnp.linalg.solve(x.T @ x, x.T @ y)

    free = squares(y[:-m], x[:-m]) + (squares(y[-m:], x[-m:]) if m > D else 0)
    return betainc((len(y) - D - min(m, D)) / 2, min(m, D) / 2, free / squares(y, x))


def experiment(n, m, distribution, rho, shift, reps, seed):
    def simulate(key):
        kind, slope, size = jnp.asarray(np.array([distribution, rho, shift], float))
        series = stationary_series(key, kind, slope, (n + m, D))
        x = series.at[:, 0].set(1)
        return series[:, 0] + (np.arange(n + m) >= n) * x.sum(axis=1) * size / D**0.5, x

    def pvalues(data):
        report = gk.end_of_sample(gk.Model.ols(*data), m)
        return {"S": report.test("s").pvalue, "P": report.test("p").pvalue, "F": f_test(*data, m)}

    return gk.monte_carlo(simulate, pvalues, reps, seed=seed, chunk=250)


def replicate(quick):
    """Andrews (2003), Tables I and II."""
    reps, table, seeds = 2000 if quick else 5000, figures("andrews_2003"), itertools.count()
    rows = [(m, rho, test) for m in (10, 5, 1) for rho in RHOS for test in ("SPF" if m > D else "SF")]
    designs = list(itertools.product((10, 5, 1), (100, 250), RHOS, range(4)))
    for m, n, rho, kind in designs[:2] if quick else designs:
        column, name = 2 * kind + (n == 250), f"m {m} n {n} rho {rho} {DISTRIBUTIONS[kind]}"
        null = experiment(n, m, kind, rho, 0, reps, next(seeds))
        size, power = null.rejection_rate(), experiment(n, m, kind, rho, 1.75, reps, next(seeds)).power(null)
        for i, test in ((i, row[2]) for i, row in enumerate(rows) if row[:2] == (m, rho)):
            yield cell(f"Table I, {test}", name, True, table[i, column], size[test], 40_000, reps, 5e-4)
            yield cell(f"Table II, {test}", name, False, table[21 + i, column], power[test], 40_000, reps, 5e-3)
        if m == 1:
            power = experiment(n, m, kind, rho, 7, reps, next(seeds)).power(null)["S"]
            yield cell(
                "Table II, S, large shift", name, False, table[42 + RHOS.index(rho), column], power, 40_000, reps, 5e-3
            )


if __name__ == "__main__":
    main(replicate)
