"""One test of constant parameters whose level holds: exp-LM on the full-sample scores, against its own draws.

It refits nothing. Wald and LR go wrong through what they estimate on a short side: the weight, the Jacobian, the
parameters. A draw flips the signs of the scores, or of their innovations, and so keeps each row's size and place.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._estimation.full_sample import Fitted
from gelkit._nulls.functionals import reduce_path
from gelkit._progress import progress
from gelkit._stability import sieve
from gelkit._stability.scores import Process, Scores, block_ends
from gelkit._stability.sieve import Autoregression

ROUNDS = (199, 200, 400, 1200)  # of draws
_ENOUGH = 60  # draws above the statistic, which with a share of 15% settle that there is no rejection
_NUMBERS_AT_ONCE = 2**19


class Verdict(NamedTuple):
    statistic: float
    splits: tuple[int, int, int]  # the peak, between its neighbours among the splits tested
    draws: np.ndarray
    order: int  # of the autoregression; zero if the scores are taken to be uncorrelated
    by_cluster: bool = False  # whether it is a panel's, whose draws flip whole clusters


def until_settled(statistic: float, draw: Callable[[int], np.ndarray], reps: int | None, width: int) -> np.ndarray:
    """With no `reps`, the draws stop once a rejection is out of the question (Besag and Clifford, 1991)."""
    draws = np.zeros(0)
    for count in ROUNDS if reps is None else (reps,):
        counts = np.diff(np.append(np.arange(0, count, width), count))
        draws = np.concatenate([draws, *map(draw, progress(counts, len(counts), "Verdict"))])
        if (draws >= statistic).sum() >= max(_ENOUGH, 0.15 * len(draws)):
            break
    return draws


@dataclasses.dataclass(frozen=True)
class Test:
    scores: Scores
    process: Process
    order: int

    @classmethod
    def of(
        cls, full: Fitted, changing: tuple[int, ...], splits: np.ndarray, periods: np.ndarray | None = None
    ) -> "Test":
        """A panel's rows are summed within their `periods`."""
        sample = full.sample
        scores = Scores.of(
            full, changing, block_ends(sample.moments.rows, splits, sample.clusters if periods is None else periods)
        )
        return cls.on(scores, splits, len(changing), sample.window is not None or sample.smoother is not None)

    @classmethod
    def on(cls, scores: Scores, splits: np.ndarray, r: int, is_dependent: bool) -> "Test":
        process, s = Process.of(scores, splits, r), scores.s[..., None]
        within = process.within_regimes(s, process.sums(s))[:, :r]
        is_dependent = is_dependent or sieve.shows_dependence(within[..., 0])
        return cls(scores, process, sieve.choose_order(within) if is_dependent else 0)

    def run(self, seed: int, reps: int | None) -> Verdict:
        path, rng = self._paths(self.process, self.scores.s[..., None])[0], np.random.default_rng(seed)
        statistic, source = reduce_path(path, "exp"), self._source()
        # Flipped innovations change the scores' sizes, so the sample's own B would mean nothing for those draws.
        process = dataclasses.replace(self.process, white=self.process.white[: 1 if self.order else 2])

        def draw(count: int) -> np.ndarray:
            return reduce_path(self._paths(process, source.draw(rng, count)), "exp")

        draws = until_settled(statistic, draw, reps, max(_NUMBERS_AT_ONCE // self.scores.s.size, 20))
        around = self.process.tested[np.clip(path.argmax() + np.arange(-1, 2), 0, len(path) - 1)]
        return Verdict(statistic, tuple(self.scores.ends[around].tolist()), draws, self.order)

    def _fit(self, process: Process, s: np.ndarray, sums: np.ndarray, components: int | None) -> Autoregression:
        return Autoregression.fit(process.within_regimes(s, sums)[:, :components], self.order)

    def _paths(self, process: Process, s: np.ndarray) -> np.ndarray:
        """(N, K) for scores (n, p, N), each scaled by its own long-run variance within the regimes."""
        sums = process.sums(s)
        white = self._fit(process, s, sums, process.r).whitener()
        return process.path((white @ sums[:, : process.r].T).T)

    def _source(self) -> Autoregression:
        """What is drawn from. Estimation has shrunk each score, the more so the greater its leverage."""
        process, s = self.process, self.scores.s[..., None]
        sums = process.sums(s)
        within = process.within_regimes(s, sums)
        found = Autoregression.fit(within, self.order)
        leverage = process.leverage(int(process.path(sums).argmax())) * max(found.variance_ratio(within), 1)
        inflation = (1 - np.clip(leverage[self.order :], 0, 0.5)) ** -0.5
        found = found._replace(innovations=found.innovations * inflation[:, None, None])
        if not self.order:
            return found
        drawn = found.draw(np.random.default_rng(0), 100)
        refitted = self._fit(process, drawn, process.sums(drawn), None)
        return found.less_bias(refitted).with_margin(refitted)
