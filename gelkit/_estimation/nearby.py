"""Approximate estimates for the sets near an anchor: the estimator's own steps, on Taylor series of its sums."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, Members, join, only, take
from gelkit._estimation import running
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, complete
from gelkit._estimation.many import Keep, fit_batch, fit_sets
from gelkit._estimators import etel
from gelkit._estimators.divergences import Rho
from gelkit._estimators.gel import GEL, ThetaSums, Tilting, in_lam
from gelkit._estimators.problems import Start
from gelkit._solvers import status as code
from gelkit._solvers.linalg import combine, diagonal, whiten
from gelkit._solvers.multiplier import Concave
from gelkit._sums.basis import Tangent
from gelkit._sums.batching import in_parallel
from gelkit._sums.nearby import Curved, Linear, Pieces, cubic, runs, slopes_of
from gelkit._sums.polynomials import Expansion, Polynomials
from gelkit._sums.row_sums import RowSums, Totals
from gelkit._sums.rows import General, Rows, total
from gelkit._sums.running import Running
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile

_NUMBERS_AT_ONCE = 2**19  # in the sums of the sets that are solved together


def applies(estimation: Estimation) -> bool:
    is_gel = isinstance(estimation.estimator, GEL) and estimation.optimizer is None and not estimation.sample.units
    return is_gel or running.as_polynomial(estimation) is not None


class Guess(NamedTuple):
    start: Start
    restricted_lam: Array

    @classmethod
    def of(cls, found: Estimate) -> "Guess":
        solution = found.solution
        return cls(
            Start(solution.x, solution.first, solution.lam, found.status == code.CONVERGED), found.restricted.lam
        )


class Series(NamedTuple):
    """For each of A anchors."""

    own: Sets  # (A, R)
    estimate: Guess
    derivatives: Any


class Nearby:
    def __init__(self, estimation: Estimation) -> None:
        self._given = estimation
        self.estimation = estimation.replace(sample=estimation.sample.for_scan()).prepared()
        is_gel = isinstance(estimation.estimator, GEL)
        self._series = (_SaddleSeries if is_gel else _MomentSeries)(self.estimation)

    def refit(self, sets: Sets, guess: Guess) -> Estimate:
        """Exact estimates. Where a guess was no good, the fit is cold."""
        found = fit_batch(self.estimation, sets, *guess)
        redo = ~guess.start.warm | (found.status != code.CONVERGED) | found.solution.doubtful
        return only(redo, lambda members: fit_sets(self._given, take(sets, members)), found)

    def expand(self, own: Sets, anchors: Estimate) -> Series:
        return Series(own, Guess.of(anchors), self._series.derivatives(self.estimation.problems(own).sums, anchors))

    def estimate(self, series: Series, owners: Array, sets: Sets, keep: Keep) -> Any:
        """keep(estimates) for sets (S, R), each from the anchor that owns it. Any in doubt are stalled."""
        estimation, estimator = self.estimation, self.estimation.estimator

        def solve(members: Array) -> Any:
            own, anchors = take(sets, members), owners[members]
            problems = estimation.problems(own, self._series.sums(series, anchors, own))
            start, held_lam = take(series.estimate, anchors)
            if isinstance(estimator, GEL):
                solution = estimator.descend(problems, start.x, start.lam, start.warm)
            else:
                solution = estimator.solve(problems, start)
            found = complete(estimation, problems, solution, held_lam)
            trusted = (found.status == code.CONVERGED) & np.isfinite(found.restricted.criterion).all(axis=1)
            return keep(found._replace(status=np.where(trusted, found.status, code.STALLED)))

        order = np.argsort(owners, kind="stable")
        numbers = sets.begin.size * ((estimation.moments.p + 1) * estimation.moments.q) ** 2
        blocks = np.array_split(order, min(-(-numbers // _NUMBERS_AT_ONCE), len(order)))
        return take(join(in_parallel(solve, blocks, "Expanding")), np.argsort(order))


def leave_out(estimation: Estimation, sets: Sets, whole: Sets) -> Estimate:
    """Approximate estimates for sets that each lack a few rows, from `whole` (1, R), which has their form."""
    near = Nearby(estimation)
    series = near.expand(whole, fit_sets(estimation, whole))
    return near.estimate(series, np.zeros(len(sets.begin), int), sets, lambda found: found)


class _MomentSeries:
    """For GMM, CUE and likelihoods."""

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, rows = estimation, estimation.rows_for_first_weight()
        self._first = None if rows is None else Running(rows, rows)
        self._at_reference = Expansion(estimation.sample, Tangent(estimation.reference))

    def _points(self, start: Start) -> list[Array]:
        """The estimate, and the first step's if that differs."""
        layout, moments = self._estimation.layout, self._estimation.moments
        differs = (self._estimation.steps or 0) > 1 and start.x.shape[1] < len(layout.groups) * moments.q
        return [layout.thetas(x) for x in (start.x, start.first)[: 1 + differs]]

    def derivatives(self, exact: RowSums, anchors: Estimate) -> list[Array]:
        scales = diagonal(anchors.parts.information) ** -0.5
        return [Curved.curvature(exact, point, scales) for point in self._points(Guess.of(anchors).start)]

    def sums(self, series: Series, owners: Array, sets: Sets) -> Curved:
        estimation = self._estimation

        def around(points: Array, curvature: Array) -> tuple[Polynomials, Array]:
            def of_anchor(anchor: int, run: slice) -> Any:
                groups = [Expansion(estimation.sample, Tangent(theta)) for theta in points[anchor]]
                return join([one.over(take(sets, np.s_[run, r, None])) for r, one in enumerate(groups)], axis=1)

            polynomials = Polynomials(join([of_anchor(*run) for run in runs(owners)]), None, Tangent(points[owners]))
            return polynomials, curvature[owners] * sets.sizes[..., None, None, None]

        def by_anchor(over: Callable[[Sets], Any]) -> Any:  # running sums are for sets that lie close together
            return join([over(take(sets, run)) for _, run in runs(owners)])

        first = self._first and by_anchor(self._first.by_group)
        at_reference = Polynomials(by_anchor(self._at_reference.over), first, Tangent(estimation.reference))
        return Curved([*map(around, self._points(series.estimate.start), series.derivatives)], at_reference)


@dataclasses.dataclass(frozen=True)
class _SaddleSums:
    """Stands in for `RowSums` in GEL's descent, its final sums, and its multiplier at the reference."""

    gel: GEL
    joint: Linear  # in (theta, lam)
    held: Linear  # in lam
    total_at_reference: Callable[[], Array]  # (S, R, q)
    centring: float  # 2K + 1 if the covariance is centred, else zero

    @property
    def n(self) -> Array:
        return self.joint.n

    def __getitem__(self, members: Members) -> "_SaddleSums":
        joint, held, total = self.joint[members], self.held[members], lambda: self.total_at_reference()[members]
        return dataclasses.replace(self, joint=joint, held=held, total_at_reference=total)

    def at_reference(self, _: Callable, lam: Array) -> Concave:
        old, new, step = self.held(lam)
        value, gradient = cubic(old.value, old.gradient, -old.curvature, -new.curvature, step)
        return Concave(value, gradient, new.curvature, self.n > 0)

    def of(self, function: Callable, theta: Array, lam: Array) -> Any:
        (old, old_totals, _), (new, totals, tilting), step = self.joint(join([theta, lam], axis=-1))
        p = theta.shape[-1]
        slope = join([old.others.gradient, old.gradient], axis=-1)
        value, slope = cubic(old.value, slope, _joint_hessian(old), _joint_hessian(new), step)
        saddle = Concave(value, slope[..., p:], new.curvature, self.n > 0, new.others._replace(gradient=slope[..., :p]))
        if function == self.gel.saddle_sums:
            return saddle
        if function == self.gel.lam_sums:
            return saddle._replace(others=None)
        sum_of_g = old_totals.total + combine(step[..., :p], old_totals.jacobian + totals.jacobian) / 2
        if function is etel.lagrangian_sums:
            return saddle._replace(others=etel.Lagrangian.from_sums(saddle, sum_of_g, self.n, lam))
        covariance = (
            totals.covariance - self.centring * sum_of_g[..., None] * (sum_of_g / self.n[..., None])[..., None, :]
        )
        mass = value - self.n if isinstance(self.gel, etel.ETEL) else tilting.mass  # its criterion needs every digit
        return Totals(sum_of_g, totals.jacobian, covariance), tilting._replace(value=value, mass=mass)


def _joint_hessian(sums: Concave) -> Array:
    others: ThetaSums = sums.others
    return join([join([others.direct, others.cross], axis=-1), join([others.cross.mT, -sums.curvature], axis=-1)], -2)


class _SaddleSeries:
    """For GEL."""

    def __init__(self, estimation: Estimation) -> None:
        assert isinstance(estimation.estimator, GEL) and estimation.reference_rows is not None
        self._estimation, self._gel = estimation, estimation.estimator
        self._sample: Sample = estimation.sample
        self._at_reference: Array = estimation.reference_rows.fixed.z  # type: ignore[union-attr]
        self._running = Running(self._at_reference, np.ones((1, estimation.moments.rows)))

    def derivatives(self, exact: RowSums, anchors: Estimate) -> tuple:
        """Of the sums in (theta, lam), and of those at the reference in lam."""
        parts, gel, p = anchors.parts, self._gel, self._sample.moments.p
        exact = dataclasses.replace(exact, sample=dataclasses.replace(self._sample, center=False))
        lam_scales = self._sample.span * (diagonal(whiten(parts.omega).inverse) / parts.n[..., None]) ** 0.5
        scales = join([diagonal(parts.information) ** -0.5, lam_scales], axis=-1)

        def joint(numbers: Array, points: Array) -> tuple:
            return exact[numbers].of(_OnTile(gel.rho), points[..., :p], points[..., p:])

        def held(numbers: Array, lams: Array) -> Concave:
            return exact[numbers].at_reference(gel.lam_sums, lams)

        in_both = slopes_of(joint, join([parts.theta, parts.lam], axis=-1), scales)
        return in_both, slopes_of(held, anchors.restricted.lam, lam_scales)

    def sums(self, series: Series, owners: Array, sets: Sets) -> _SaddleSums:
        sample, gel, (start, held_lam) = self._sample, self._gel, series.estimate
        theta = self._estimation.layout.thetas(start.x)

        def rows_at(point: Array, rows: Array) -> list[Array]:
            if sample.smoother is None:
                return [np.moveaxis(x, -2, 0) for x in sample.at(point, rows)]
            return [np.moveaxis(sample.smooth(x)[..., rows], -2, 0) for x in sample.at(point)]

        def joint_terms(r: int, pieces: Pieces) -> tuple:
            """The few rows' second derivatives of the moments are left out."""
            w, lams = pieces.weights, start.lam[pieces.anchors, r]
            g, slopes = join([rows_at(theta[anchor, r], pieces.rows[run]) for anchor, run in runs(pieces.anchors)])
            each = General(g * w[:, None], slopes * w[:, None, None], lambda *_: 0.0)
            return _all_sums(gel.rho, each, w, lams, sample.span * each.outer(w))

        def held_terms(r: int, pieces: Pieces) -> Concave:
            each = General(np.moveaxis(self._at_reference[:, pieces.rows] * pieces.weights, -2, 0))
            return in_lam(gel.rho, each, pieces.weights, held_lam[pieces.anchors, r])

        in_both, in_held = series.derivatives
        joint = Linear.of(series.own, join([theta, start.lam], axis=-1), in_both, joint_terms, owners, sets)
        held = Linear.of(series.own, held_lam, in_held, held_terms, owners, sets)

        def totals() -> Array:
            return join([self._running.by_group(take(sets, run))[..., 0] for _, run in runs(owners)])

        return _SaddleSums(gel, joint, held, totals, sample.span * sample.center)


def _all_sums(rho: Rho, rows: Rows, w: Array, lam: Array, covariance: Array) -> tuple[Concave, Totals, Tilting]:
    """GEL's `saddle_sums` and `final_sums`, which have several in common."""
    saddle = in_lam(rho, rows, w, lam, with_theta=True)
    totals = Totals(total(rows, w), saddle.others.jacobian, covariance)
    return saddle, totals, Tilting.of(rho, rows, w, lam, saddle.value)


@dataclasses.dataclass(frozen=True)
class _OnTile:
    rho: Rho

    def __call__(self, tile: Tile, lam: Array) -> tuple[Concave, Totals, Tilting]:
        return _all_sums(self.rho, tile.rows, tile.weights, lam, tile.covariance())
