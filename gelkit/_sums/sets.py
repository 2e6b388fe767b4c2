"""Sets of rows: a side of a split, a window, a regime, or a sample with some rows left out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, namespace


class Sets(NamedTuple):
    """The rows from `begin` up to `end`, less those in any gap. The leading axes are the batch's."""

    begin: Array
    end: Array
    gaps: tuple[tuple[Array, Array], ...] = ()  # the begin and end of each
    # A bootstrap's draw is one of these, (..., T):
    counts: Array | None = None  # how often it has each row
    order: Array | None = None  # the row of the data that stands at each place; the edges count those places
    counted: Array | None = None  # (...) the sum of the counts

    @classmethod
    def of(cls, begin: Array, end: Array, *gaps: tuple[Array, Array]) -> "Sets":
        """From numbers and arrays that broadcast."""
        edges = np.array(np.broadcast_arrays(begin, end, *(edge for gap in gaps for edge in gap)), dtype=np.int64)
        return cls(edges[0], edges[1], tuple(zip(edges[2::2], edges[3::2], strict=True)))

    @property
    def sizes(self) -> Array:
        if self.counted is not None:
            return self.counted
        sizes = 1.0 * (self.end - self.begin)
        for begin, end in self.gaps:
            sizes = sizes - (end - begin)
        return sizes

    def contain(self, t: Array) -> Array:
        """(..., T) for the rows t (T,)."""
        inside = (t >= self.begin[..., None]) & (t < self.end[..., None])
        for begin, end in self.gaps:
            inside = inside & ((t < begin[..., None]) | (t >= end[..., None]))
        return inside

    def with_counts(self, counts: np.ndarray) -> "Sets":
        return self.everything(counts.shape[-1])._replace(counts=counts.astype(np.int16), counted=1.0 * counts.sum(-1))

    def edges(self, change: Callable[[Array], Array]) -> "Sets":
        """With that change made to every edge."""
        gaps = tuple((change(begin), change(end)) for begin, end in self.gaps)
        return self._replace(begin=change(self.begin), end=change(self.end), gaps=gaps)

    def widened(self, reach: Array) -> "Sets":
        """With every row that is within this reach of one of their own."""
        gaps = tuple((begin + reach, end - reach) for begin, end in self.gaps)
        return self._replace(begin=self.begin - reach, end=self.end + reach, gaps=gaps)

    def everything(self, rows: int) -> "Sets":
        """As many sets, each of all the rows."""
        zeros = namespace(self.begin).zeros_like(self.begin)
        return self._replace(begin=zeros, end=zeros + rows, gaps=())

    def reach_an_end(self, rows: int) -> Array:
        """Whether each is the first rows or the last."""
        return ((self.begin == 0) | (self.end == rows)) & (self.sizes == self.end - self.begin)
