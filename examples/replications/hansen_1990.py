"""Hansen (1990), Tables 1 to 4: critical values of L_C and L_W, and their size and power beside sup-LM."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from comparison import cell, figures, main

import gelkit as gk

TESTS = ("sup-LM", "L_C", "L_W")
# Percent. Table 3: for each test, at 1%, 5% and 10%.
SIZE = {
    30: [[2.5, 7.4, 12.0], [0.6, 5.0, 11.0], [2.4, 8.5, 14.7]],
    60: [[1.7, 5.6, 9.5], [1.0, 5.4, 10.9], [1.7, 7.0, 12.5]],
    120: [[1.2, 5.1, 8.9], [1.0, 5.3, 10.3], [1.4, 6.1, 11.4]],
}
# Table 4: a shift at 0.1, 0.3 and 0.5 of the sample, then a random walk; each of four sizes; each test.
POWER = {
    30: "13 10 11 27 15 19 51 24 33 76 34 50  29 32 32 60 61 61 89 87 87 98 97 97 "
    "33 40 38 69 75 72 93 95 93 99 99 99  19 22 22 32 33 34 44 44 45 51 50 52",
    60: "8 8 9 13 12 15 21 18 25 33 26 40  30 29 29 65 63 62 91 88 88 99 98 97 "
    "38 42 39 75 79 77 96 97 96 99 99 99  20 22 22 36 36 37 49 48 49 59 56 57",
    120: "9 8 9 16 13 17 27 21 29 42 32 46  32 33 33 67 66 65 93 90 90 99 99 98 "
    "39 45 42 77 82 78 97 97 96 99 99 99  22 23 23 37 38 38 52 51 51 62 60 61",
}


def experiment(n, date, size, reps, seed):
    """The intercept shifts after the fraction `date` of the sample, or follows a random walk if that is zero."""
    x = np.column_stack([np.ones(n), (-1.0) ** np.arange(1, n + 1)])

    def simulate(key):
        after, scale = jnp.asarray(np.array([round(n * date), size / n**0.5]))
        errors, steps = jax.random.normal(key, (2, n))
        return gk.Model.ols(errors + scale * jnp.where(after > 0, np.arange(n) >= after, steps.cumsum() / n**0.5), x)

    def pvalues(model):
        # The paper sets sup-LM equal to sup-F, so its LM path is F. Its L_W is then the mean of F over all rows.
        scan, everywhere = (gk.regression_scan(model, trim=trim, bootstrap=None) for trim in (0.15, 3 / n))
        l_w = gk.null_distribution("bridge", "ave", 2, trim=0).sf(everywhere.test("f", "ave").statistic)
        scores = gk.score_tests(model, cov="homoskedastic")
        by_scores = [scores.test(name).pvalue for name in ("lm", "l_c", "l_w")]
        return jnp.array([[scan.test("f").pvalue, by_scores[1], l_w], by_scores])

    return gk.monte_carlo(simulate, pvalues, reps, seed=seed, chunk=250)


def critical_values(dfs):
    """Each printed critical value should leave its level in the tail. The paper's came from 20,000 draws."""
    table = figures("hansen_1990_critical").reshape(20, 2, 6)
    for df, k in itertools.product(dfs, range(2)):
        law = gk.null_distribution("bridge", "ave", df, trim=0) if k else gk.null_distribution("nyblom", None, df)
        for level, value in zip((0.01, 0.025, 0.05, 0.075, 0.10, 0.20), table[df - 1, k], strict=True):
            half_digit = 0.005 * 10 ** np.floor(np.log10(value))
            rounding = law.sf(value - half_digit) - law.sf(value)
            name = f"{TESTS[k + 1]} df {df} above {value:g}"
            yield cell(f"Table {k + 1}", name, True, level, law.sf(value), 20_000, 10**12, rounding)


def replicate(quick):
    """Hansen (1990), Tables 1 to 4."""
    yield from critical_values((1, 2) if quick else range(1, 21))
    null_reps, reps = (4000, 1000) if quick else (20_000, 5000)
    for n in (120,) if quick else SIZE:
        null = experiment(n, 0, 0, null_reps, n)
        for (k, test), (i, level) in itertools.product(enumerate(TESTS), enumerate((0.01, 0.05, 0.10))):
            name, paper, ours = f"n {n} {test} at {level:.0%}", SIZE[n][k][i] / 100, null.rejection_rate(level)[:, k]
            yield cell("Table 3", name, True, paper, ours[0], 20_000, null_reps, 5e-4)
            yield cell(
                "Table 3 by score_tests, not the paper's form", name, False, paper, ours[1], 20_000, null_reps, 5e-4
            )
        paper = np.array(POWER[n].split(), float).reshape(16, 3) / 100
        designs = list(enumerate(itertools.product((0.1, 0.3, 0.5, 0), (4.8, 7.2, 9.6, 12.0))))
        for row, (date, size) in designs[8:10] if quick else designs:
            power = experiment(n, date, size, reps, 1000 * n + row).power(null)[0]
            for k, test in enumerate(TESTS):
                name = f"{f'shift at {date}' if date else 'random walk'} b {size} {test}"
                yield cell(f"Table 4, n {n}", name, False, paper[row, k], power[k], 5000, reps, 5e-3)


if __name__ == "__main__":
    main(replicate)
