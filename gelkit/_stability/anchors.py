"""A long scan from exact fits at a few splits, with its error measured between every two of them.

A split is approximated from the nearer anchor. Some splits of each stretch are approximated from both of its anchors,
and at its ends one of the two answers is exact. Both could be wrong alike where the estimates stray from the anchors,
so the farthest split is fitted exactly too. A stretch whose answers differ too much gets more anchors.
"""

import itertools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from gelkit._arrays import Array, join, place_of_peak, take
from gelkit._errors import warn
from gelkit._solvers.status import CONVERGED

_TOLERANCE = 4e-4  # times one plus the statistic; well inside what is promised
_ESTIMATE_TOLERANCE = 0.02  # standard errors
_AFFORDABLE = 3e8  # splits times rows: an exact scan of about a minute
_ROUGH = 0.25  # of the splits; where so many need a fit, single rows upset the series between its checks too
_TOO_SHORT = 16  # splits; such a stretch is fitted exactly
_COMPARED = 13  # splits of a stretch, which include its halves, thirds and quarters

Stretch = tuple[int, int]  # the places of two anchors among the splits


class Scanned(NamedTuple):
    theta: Array  # (S, 2, p)
    se: Array
    lam: Array  # (S, 2, q)
    status: Array  # (S,)
    share: Array  # (S,) the first side's part in Wald's variance
    paths: dict[str, Array]
    overruled: Array = None  # (S,) whether a side holds a lower minimum than its own fit would
    flat: Array = None  # (S, p) where a descent failed, each parameter's share in its flattest direction


class Scanner(Protocol):
    """Fits, series and guesses are pytrees with the split as their first axis."""

    def exact(self, splits: np.ndarray) -> Scanned: ...

    def anchor(self, splits: np.ndarray, guesses: Any) -> tuple[Scanned, Any]:
        """The same from `guesses`, which may be None, and with the fits."""

    def expand(self, fits: Any) -> Any:
        """The series around them."""

    def near(self, series: Any, owners: np.ndarray, splits: np.ndarray) -> tuple[Scanned, Any]:
        """Each split by the series of its owner, and the guesses that this gives."""


def pays(splits: np.ndarray, rows: int) -> bool:
    return rows >= 3000 and len(splits) >= 1000 and len(splits) * rows >= 1e7


def approximate(splits: np.ndarray, rows: int, scanner: Scanner) -> Scanned | None:
    """None if only an exact scan will do: the moments are too rough for a series, or there are several minima."""
    shorter = np.minimum(splits, rows - splits)[1:]
    pace = np.append(0, np.diff(splits) / (shorter * np.clip(shorter / 20_000, 0.1, 0.3))).cumsum()
    points = np.union1d(np.unique(pace.astype(int), return_index=True)[1], len(splits) - 1)
    scan = _Approximation(splits, scanner, points)
    stretches = list(itertools.pairwise(points.tolist()))
    agreed: list[Stretch] = []
    while stretches or agreed:
        if stretches:
            stretches, sound = scan.compare(stretches)
            agreed += sound
        else:
            stretches, agreed = scan.fill(agreed), []
        if scan.share_to_fit > _ROUGH:
            return None
    rivals = scan.finish()
    if rivals and len(splits) * rows <= _AFFORDABLE:
        return None
    if rivals:
        warn(
            f"The criterion has more than one minimum near split {rivals[0]}. Around there this approximate scan may "
            "follow another than the exact one would. Check with exact=True, or with at= for the splits that matter."
        )
    return scan.result


class _Approximation:
    def __init__(self, splits: np.ndarray, scanner: Scanner, points: np.ndarray) -> None:
        self._splits, self._scanner = splits, scanner
        self._is_exact, self._left_over = np.zeros((2, len(splits)), bool)
        self._fits, self._series = _ByPlace(), _ByPlace()
        self.result: Any = None
        self._anchor(points, None)

    @property
    def share_to_fit(self) -> float:
        return (self._is_exact | self._left_over).mean()

    def compare(self, stretches: list[Stretch]) -> tuple[list[Stretch], list[Stretch]]:
        """The stretches that need more anchors, cut at those; and the ones on which both anchors agree."""
        is_sound, views = self.result.status == CONVERGED, []
        for a, b in stretches:
            if b - a <= _TOO_SHORT or not (is_sound[a] or is_sound[b]):
                self._left_over[a : b + 1] = True
            else:  # beside a failure, the one sound anchor gives guesses
                views.append((a, b, *((a, b) if is_sound[a] and is_sound[b] else [a if is_sound[a] else b] * 2)))
        if not views:
            return [], []
        begins, ends, *owners = np.array(views).T
        places = np.linspace(begins, ends, _COMPARED, axis=1).round().astype(int)
        found, guesses = self._near(np.array(owners).repeat(_COMPARED), np.tile(places.ravel(), 2))
        excess = _excess(take(found, slice(places.size)), take(found, slice(places.size, None)))
        excess = np.where(owners[0] == owners[1], np.inf, excess.reshape(places.shape).max(axis=1))

        # The error grows about in proportion to a stretch's length.
        pieces = np.where(np.isinf(excess), 2, np.clip(np.ceil(excess), 1, 4)).astype(int)
        edges = [np.arange(0, _COMPARED, (_COMPARED - 1) // count) + i * _COMPARED for i, count in enumerate(pieces)]
        if len(new := np.concatenate([own[1:-1] for own in edges])):
            self._anchor(places.ravel()[new], take(guesses, new))
        cut = [list(itertools.pairwise(places.ravel()[own].tolist())) for own in edges]
        return [one for own in cut if own[1:] for one in own], [own[0] for own in cut if not own[1:]]

    def fill(self, stretches: list[Stretch]) -> list[Stretch]:
        """Approximate all their splits. Those whose farthest split then turns out wrong come back, cut there."""
        places = np.concatenate([np.arange(a + 1, b) for a, b in stretches])
        lengths = np.diff(stretches)[:, 0] - 1
        begins, ends = np.repeat(stretches, lengths, axis=0).T
        owners: Array = np.where(places - begins <= ends - places, begins, ends)
        found, guesses = self._near(owners, places)
        self._store(places, found, exactly=False)
        distance = (((found.theta - self.result.theta[owners]) / found.se) ** 2).sum(axis=(1, 2))
        firsts = lengths.cumsum() - lengths
        farthest = firsts + [own.argmax() for own in np.split(distance, firsts[1:])]  # or a failure, which is NaN
        excess = _excess(self._anchor(places[farthest], take(guesses, farthest)), take(found, farthest))
        probed = zip(stretches, places[farthest].tolist(), excess, strict=True)
        return [half for (a, b), probe, wrong in probed if wrong > 1 for half in ((a, probe), (probe, b))]

    def finish(self) -> list[int]:
        """Fit what is left, then each path's peak until it is exact. The splits at which an anchor was beaten."""
        rivals: list[int] = []
        wanted = self._left_over.copy()
        while True:
            peaks = [place_of_peak(path) for path in self.result.paths.values()]
            wanted[peaks] |= ~self._is_exact[peaks]
            if not wanted.any():
                return rivals
            found = self._scanner.exact(self._splits[wanted])
            # These fits also start from their neighbours, and so may find a lower minimum than an anchor did.
            moved = (np.abs(found.theta - self.result.theta[wanted]) > 0.1 * found.se).any(axis=(1, 2))
            rivals += self._splits[wanted][moved & (self._is_exact | ~self._left_over)[wanted]].tolist()
            self._store(wanted, found, exactly=True)
            wanted = np.zeros_like(wanted)

    def _anchor(self, places: np.ndarray, guesses: Any) -> Scanned:
        found, fits = self._scanner.anchor(self._splits[places], guesses)
        self._store(places, found, exactly=True)
        self._fits.add(places, fits)
        return found

    def _near(self, owners: np.ndarray, places: np.ndarray) -> tuple[Scanned, Any]:
        anchors, numbers = np.unique(owners, return_inverse=True)
        if len(new := np.setdiff1d(anchors, self._series.places)):
            self._series.add(new, self._scanner.expand(self._fits[new]))
        return self._scanner.near(self._series[anchors], numbers, self._splits[places])

    def _store(self, where: np.ndarray, found: Scanned, exactly: bool) -> None:
        if self.result is None:
            self.result = jax.tree.map(lambda x: np.zeros((len(self._splits), *x.shape[1:]), x.dtype), found)
        self._is_exact[where] = exactly
        for target, source in zip(jax.tree.leaves(self.result), jax.tree.leaves(found), strict=True):
            target[where] = source


class _ByPlace:
    """A growing batch, whose members are known by their places among the splits."""

    def __init__(self) -> None:
        self.places: np.ndarray = np.zeros(0, int)
        self._batch: Any = None

    def add(self, places: np.ndarray, batch: Any) -> None:
        self.places = np.append(places, self.places)
        self._batch = batch if self._batch is None else join([batch, self._batch])

    def __getitem__(self, places: np.ndarray) -> Any:
        return take(self._batch, (places[:, None] == self.places).argmax(axis=1))


def _excess(one: Scanned, other: Scanned) -> Array:
    """(S,) their largest difference, over its tolerance. A failure agrees with nothing."""
    pairs = ((path, other.paths[name]) for name, path in one.paths.items())
    ratios = [np.abs(a - b) / (_TOLERANCE * (1 + np.minimum(abs(a), abs(b)))) for a, b in pairs]
    ratios.append((np.abs(one.theta - other.theta) / (_ESTIMATE_TOLERANCE * one.se)).max(axis=(1, 2)))
    ratios.append((np.abs(one.se - other.se) / (2 * _TOLERANCE * one.se)).max(axis=(1, 2)))
    return np.where(np.isnan(ratios), np.inf, ratios).max(axis=0)
