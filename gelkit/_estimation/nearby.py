"""Approximate estimates for the sets near an anchor: the estimator's own steps, on Taylor series of its sums."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gelkit._arrays import Array, Members, join, take
from gelkit._estimation import affine
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, complete
from gelkit._estimation.many import Keep
from gelkit._estimators.etel import ETEL
from gelkit._estimators.gel import GEL, ThetaSums, Tilting, in_lam
from gelkit._estimators.problems import Start
from gelkit._solvers import status as code
from gelkit._solvers.linalg import combine, diagonal, whiten
from gelkit._solvers.multiplier import Concave
from gelkit._sums.nearby import Curved, Linear, cubic, side_by_side, slopes_of
from gelkit._sums.polynomials import Expansion, Polynomials
from gelkit._sums.row_sums import RowSums, Totals
from gelkit._sums.rows import General, total
from gelkit._sums.running import Running, blocks
from gelkit._sums.sets import Sets


def applies(estimation: Estimation) -> bool:
    estimator = estimation.estimator
    is_gel = isinstance(estimator, GEL) and not isinstance(estimator, ETEL) and estimation.optimizer is None
    return is_gel or affine.as_polynomial(estimation) is not None


class Nearby:
    def __init__(self, estimation: Estimation) -> None:
        self.estimation = estimation = estimation.prepared()
        if not isinstance(estimation.estimator, GEL):
            rows = estimation.rows_for_first_weight()
            self._first = None if rows is None else Running(rows, rows)
            self._at_reference = Expansion(estimation.sample, estimation.reference)

    def __call__(self, anchor: Estimate, own: Sets, sets: Sets, keep: Keep) -> Any:
        """keep(estimates) for sets (S, R), from the anchor's on the sets `own` (1, R). Any in doubt are stalled."""
        estimation, estimator = self.estimation, self.estimation.estimator
        exact = estimation.problems(own).sums
        sums_for = _saddle_sums(estimator, exact, anchor) if isinstance(estimator, GEL) else self._curved(exact, anchor)
        numbers = len(estimation.layout.groups) * ((estimation.moments.p + 1) * estimation.moments.q) ** 2
        parts = []
        for block in blocks(sets, numbers):
            problems = estimation.problems(take(sets, block), sums_for(take(sets, block)))
            count = len(problems.lower)
            known, held_lam = take(take((anchor.solution, anchor.restricted.lam), None), np.zeros(count, int))
            start = Start(known.x, known.first, known.lam, np.ones(count, bool))
            if isinstance(estimator, GEL):
                solution = estimator.descend(problems, start.x, start.lam, start.warm)
            else:
                solution = estimator.solve(problems, start)
            found = complete(estimation, problems, solution, held_lam)
            trusted = (found.status == code.CONVERGED) & np.isfinite(found.restricted.criterion).all(axis=1)
            parts.append(keep(found._replace(status=np.where(trusted, found.status, code.STALLED))))
        return join(parts)

    def _curved(self, exact: RowSums, anchor: Estimate) -> Callable[[Sets], Curved]:
        estimation, scales = self.estimation, diagonal(anchor.parts.information) ** -0.5
        points = [anchor.parts.theta]
        if (anchor.solution.first != anchor.solution.x).any() and estimation.steps:
            points.append(estimation.layout.thetas(anchor.solution.first))
        expansions = [[Expansion(estimation.sample, theta) for theta in point] for point in points]
        curvatures = [Curved.curvature(exact, point, scales) for point in points]

        def over(sets: Sets) -> Curved:
            def around(groups: list[Expansion], point: Array) -> Polynomials:
                each = [groups[r].over(take(sets, np.s_[:, r, None])) for r in range(len(point))]
                return side_by_side([Polynomials(one, None, theta) for one, theta in zip(each, point, strict=True)])

            first = self._first and self._first.by_group(sets)
            at_reference = Polynomials(self._at_reference.over(sets), first, estimation.reference)
            return Curved([*zip(map(around, expansions, points), curvatures, strict=True)], at_reference)

        return over


@dataclasses.dataclass(frozen=True)
class _SaddleSums:
    """Stands in for `RowSums` in GEL's descent, its final sums, and its multiplier at the reference."""

    gel: GEL
    joint: Linear  # in (theta, lam)
    held: Linear  # in lam
    centring: float  # 2K + 1 if the covariance is centred, else zero

    @property
    def n(self) -> Array:
        return self.joint.n

    def __getitem__(self, members: Members) -> "_SaddleSums":
        return dataclasses.replace(self, joint=self.joint[members], held=self.held[members])

    def at_reference(self, _: Callable, lam: Array) -> Concave:
        old, new, step = self.held(lam)
        value, gradient = cubic(old.value, old.gradient, -old.curvature, -new.curvature, step)
        return Concave(value, gradient, new.curvature, self.n > 0)

    def of(self, function: Callable, theta: Array, lam: Array) -> Any:
        (old, old_totals, _), (new, totals, tilting), step = self.joint(join([theta, lam], axis=-1))
        p = theta.shape[-1]
        slope = join([old.others.gradient, old.gradient], axis=-1)
        value, slope = cubic(old.value, slope, _joint_hessian(old), _joint_hessian(new), step)
        if function == self.gel.saddle_sums:
            others = new.others._replace(gradient=slope[..., :p])
            return Concave(value, slope[..., p:], new.curvature, self.n > 0, others)
        sum_of_g = old_totals.total + combine(step[..., :p], old_totals.jacobian + totals.jacobian) / 2
        covariance = (
            totals.covariance - self.centring * sum_of_g[..., None] * (sum_of_g / self.n[..., None])[..., None, :]
        )
        return Totals(sum_of_g, totals.jacobian, covariance), tilting._replace(value=value)


def _joint_hessian(sums: Concave) -> Array:
    others: ThetaSums = sums.others
    return join([join([others.direct, others.cross], axis=-1), join([others.cross.mT, -sums.curvature], axis=-1)], -2)


def _saddle_sums(gel: GEL, exact: RowSums, anchor: Estimate) -> Callable[[Sets], _SaddleSums]:
    sample, own, p = exact.sample, take(exact.sets, 0), exact.sample.moments.p
    theta, lam, held_lam = anchor.parts.theta, anchor.parts.lam, anchor.restricted.lam
    exact = dataclasses.replace(exact, sample=dataclasses.replace(sample, center=False))
    lam_scales = sample.span * diagonal(whiten(anchor.parts.omega).inverse / own.sizes[:, None, None]) ** 0.5
    point, scales = join([theta, lam], axis=1), join([diagonal(anchor.parts.information) ** -0.5, lam_scales], axis=1)

    def joint(points: Array) -> tuple:
        return exact[[0] * len(points)].of(_Together(gel), points[..., :p], points[..., p:])

    joint_at_anchor = slopes_of(joint, point, scales)
    held_at_anchor = slopes_of(
        lambda lams: exact[[0] * len(lams)].at_reference(gel.lam_sums, lams), held_lam, lam_scales
    )
    series = [[sample.smooth(x) for x in sample.at(one)] for one in theta]

    def joint_terms(r: int, rows: slice) -> tuple:
        """Each row is a set of its own. The few rows' second derivatives of the moments are left out."""
        g, slopes = (np.moveaxis(x[..., rows], -1, 0)[..., None] for x in series[r])
        each = General(g, slopes, lambda *_: 0.0)
        ones, lams = np.ones((len(each.g), 1)), lam[r] + np.zeros((len(each.g), 1))
        totals = Totals(total(each, ones), each.jacobian(ones), sample.span * each.outer(ones))
        return in_lam(gel.rho, each, ones, lams, with_theta=True), totals, Tilting.of(gel.rho, each, ones, lams)

    def held_terms(r: int, rows: slice) -> Concave:
        assert exact.reference_rows is not None and exact.reference_rows.instruments is not None
        each = General(exact.reference_rows.instruments[:, rows].T[..., None])
        return in_lam(gel.rho, each, np.ones((len(each.g), 1)), held_lam[r] + np.zeros((len(each.g), 1)))

    def over(sets: Sets) -> _SaddleSums:
        in_both = Linear.of(own, sets, point, joint_at_anchor, joint_terms)
        in_held = Linear.of(own, sets, held_lam, held_at_anchor, held_terms)
        return _SaddleSums(gel, in_both, in_held, sample.span * sample.center)

    return over


@dataclasses.dataclass(frozen=True)
class _Together:
    gel: GEL

    def __call__(self, tile: Any, lam: Array) -> tuple:
        return self.gel.saddle_sums(tile, lam), *self.gel.final_sums(tile, lam)
