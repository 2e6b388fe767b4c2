"""One test of constant parameters whose level holds: exp-LM on the scores, against the source's draws.

It refits nothing. Wald and LR go wrong through what they estimate on a short side: the weight, the Jacobian, the
parameters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._calibration.source import Source, batches
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import reduce_path
from gelkit._progress import progress

_ROUNDS = (199, 200, 600)  # of draws
_ENOUGH = 30  # draws above the statistic


class Verdict(NamedTuple):
    statistic: float
    draws: np.ndarray
    flipped: str  # what the draws give random signs to
    splits: np.ndarray  # (K,) those of the path
    path: np.ndarray  # (K,) whose exp functional is the statistic
    band: float  # that the whole path stays under in 95% of the draws
    has_more: bool = False  # whether the scores show more change than one break
    is_dependent: bool = False  # whether they are evidently autocorrelated
    signs: int = 0  # in one draw; zero if that is not known
    split: int = 0  # the date; zero until it is estimated

    @property
    def pvalue(self) -> float:
        """Equation (M32)."""
        return np.maximum(Empirical(self.draws, counts_sample=True).sf(self.statistic), self.least_pvalue)

    @property
    def critical(self) -> float:
        """At 5%; infinite if no p-value can be so small."""
        return np.inf if self.least_pvalue > 0.05 else Empirical(self.draws, True).isf(np.array([0.05]))[0]

    @property
    def least_pvalue(self) -> float:
        """With n signs, 2 of the 2^n patterns give the sample itself."""
        return 2.0 ** (1 - self.signs) if self.signs else 0.0


def against(
    splits: np.ndarray,
    path: np.ndarray,
    draw: Callable[[int], np.ndarray],
    flipped: str,
    width: int,
    reps: int | None,
    level: float = 0.05,
) -> Verdict:
    """`draw(N)` gives N paths. With no `reps` they stop once a rejection is out of reach (Besag and Clifford, 1991)."""
    statistic = reduce_path(path, "exp")
    paths: list[np.ndarray] = []
    rounds = (*_ROUNDS, max(math.ceil(5 / level) - 1000, 0)) if reps is None else (reps,)
    for counts in (batches(count, width) for count in rounds):
        paths += map(draw, progress(counts, len(counts), "Verdict"))
        draws = reduce_path(np.concatenate(paths), "exp")
        if (draws >= statistic).sum() >= max(_ENOUGH, max(0.15, 2 * level) * len(draws)):
            break
    band = np.quantile(np.fmax.reduce(np.concatenate(paths), axis=1), 0.95)
    return Verdict(statistic, draws, flipped, splits, path, band)


def judge(source: Source, rng: np.random.Generator, reps: int | None, level: float = 0.05) -> Verdict:
    sample, dependence = source.sample, source.dependence
    series = "scores" if sample.instruments is None else "errors"
    flipped = f"the innovations of the {series}' AR({dependence.order})"
    flipped += ", and rebuild the regressors" * (source.feedback is not None)
    splits = source.scores.ends[sample.process.splits[sample.tested] - 1]
    found = against(
        splits, source.path, lambda count: source.draw(rng, count).paths(), flipped, source.width, reps, level
    )
    is_dependent = np.abs(dependence.partials).max() > 3 / source.scores.count**0.5
    return found._replace(has_more=source.has_more, is_dependent=bool(is_dependent), signs=source.scores.count)
