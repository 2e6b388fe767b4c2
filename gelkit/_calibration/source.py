"""The one source of draws: what these scores would look like with no change.

Change of any shape is taken out, and an autoregression is fitted to what is left. A draw gives each of its innovations
a random sign, so every row keeps its size and its place, whatever the tails and the volatility. Where the scores are
instruments times an error, that is done to the error alone, and the instruments stay or are rebuilt.
"""

import dataclasses
import functools

import numpy as np

from gelkit._calibration import shapes
from gelkit._calibration.dependence import Dependence
from gelkit._calibration.feedback import Feedback
from gelkit._calibration.matrices import power
from gelkit._calibration.process import MOST_LEVERAGE, Break, Process, each, hessian_noise
from gelkit._calibration.scores import Scores, errors_of
from gelkit._nulls.functionals import reduce_path

_PILOT = 100  # draws that measure the bias of the autoregression
_MOST_SPLITS = 100  # neighbouring splits say nearly the same, so no more are computed
_MOST_SPLITS_IF_REBUILT = 30  # when each draw has matrices of its own
_NUMBERS_AT_ONCE = 2**19


@dataclasses.dataclass(frozen=True)
class Samples:
    """The sample's scores, or N draws. They are all tested alike."""

    s: np.ndarray  # (N, p, n) centred
    process: Process
    tested: np.ndarray  # (K,) whether each of its splits is; the others serve only to take a break out
    white: np.ndarray  # (N or 1, K, r, r) the inverse root of V
    root: np.ndarray  # (N or 1, r, r) the root of the total variance that V assumes
    instruments: np.ndarray | None = None  # (N or 1, p, n) if the draws are of errors

    @classmethod
    def of(
        cls, s: np.ndarray, process: Process, tested: np.ndarray, noise: np.ndarray, instruments: np.ndarray | None
    ) -> "Samples":
        changing = noise[:, : process.r]
        white, root = power(process.variances(noise)[:, tested], -0.5), power(changing @ changing.mT, 0.5)
        return cls(process.centre(s), process, tested, white, root, instruments)

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return self.process.sums(self.s)

    @functools.cached_property
    def best_break(self) -> Break:
        return self.process.best_break(self.sums)

    def less_best_break(self, count: int) -> np.ndarray:
        """(N, count, n) the first so many scores, within the regimes."""
        return self.process.less(self.s[:, :count], self.best_break)

    @functools.cached_property
    def long_run_covariance(self) -> np.ndarray:
        """(N, r, r) within the regimes, so that a large break does not hide itself."""
        return Dependence.fit(self.less_best_break(self.process.r)).long_run_covariance

    def paths(self, long_run_covariance: np.ndarray | None = None) -> np.ndarray:
        """(N, K) LM at the splits tested; equation (M31)."""
        covariance = self.long_run_covariance if long_run_covariance is None else long_run_covariance
        white = each(self.white, self.sums[:, self.tested])
        return np.vecdot(white @ self.weight(covariance), white)

    def weight(self, long_run_covariance: np.ndarray) -> np.ndarray:
        """(N, r, r) that LM gives the sums, once V has whitened them."""
        rounding = (1e-13 * (self.root**2).sum(axis=(1, 2), keepdims=True) + 1e-200) * np.eye(self.process.r)
        return self.root @ np.linalg.inv(long_run_covariance + rounding) @ self.root


@dataclasses.dataclass(frozen=True)
class Source:
    scores: Scores
    sample: Samples
    residual: np.ndarray  # (p, n) the scores less their change
    has_more: bool  # whether that change was more than one break
    series: np.ndarray  # (d, n) whose innovations are flipped: the centred scores, or their errors
    dependence: Dependence  # of such a series
    feedback: Feedback | None

    @classmethod
    def of(cls, scores: Scores, splits: np.ndarray, rng: np.random.Generator) -> "Source":
        """For a test at these splits, which count rows."""
        r, instruments, errors = scores.r, scores.instruments, scores.errors
        feedback = None if instruments is None or errors is None else Feedback.find(instruments, errors, rng)
        grid, tested = _grid(scores, splits, _MOST_SPLITS if feedback is None else _MOST_SPLITS_IF_REBUILT)
        process = Process.of(scores.hessian[None], r, scores.edges, grid, hessian_noise(scores.hessian))
        s = process.centre(scores.s[None])

        first = process.best_break(process.sums(s))
        less_one = process.less(s, first)[0]
        more = shapes.beyond_one_break(scores, s[0], grid[first.place[0]], less_one)
        residual = less_one if more is None else more
        dependence = Dependence.fit(residual)
        noise = dependence.innovations(s) * _inflation(process)

        series = s[0]
        if instruments is not None and (scores.count == scores.ends[-1] or feedback is not None):
            series = errors - errors_of(scores.s - s[0], instruments)
            dependence, instruments = Dependence.fit(errors_of(residual, instruments)), instruments[None]
        else:
            instruments = None
        sample = Samples.of(s, process, tested, noise, instruments)
        return cls(scores, sample, residual, more is not None, series, dependence, feedback)._less_bias(rng)

    @property
    def width(self) -> int:
        """The draws to take at once."""
        numbers = self.scores.s.size if self.feedback is None else self.scores.hessian.size // 2
        return max(_NUMBERS_AT_ONCE // numbers, 20)

    @property
    def long_run_covariance(self) -> np.ndarray:
        """(r, r) of the sample's scores, less their change."""
        return Dependence.fit(self.residual[: self.scores.r]).long_run_covariance

    @property
    def path(self) -> np.ndarray:
        """(K,) the sample's."""
        return self.sample.paths(self.long_run_covariance)[0]

    def draw(self, rng: np.random.Generator, count: int, change: Break | None = None) -> Samples:
        """With no change; or with this one break."""
        scores, sample = self.scores, self.sample
        innovations = self.innovations(rng, count)
        s = self.dependence.recolour(innovations)
        if self.feedback is not None:
            instruments = self.feedback.rebuild(s[:, 0])
            hessian = instruments[:, :, None] * instruments[:, None]
            process = Process.of(hessian, scores.r, scores.edges, sample.process.splits, 0.0)
            drawn = Samples.of(instruments * s, process, sample.tested, instruments * innovations, instruments)
        else:
            s = s if sample.instruments is None else sample.instruments * s
            drawn = dataclasses.replace(sample, s=sample.process.centre(s))
        if change is None:
            return drawn
        planted = Break(*(x.repeat(count, axis=0) for x in change))
        return dataclasses.replace(drawn, s=drawn.s + drawn.process.effect(planted, len(scores.s)))

    def innovations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(N, d, n) the series' own, with random signs; equation (M28)."""
        signs = 2.0 * rng.integers(2, size=(count, 1, self.scores.count), dtype=np.int8) - 1
        return self.dependence.innovations(self.series) * _inflation(self.sample.process) * signs

    def without_its_break(self) -> "Source":
        """With rows of the sizes that the noise has. Those for a test are larger by any change that the sample has."""
        instruments = self.sample.instruments
        effect = self.sample.s[0] - self.residual
        return dataclasses.replace(
            self, series=self.series - (effect if instruments is None else errors_of(effect, instruments[0]))
        )

    def _less_bias(self, rng: np.random.Generator) -> "Source":
        series, statistics = [], []
        for count in batches(_PILOT, self.width):
            drawn = self.draw(rng, count)
            residual = drawn.less_best_break(len(self.residual))
            series.append(residual if drawn.instruments is None else errors_of(residual, drawn.instruments))
            statistics.append(reduce_path(drawn.paths(), "exp"))
        corrected = self.dependence.less_bias(np.concatenate(series), np.concatenate(statistics))
        return dataclasses.replace(self, dependence=corrected)


def batches(count: int, width: int) -> np.ndarray:
    return np.diff(np.append(np.arange(0, count, width), count))


def _inflation(process: Process) -> np.ndarray:
    """(n,) estimation shrinks a row's score by its leverage; this undoes that, as HC3 does."""
    return 1 / (1 - process.leverage.clip(0, MOST_LEVERAGE))


def _grid(scores: Scores, splits: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Splits that count blocks, and whether each is tested. A break may be taken out nearer the ends than that."""
    count = scores.count
    wanted = np.setdiff1d(np.clip(np.searchsorted(scores.ends, splits) + 1, 1, count - 1), scores.edges)
    stride = -(-count // most)
    tested = wanted[::stride] if len(wanted) > most // 2 else wanted
    others = shapes.splits_within(scores.edges, shapes.shortest_regime(count, scores.r))[::-stride]
    others = others[np.abs(others[:, None] - tested).min(axis=1) >= stride]
    grid = np.union1d(tested, others)
    return grid, np.isin(grid, tested)
