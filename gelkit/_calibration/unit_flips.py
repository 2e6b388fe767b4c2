"""Wald and LM for a panel whose units' scores have random signs: a wild cluster bootstrap of the linearised model.

Each draw takes one Newton step on both sides and estimates its variance afresh. For least squares that is exact.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.full_sample import Fitted
from gelkit._estimators.problems import Layout
from gelkit._solvers.linalg import inverse, whiten
from gelkit._sums.covariance import cluster_sums
from gelkit._sums.sample import Sample

MOST_GROUPS = 200  # more clusters than that are pooled, which leaves them independent


@dataclasses.dataclass(frozen=True)
class Flips:
    scores: np.ndarray  # (K, C, P) each group's, for the unknowns of both sides at each of K splits
    hessians: np.ndarray  # (K, C, P, P) minus their derivatives
    common: np.ndarray  # (P, p) the unknowns as a function of parameters that do not change
    contrast: np.ndarray  # (r, P) the change
    inflation: np.ndarray  # (K,) of the sample's variance, for absorbed effects. Draws do not estimate those again

    @classmethod
    def of(
        cls,
        full: Fitted,
        samples: Sample | Iterable[Sample],
        theta: np.ndarray,
        clusters: np.ndarray,
        edges: np.ndarray,
        layout: Layout,
        changing: tuple[int, ...],
    ) -> "Flips":
        """`edges` are the first row, the splits and the end. There is one sample for all splits, or one for each."""
        parts, root = full.estimate.parts, full.estimate.solution.weight_root
        root = root[0] if full.estimation.steps == 1 else whiten(parts.omega).factor
        white = whiten(parts.jacobian @ root.T @ root @ parts.jacobian.T).factor
        loadings = white.T @ white @ parts.jacobian @ root.T @ root
        groups, count = clusters % MOST_GROUPS, min(clusters.max() + 1, MOST_GROUPS)

        def cumulative(sample: Sample, ends: np.ndarray) -> np.ndarray:
            """(len(ends), C, p, 1 + p) the scores and minus their derivatives, from the first row."""
            rows = sample.on(take(full.estimation.all_rows(), 0), theta[None]).raw
            series = np.array(
                [np.vstack([rows.along(one[None]), -rows.slopes_along(one[None])[0]]) for one in loadings]
            )
            runs = [slice(a, b) for a, b in zip([edges[0], *ends], ends, strict=False)]
            return np.moveaxis(
                np.cumsum([cluster_sums(series[..., run], groups[run], count) for run in runs], axis=0), -1, 1
            )

        if isinstance(samples, Sample):
            *before, total = cumulative(samples, edges[1:])
            sums, inflation = [np.stack([one, total]) for one in before], [1.0] * len(before)
        else:
            sums, inflation = [], []
            for sample, split in zip(samples, edges[1:-1], strict=True):
                sums.append(cumulative(sample, np.array([split, edges[-1]])))
                inflation.append(sample.span if sample.clusters is not None else 1.0)
        sides, selection = np.diff(sums, axis=1, prepend=0), layout.selection
        scores = np.einsum("krci,riu->kcu", sides[..., 0], selection)
        hessians = np.einsum("riu,krcij,rjv->kcuv", selection, sides[..., 1:], selection, optimize=True)
        common = np.minimum(selection.sum(axis=0).T, 1)
        flips = cls(scores, hessians, common, (selection[0] - selection[1])[list(changing)], np.array(inflation))
        restricted = [flips._restricted(k, scores[k, ..., None])[..., 0] for k in range(len(scores))]
        return dataclasses.replace(flips, scores=np.array(restricted))

    def _restricted(self, k: int, scores: np.ndarray) -> np.ndarray:
        """(C, P, N) after a Newton step in parameters that are the same on both sides."""
        hessian = self.common.T @ self.hessians[k].sum(axis=0) @ self.common
        return scores - self.hessians[k] @ (self.common @ inverse(hessian) @ self.common.T @ scores.sum(axis=0))

    def signs(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return 2.0 * rng.integers(2, size=(self.scores.shape[1], 1, count)) - 1

    def at(self, splits: slice) -> "Flips":
        scores, hessians, inflation = take((self.scores, self.hessians, self.inflation), splits)
        return dataclasses.replace(self, scores=scores, hessians=hessians, inflation=inflation)

    @property
    def errors(self) -> np.ndarray:
        """(r,) the standard errors of the change, at the middle split."""
        k = len(self.scores) // 2
        return np.linalg.norm(self.contrast @ inverse(self.hessians[k].sum(axis=0)) @ self.scores[k].T, axis=1)

    def paths(
        self, signs: np.ndarray | None = None, names: tuple[str, ...] = ("wald", "lm"), shifts: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """(N, K) for signs (C, 1, N); or the sample's own, with N = 1. The unknowns may be moved by `shifts` (K, P)."""
        found: dict[str, list] = {name: [] for name in names}
        for k, (own, hessians) in enumerate(zip(self.scores, self.hessians, strict=True)):
            scores, bread = own[..., None] * (1.0 if signs is None else signs), inverse(hessians.sum(axis=0))
            scores = scores if shifts is None else scores + hessians @ shifts[k, :, None]
            step = bread @ scores.sum(axis=0)
            for name in names:
                left = scores - hessians @ step if name == "wald" else self._restricted(k, scores)
                influence = np.ascontiguousarray((self.contrast @ bread @ left).T)
                found[name].append(whiten(influence @ influence.mT).norm2((self.contrast @ step).T))
        inflation = self.inflation if signs is None else 1.0
        return {name: np.column_stack(columns) / inflation for name, columns in found.items()}
