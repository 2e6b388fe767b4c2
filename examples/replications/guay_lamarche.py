"""Guay and Lamarche (2010), Tables 2 and 3: size and power of the break tests after exponential tilting."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from comparison import autoregression, cell, figures, main

import gelkit as gk

ROWS, BURN_IN = 200, 50
# The slope before and after the middle of the sample, and the moving-average term after it.
DGPS = [(0, 0, 0), (0.4, 0.4, 0), (0.8, 0.8, 0), (0, 0.4, 0), (0, 0.8, 0), (0.4, 0.8, 0)]
DGPS += [(0.4, 0.4, alpha) for alpha in (0.5, 0.9, -0.5, -0.9)]
TESTS = [
    f"{functional}-{name}" for name in ("wald", "lr", "o", "o_gel", "lm_o") for functional in ("sup", "ave", "exp")
]


def simulator(dgp):
    def simulate(key):
        before, after, alpha = jnp.asarray(np.array(DGPS[dgp - 1], float))  # as an array, all DGPs share one program
        u, late = jax.random.normal(key, (BURN_IN + ROWS,)), np.arange(BURN_IN + ROWS) >= BURN_IN + ROWS // 2
        x = autoregression(jnp.where(late, after, before), u + alpha * late * jnp.roll(u, 2))[BURN_IN - 2 :]
        return gk.Model.iv(x[2:], x[1:-1], jnp.stack([x[1:-1], x[:-2]], axis=1))

    return simulate


def replicate(quick):
    """Guay and Lamarche (2010), Tables 2 and 3."""
    reps, paper = 400 if quick else 2000, figures("guay_lamarche").reshape(10, 3, -1)
    for dgp in (1, 4) if quick else range(1, 11):
        smooth = "auto" if dgp > 6 else 0
        run = gk.monte_carlo(
            simulator(dgp), lambda model, k=smooth: gk.break_scan(model, "et", smooth=k), reps, seed=dgp
        )
        for (i, level), (j, test) in itertools.product(enumerate((0.01, 0.05, 0.10)), enumerate(TESTS)):
            block = f"Table {2 if j < 6 else 3}, DGP{dgp}"
            ours = run.rejection_rate(level)[test]
            yield cell(block, f"{test} at {level:.0%}", dgp <= 3, paper[dgp - 1, i, j], ours, 2000, reps, 5e-5)
            if dgp > 6 and j < 6:
                result, block = run.values[test], f"{block}, if a failed split rejects"
                ours = np.mean((result.pvalue <= level) | (result.n_failed > 0))
                yield cell(block, f"{test} at {level:.0%}", False, paper[dgp - 1, i, j], ours, 2000, reps, 5e-5)
        print(f"DGP{dgp}: {np.mean(run.values['sup-lr'].n_failed > 0):.1%} of the samples have a failed split.")


if __name__ == "__main__":
    main(replicate)
