"""Which of the sample's rows a tile holds. It leaves out as many as it can of those that its sets do not have."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._sums.sets import Sets

if TYPE_CHECKING:
    from gelkit._sums.sample import Sample

LONGEST_RUN = 16  # of sets that share a window


def _contain(sets: Sets, t: np.ndarray, most: int) -> Array:
    """For edges that lie within about the `most` rows. Narrow integers compare several times faster."""
    kind = np.int16 if most < 2**14 else np.int32
    return sets.contain(t) if is_traced(sets) else sets.edges(kind).contain(t.astype(kind))


class Span(NamedTuple):
    """The rows that any set of the tile has. The model computes all the sample's."""

    rows: slice
    total: int
    first: None = None

    def contain(self, sets: Sets) -> Array:
        t = np.arange(self.rows.start, self.rows.stop)
        return _contain(sets, t, self.total)

    def cut(self, series: Array) -> Array:
        """From the whole sample's (..., T)."""
        return series[..., self.rows]

    def cut_fixed(self, series: Array) -> Array:
        """The same for a fixed series of factored moments."""
        return self.cut(series)

    def cut_values(self, values: Any) -> Any:
        """From what the model computed."""
        return jax.tree.map(self.cut, values)

    def for_model(self, w: Array) -> Array:
        """Weights (S, T) for all the rows that the model computes."""
        padding = self.rows.start, self.total - self.rows.stop
        return np.pad(w, ((0, 0), padding)) if any(padding) else w


class Windows(NamedTuple):
    """A window of rows for each set of a row-local model, which computes no others."""

    first: Array  # (S,)
    length: int
    run: int = 1  # of neighbouring sets that have the same window

    @classmethod
    def of(cls, sets: Sets, length: int, rows: int, is_known: bool) -> "Windows":
        """With runs as long as these sets allow."""
        begin = namespace(sets).clip(sets.begin, 0, rows - length)
        for longer in (LONGEST_RUN, 8, 4, 2) if is_known else ():
            if len(begin) % longer == 0:
                first = begin.reshape(-1, longer).min(axis=1).repeat(longer)
                if (np.minimum(sets.end, rows) <= first + length).all():
                    return cls(first, length, longer)
        return cls(begin, length)

    def contain(self, sets: Sets) -> Array:
        return _contain(sets.edges(lambda edge: edge - self.first), np.arange(self.length), self.length)

    def cut(self, series: Array) -> Array:
        if is_traced(series, self.first):
            return jax.vmap(lambda first: jax.lax.dynamic_slice_in_dim(series, first, self.length, -1))(self.first)
        return np.moveaxis(np.lib.stride_tricks.sliding_window_view(series, self.length, -1), -2, 0)[self.first]

    def cut_fixed(self, series: Array) -> Array:
        return Windows(self.first[:: self.run], self.length).cut(series)

    def cut_values(self, values: Any) -> Any:
        return values

    def for_model(self, w: Array) -> Array:
        return w


Place = Span | Windows


def place_of(sets: Sets, sample: "Sample", is_known: bool) -> Place:
    rows = sample.moments.rows
    if sample.window_length is not None:
        return Windows.of(sets, sample.window_length, rows, is_known)
    if is_known and sample.times is None and sets.order is None:
        return Span(slice(max(sets.begin.min(), 0), min(sets.end.max(), rows)), rows)
    return Span(slice(0, rows), rows)
