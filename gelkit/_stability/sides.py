"""Both sides of one split, with their joint covariance and each row's part in their errors."""

from typing import NamedTuple

import numpy as np

from gelkit._calibration.scores import block_ends
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, bread
from gelkit._estimation.many import fit_batch
from gelkit._estimators.problems import Start
from gelkit._model.contract import Regression
from gelkit._solvers.linalg import whiten
from gelkit._sums.covariance import cluster_sums
from gelkit._sums.sets import Sets


class Pair(NamedTuple):
    """The 2p estimates are those before the split, and then those after. Rows are summed in n blocks."""

    theta: np.ndarray  # (2, p)
    cov: np.ndarray  # (2p, 2p)
    influence: np.ndarray  # (2p, n) whose sum, at the true parameters, would be the estimates' error
    ends: np.ndarray  # (n,) the rows up to the end of each block
    rows_before: int
    status: int

    @property
    def is_before(self) -> np.ndarray:
        return self.ends <= self.rows_before

    def fitted(self, regression: Regression) -> np.ndarray:
        """(2, n) the response and each side's fitted values, as means over the blocks."""
        sides = np.split(regression.x, [self.rows_before])
        series = [regression.y, np.concatenate([x @ theta for x, theta in zip(sides, self.theta, strict=True)])]
        return np.add.reduceat(series, np.append(0, self.ends[:-1]), axis=1) / np.diff(self.ends, prepend=0)

    def among(self, theta: np.ndarray, free: np.ndarray) -> "Pair":
        """As the `free` ones of a model whose other parameters are held at `theta`."""
        placing, sides = np.kron(np.eye(2), np.eye(len(theta))[:, free]), np.array([theta, theta])
        sides[:, free] = self.theta
        return self._replace(theta=sides, cov=placing @ self.cov @ placing.T, influence=placing @ self.influence)


def response(estimation: Estimation, sets: Sets, found: Estimate) -> np.ndarray:
    """(S, R, P, q) minus the derivative of the unknowns in each group's sum of moments."""
    parts, problems = found.parts, estimation.problems(sets)
    weight = found.solution.weight_root if estimation.steps == 1 else whiten(parts.omega).factor
    scale = parts.n[..., None, None]
    return bread(estimation.layout, parts.jacobian * scale, weight / scale**0.5, problems.lower < problems.upper)[0]


def pair_at(problems: list[tuple[Estimation, Sets]], theta: np.ndarray, periods: np.ndarray | None = None) -> Pair:
    """From one problem for each side, or one for both. They start at the scan's `theta`, so they find its minimum.

    Args:
        periods: For a panel, the rows up to the end of each. Its clusters are on both sides.
    """
    from scipy.linalg import block_diag

    sample, split = problems[0][0].sample, problems[0][1].end[0, 0]
    rows = sample.moments.rows
    ends = block_ends(rows, np.array([split]), sample.clusters) if periods is None else periods
    shares_clusters = periods is not None and sample.clusters is not None
    thetas, covs, influences, by_cluster, status = [], [], [], [], 0
    for (estimation, sets), own in zip(problems, np.split(theta, len(problems)), strict=True):
        found, places = _refit(estimation, sets, own), estimation.layout.places.ravel()
        influence = np.zeros((len(places), rows))
        for group, slopes in enumerate(response(estimation, sets, found)[0]):
            side = slice(sets.begin[0, group], sets.end[0, group])
            influence[:, side] = -slopes[places] @ estimation.sample.raw_at(found.parts.theta[0, group])[:, side]
        thetas.append(found.parts.theta[0])
        covs.append(found.cov[0][np.ix_(places, places)])
        influences.append(np.add.reduceat(influence, np.append(0, ends[:-1]), axis=1))
        if shares_clusters:
            assert sample.clusters is not None
            count = np.max(sample.clusters) + 1
            by_cluster.append(estimation.sample.span**0.5 * cluster_sums(influence, sample.clusters, count))
        status = max(status, int(found.status[0]))
    cov = np.vstack(by_cluster) @ np.vstack(by_cluster).T if shares_clusters else block_diag(*covs)
    return Pair(np.vstack(thetas), cov, np.vstack(influences), ends, int(split), status)


def _refit(estimation: Estimation, sets: Sets, theta: np.ndarray) -> Estimate:
    estimation = estimation.replace(optimizer=None, reference=None)
    cold = estimation.cold_start(1)
    x = cold.x.copy()
    x[0, estimation.layout.places] = theta
    return fit_batch(estimation.prepared(), sets, Start(x, x, cold.lam, ~cold.warm), cold.lam)
