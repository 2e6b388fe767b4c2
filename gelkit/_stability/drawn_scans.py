"""The scans of many bootstrap draws, as one batch of fits.

A draw is fitted at the splits that `Outline` asks for. Between them its paths follow those of the model linearised at
the draw's estimate, which need only partial sums. A draw that is too wild for that is fitted at every split.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, join, nan_unless, pieces, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimation.levels import fit_by_levels
from gelkit._estimation.many import fit_batch
from gelkit._estimation.warm_starts import Origins
from gelkit._estimators.problems import Start
from gelkit._solvers.linalg import apply, combine, diagonal, whiten
from gelkit._solvers.status import CONVERGED, usable
from gelkit._stability.break_scan import Scan, score_path, statistics
from gelkit._stability.outline import Outline
from gelkit._sums.batching import one_blas_thread
from gelkit._sums.drawn import gathered_back
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile

_ROWS_AT_ONCE = 2**18  # in the draws of one batch
_SETS_AT_ONCE = 2**14
_SIDES = 60  # of a scan, which take about as much work as a draw


class _Draws(NamedTuple):
    order: Array  # (D, T) rows of the data
    estimate: Estimate  # on all of them
    sums: Array  # (D, T + 1, q) of the moments there, over the first rows


class _Doubtful(NamedTuple):
    """Warm fits that a cold one must confirm."""

    numbers: Array  # (N,) of their draws
    sets: Sets  # (N, R) of places in those
    x: Array


class DrawnScans:
    def __init__(self, scan: Scan, splits: np.ndarray, reps: int) -> None:
        sample, self._rows = scan.estimation.sample, scan.estimation.moments.rows
        self._scan, self._splits = scan, splits
        self.width = int(np.clip(_ROWS_AT_ONCE / self._rows, 1, reps))
        self._has_order = sample.smoother is not None or sample.window is not None
        # About so many sides will be fitted, each as long as a short scan's two.
        like = Sets.of(np.zeros((reps * min(2 * len(splits), _SIDES), 1)), self._rows)
        sample = dataclasses.replace(sample, centre=scan.full.raw.mean(axis=1)).for_scan()
        sample = sample.compiled_for(like._replace(order=like.begin) if self._has_order else like)
        self._on_all_rows = scan.full.for_subsamples.replace(sample=sample).prepared()
        self._on_sides = scan.estimation.replace(sample=sample, reference=None).prepared()

    @one_blas_thread
    def paths(self, order: Array) -> dict[str, Array]:
        """(D, S) for each test, from the draws' rows (D, T)."""
        scan, splits, estimation = self._scan, self._splits, self._on_all_rows
        everything = take(estimation.all_rows(), [0] * len(order))
        cold = estimation.cold_start(len(order))
        full = fit_batch(estimation, self._drawn(everything, order), cold, cold.lam)
        in_order = estimation.problems(everything._replace(order=order[:, None])).sums
        rows = in_order.of(_moments, full.parts.theta)[:, 0]
        draws = _Draws(order, full, np.pad(rows.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0))).mT)

        tests = [one for one in statistics(scan.estimation, scan.changing) if one.name != "lm"]
        linear = self._linear_paths(draws)
        outline = Outline(np.array([linear[one.process] for one in tests]), splits / self._rows)
        wanted = usable(full.status)[:, None] & outline.first_places
        doubts, width = [], 16 * _ROWS_AT_ONCE // self._rows
        while wanted.any():
            found, doubtful = join([self._fit(draws, *piece) for piece in pieces(np.nonzero(wanted), width)])
            wanted = outline.add(wanted, np.array([found[one.name] for one in tests]))
            doubts.append(doubtful)
            # A few doubts wait to be settled together. Many are settled now, which spares their draws more fits.
            if len(doubtful.numbers) > len(order) or not wanted.any():
                self._settle(draws, join(doubts), outline, width)
                wanted, doubts = wanted & ~outline.is_wild[:, None], []
        paths = {one.name: path for one, path in zip(tests, outline.paths, strict=True)}
        for wild in pieces(np.flatnonzero(outline.is_wild), _SETS_AT_ONCE // (2 * len(splits))):
            for name, path in self._at_every_split(draws, wild, width).items():
                paths[name][wild] = path
        if scan.estimation.steps != 1:
            lm = score_path(take(full.parts, np.s_[:, 0]), rows, np.ones(self._rows), splits, scan.changing)
            paths["lm"] = nan_unless(usable(full.status), lm)
        return paths

    def _drawn(self, sets: Sets, order: Array) -> Sets:
        """Sets (N, R) of places in draws (N, T). Where the order does not matter, counts are quicker."""
        order = np.broadcast_to(order[:, None], (*sets.begin.shape, self._rows))
        if self._has_order:
            return sets._replace(order=order.astype(np.int32))
        return sets.with_counts(gathered_back(sets.contain(np.arange(self._rows)), order[:, 0]))

    def _linear_paths(self, draws: _Draws) -> dict[str, Array]:
        """(D, S) for the change in the parameters, and for the moments that are left over."""
        parts, n = take(draws.estimate.parts, np.s_[:, 0]), self._splits[:, None]
        before, whole = draws.sums[:, self._splits], draws.sums[:, -1:]
        omega, is_efficient = whiten(parts.omega), self._on_sides.steps != 1
        weight = omega.inverse if is_efficient else draws.estimate.solution.weight[:, 0]
        loading = parts.jacobian[:, list(self._scan.changing)] @ weight
        loading = whiten(loading @ parts.omega @ loading.mT).factor @ loading
        bridge = (before - n / self._rows * whole) @ loading.mT / (n * (1 - n / self._rows)) ** 0.5

        jacobian = parts.jacobian @ omega.factor.mT
        spare = omega.factor.mT - omega.factor.mT @ whiten(jacobian @ jacobian.mT).sandwich(jacobian.mT)
        left_over = (before @ spare) ** 2 / n + ((whole - before) @ spare) ** 2 / (self._rows - n)
        return {"bridge": (bridge**2).sum(axis=-1), "overid": left_over.sum(axis=-1)}

    def _fit(self, draws: _Draws, numbers: Array, places: Array) -> tuple[dict[str, Array], _Doubtful]:
        """The statistics (N,) of these draws at these places among the splits, from warm starts."""
        scan, count = self._scan, len(numbers)
        sets = join([family.sets(self._splits[places], self._rows) for family in scan.families])
        numbers = np.tile(numbers, len(scan.families))
        totals = draws.sums[numbers[:, None], sets.end] - draws.sums[numbers[:, None], sets.begin]
        full, drawn = take(draws.estimate, numbers), self._drawn(sets, draws.order[numbers])
        references = full.parts.theta + np.zeros((*sets.begin.shape, 1))
        estimation = self._on_sides.replace(reference=references)
        found = fit_batch(estimation, drawn, *_linear_start(estimation, full, totals, sets.sizes))
        sides = scan.families[0].sides(found)
        paths = scan.combine([take(sides, slice(i, i + count)) for i in range(0, len(numbers), count)]).paths
        in_doubt = usable(found.status) & ((found.status != CONVERGED) | found.solution.doubtful)
        return paths, take(_Doubtful(numbers, sets, found.solution.x), np.flatnonzero(in_doubt))

    def _at_every_split(self, draws: _Draws, numbers: Array, width: int) -> dict[str, Array]:
        """(N, S) by the rules of the sample's own scan."""
        scan, layout, sides = self._scan, self._on_sides.layout, self._scan.sets(self._splits)
        sets, owners = join([sides] * len(numbers)), numbers.repeat(len(sides.begin))

        def fit(own: Array, start: Start, restricted_lam: Array) -> Estimate:
            some = take(sets, own)
            references = draws.estimate.parts.theta[owners[own]] + np.zeros((*some.begin.shape, 1))
            drawn = self._drawn(some, draws.order[owners[own]])
            return fit_batch(self._on_sides.replace(reference=references), drawn, start, restricted_lam)

        solution = draws.estimate.solution
        origins = Origins(layout.collect(solution.first[owners]), layout.collect(solution.x[owners]))
        found = scan.families[0].sides(fit_by_levels(self._on_sides, sets, fit, width, origins=origins))
        return join([take(scan.combine(scan.by_family(one)).paths, None) for one in pieces(found, len(sides.begin))])

    def _settle(self, draws: _Draws, doubts: _Doubtful, outline: Outline, width: int) -> None:
        """Among several minima only a whole scan can choose."""
        for piece in pieces(take(doubts, np.flatnonzero(~outline.is_wild[doubts.numbers])), width):
            outline.is_wild[piece.numbers[~self._is_confirmed(draws, piece)]] = True

    def _is_confirmed(self, draws: _Draws, warm: _Doubtful) -> Array:
        """(N,) whether a cold fit ends at the same point."""
        first = self._on_sides.layout.collect(draws.estimate.solution.first[warm.numbers])
        cold = self._on_sides.cold_start(len(first))._replace(x=first, first=first)
        found = fit_batch(self._on_sides, self._drawn(warm.sets, draws.order[warm.numbers]), cold, cold.lam)
        return usable(found.status) & ((found.solution.x - warm.x) ** 2 <= 1e-6 * diagonal(found.cov)).all(axis=1)


def _moments(tile: Tile) -> Array:
    return tile.rows.g


def _linear_start(estimation: Estimation, full: Estimate, totals: Array, n: Array) -> tuple[Start, Array]:
    """One GMM step from the draw's estimate, for the sums (N, R, q) there; and the multiplier before that step."""
    layout, jacobian, omega = estimation.layout, full.parts.jacobian, whiten(full.parts.omega)
    information = layout.add_matrices(n[..., None, None] * omega.sandwich(jacobian))
    step = -whiten(information).solve(layout.add_vectors(apply(jacobian, omega.solve(totals))))
    lower, upper = layout.collect(estimation.lower), layout.collect(estimation.upper)
    x, first = (np.clip(layout.collect(x) + step, lower, upper) for x in (full.solution.x, full.solution.first))
    means, span = totals / n[..., None], estimation.sample.span
    lam = -span * omega.solve(means + combine(layout.thetas(step), jacobian))
    return Start(x, first, lam, np.ones(len(x), bool)), -span * omega.solve(means)
