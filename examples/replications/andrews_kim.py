"""Andrews and Kim (2006), Tables 1 to 4: size and power of P and R, averaged over eight cointegrating models."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from comparison import cell, main, stationary_series

import gelkit as gk

RHOS = (0, 0.4, 0.8)
# Distribution, correlation of the error with the unit roots, whether all four regressors have one, and a trend.
MODELS = [(k, 0, 0, 1) for k in range(4)] + [(0, 0.4, 0, 1), (0, 0.8, 0, 1), (0, 0, 1, 1), (0, 0, 0, 0)]
# For each m: by rho, then P and R, then T = 100 and 250. With m = 1 the tests are the same.
SIZE = {
    10: "064 057 034 041  056 051 038 042  054 048 053 050",
    5: "045 049 032 042  037 046 034 044  047 052 051 053",
    1: "044 045  050 048  074 062",
    25: "110 073 022 032  081 064 028 035  076 052 046 042",
    50: "175 112 012 029  139 101 016 033  106 079 029 044",
}
UNIT_ROOT = {
    10: "82 87 80 85  87 91 78 84  85 89 75 81",
    5: "62 69 64 69  67 73 63 67  66 68 62 67",
    1: "23 25  23 24  25 24",
}
SHIFT = {
    10: "50 75 65 84  61 83 68 85  74 89 69 88",
    5: "54 75 65 80  64 81 68 83  77 88 76 87",
    1: "46 65  62 76  80 87",
}
POWER = {"Table 2": UNIT_ROOT, "Table 3": SHIFT, "Table 3 with the trend as t / T": SHIFT}


def experiment(rows, m, rho, model, alternative, reps, seed):
    """`alternative` is 0 for the null, 1 for a unit root, 2 for a shift, 3 for one with a scaled trend."""

    def simulate(key):
        kind, common, walks, slope, case = jnp.asarray(np.array([*model[:3], rho, alternative], float))
        key, other = jax.random.split(key)
        psi, eta, *four = stationary_series(key, kind, slope, (rows + m, 6)).T
        unit_roots = [((1 - common) ** 0.5 * xi + common**0.5 * eta).cumsum() for xi in four]
        others = [jnp.where(walks, unit_roots[k], four[k]) for k in (2, 3)]
        x = jnp.column_stack([np.ones(rows + m), *[np.arange(1.0, rows + m + 1)] * model[3], *unit_roots[:2], *others])
        mix = jnp.array([(1 - common) ** 0.5, common**0.5])
        walk = 2**0.5 * (stationary_series(other, kind, slope, (m, 2)) @ mix).cumsum()
        total = x[rows:].sum(axis=1) - (case == 3) * model[3] * x[rows:, 1] * (1 - 1 / rows)
        change = (case == 1) * walk + (case >= 2) * total * 0.25 / x.shape[1] ** 0.5
        return gk.Model.ols((mix[0] * psi + mix[1] * eta).at[rows:].add(change), x)

    def pvalues(regression):
        with warnings.catch_warnings(action="ignore", category=gk.GelkitWarning):  # that m / T is large
            report = gk.cointegration_breakdown(regression, m)
        return jnp.array([report.test("p").pvalue, report.test("r").pvalue])

    return gk.monte_carlo(simulate, pvalues, reps, seed=seed, chunk=250)


def replicate(quick):
    """Andrews and Kim (2006), Tables 1 to 4."""
    reps, seeds = 500 if quick else 1000, itertools.count()
    designs = list(itertools.product(SIZE, (100, 250), RHOS))
    for m, rows, rho in designs[:1] if quick else designs:
        nulls = [experiment(rows, m, rho, model, 0, reps, next(seeds)) for model in MODELS]
        blocks = [(f"Table {1 if m <= 10 else 4}", SIZE, 1e-3, [null.rejection_rate() for null in nulls])]
        for case, (title, table) in enumerate(POWER.items() if m <= 10 and not quick else (), 1):
            runs = [experiment(rows, m, rho, model, case, reps, next(seeds)) for model in MODELS]
            blocks.append((title, table, 1e-2, [run.power(null) for run, null in zip(runs, nulls, strict=True)]))
        for block, table, unit, rates in blocks:
            paper = unit * np.array(table[m].split(), float).reshape(3, -1, 2)[RHOS.index(rho), :, int(rows == 250)]
            for test, figure, ours in zip("PR", paper, np.mean(rates, axis=0), strict=False):
                yield cell(
                    block, f"m {m} T {rows} rho {rho} {test}", table is SIZE, figure, ours, 320_000, 8 * reps, unit / 2
                )


if __name__ == "__main__":
    main(replicate)
