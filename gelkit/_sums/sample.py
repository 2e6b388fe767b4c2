"""A model with its data and the dependence that is allowed for among its rows."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._compile import on_device
from gelkit._model import moments as model
from gelkit._model.moments import Arrays, Fixed, Moments
from gelkit._sums.filters import Filter
from gelkit._sums.omega import Covariance, Homoskedastic, Prewhitened, Robust
from gelkit._sums.places import LONGEST_RUN
from gelkit._sums.rows import Products
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile

_TILE_NUMBERS = 2**19  # in the rows and slopes of the sets that NumPy takes together, which should stay in a cache
_MOST_PRODUCTS = 2**23
_FEW = 200  # sets, whose sums are never worth compiling
_WORTH_COMPILING = 3e7  # numbers in all the rows, for all the sets


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled into a program. The others are passed to it, so that new values compile nothing."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sample:
    moments: Moments = static()
    arrays: Arrays
    covariance: Covariance = static(Robust())
    center: bool = static(False)
    pooled: bool = static(False)  # every set takes its covariance from the full sample
    smoother: Filter | None = None
    span: Array = 1.0  # a factor on the covariance: 2K + 1, or what absorbed effects cost in degrees of freedom
    window: Filter | None = None  # HAC weights
    clusters: Array | None = None  # (T,) numbered from zero
    two_way: Array | None = None  # (3, T) the same for both ways and for their cells, if there are two
    units: int = static(0)  # how many those are, if they are a panel's units and so GEL's observations
    ridge: Array | None = None  # (q, q) added to Omega, where too few clusters leave it singular
    dependent: int = static(0)  # its rank
    row_weights: Array | None = None  # (T,) ones, for derivatives in them
    centre: Array | None = None  # (q,) what a bootstrap subtracts from every row's moments
    weighs_clusters: bool = static(False)  # whether a cluster's weight says how often it is there, as a whole
    fixed: Fixed | None = None  # of factored moments; see `prepared` and `held_at`
    products: Products = dataclasses.field(default_factory=Products)
    window_length: int | None = static(None)  # if each set reads only a window of so many rows
    is_held: bool = static(False)
    is_scanned: bool = static(False)  # whether many sets of it are being fitted
    is_compiled: bool = static(False)  # whether their sums are, on a CPU

    @functools.cached_property
    def on_device(self) -> "Sample":
        return on_device(self)

    @functools.cached_property
    def is_traced(self) -> bool:
        return is_traced(self)

    @property
    def times(self) -> Array | None:
        """Of the rows, if they matter and are not one period apart."""
        return next((one.times for one in (self.smoother, self.window) if one is not None), None)

    @property
    def is_homoskedastic(self) -> bool:
        return self.covariance == Homoskedastic()

    @property
    def is_prewhitened(self) -> bool:
        return self.covariance == Prewhitened()

    @property
    def is_plain(self) -> bool:
        """Whether the covariance is the sum of the raw moments' outer products."""
        return self.covariance == Robust() and self.smoother is None and not (self.center or self.pooled)

    def smooth(self, x: Array) -> Array:
        return x if self.smoother is None else self.smoother(x)

    def at(self, theta: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """The raw g (q, T) and G (p, q, T) at one theta. The axes of `rows` take the place of T."""
        return model.evaluate(self.moments, theta, self.arrays, self.fixed, rows)

    def raw_at(self, theta: Array) -> Array:
        """The same g alone."""
        rows = model.at_one_theta(self.moments, theta, self.arrays, self.fixed).rows
        return rows if self.fixed is None else rows * self.fixed.z

    def prepared(self) -> "Sample":
        """With the work done that is the same at every theta."""
        fixed = model.fixed_parts(self.moments, self.arrays) if self.moments.is_factored else None
        is_called = fixed is None or fixed.at_zero is None
        arrays = on_device(self.arrays) if is_called else self.arrays
        return dataclasses.replace(self, arrays=arrays, fixed=fixed, products=Products())

    def held_at(self, g: Array) -> "Sample":
        """The sample whose rows are g (q, T) whatever theta: they are instruments, times a residual of one."""
        plain = dataclasses.replace(self, smoother=None, centre=None, is_compiled=False)
        return dataclasses.replace(plain, arrays=(), fixed=Fixed(g), is_held=True)._with_products()

    def for_scan(self, sets: Sets | None = None) -> "Sample":
        """Ready to fit many known sets: these, or any."""
        return dataclasses.replace(
            self, is_scanned=True, window_length=sets and self._window_length(sets)
        )._with_products()

    def compiled_for(self, sets: Sets) -> "Sample":
        """With the sums compiled, if these sets have enough rows to repay that."""
        moments, sizes = self.moments, sets.sizes
        if moments.calls_host or len(sizes) <= _FEW:
            return self
        work = sizes.size * self.numbers * (2 if moments.has_recursion else 1)
        # An index model's sums are matrix products, and for whole rows NumPy is the faster at those.
        return dataclasses.replace(self, is_compiled=work > _WORTH_COMPILING and not moments.index)

    @property
    def prefers_reverse_mode(self) -> bool:
        """For a likelihood's Hessian. It is one more program, which a large scan of several parameters repays."""
        moments, is_raw = self.moments, self.centre is None and self.smoother is None
        return self.is_compiled and is_raw and moments.p > 3 and not moments.index and moments.has_reverse_mode

    def _with_products(self) -> "Sample":
        if self.fixed is None or not self.is_scanned:
            return dataclasses.replace(self, products=Products())
        return dataclasses.replace(self, products=Products.of(self.fixed.z, self.fixed.x, _MOST_PRODUCTS))

    def _window_length(self, sets: Sets) -> int | None:
        """Windows of their own cost more for each row, so they pay only for sets that are short."""
        needs_all_rows = self.pooled or (self.is_homoskedastic and self.fixed is None)
        if (
            needs_all_rows
            or self.times is not None
            or self.units
            or sets.gaps
            or is_traced(self.smoother, self.clusters)
        ):
            return None
        if self.clusters is not None and (np.diff(self.clusters) < 0).any():
            return None
        longest = (sets.end - sets.begin).max() + (0 if self.smoother is None else 2 * self.smoother.reach)
        # With room for a run of neighbours, and rounded so that similar windows share a program.
        length = -(-int(longest + min(1.3 * LONGEST_RUN, longest / 8)) // 16) * 16
        return length if 4 * length <= self.moments.rows and self.moments.is_row_local else None

    @property
    def _series(self) -> int:
        """How many the model returns for one set."""
        moments = self.moments
        return 3 if moments.index else (1 + moments.p) * (1 if moments.is_factored else moments.q)

    @property
    def numbers(self) -> int:
        """How many are held for one set."""
        has_no_lags = self.smoother is None and not self.covariance.pairs_rows
        needs_g = self.fixed is not None and not (has_no_lags and self.products.zz is not None)
        return ((2 if self.is_held else self._series) + needs_g * self.moments.q) * (
            self.window_length or self.moments.rows
        )

    @property
    def most_in_a_tile(self) -> int:
        """Of sets, for it to stay in a cache."""
        if self.moments.calls_host:  # for which the padding of a batch would cost as much as its sets
            return 1
        if self.window_length is not None:
            most = _TILE_NUMBERS // (2 * self._series * self.window_length)  # each may have its own instruments
            return most // LONGEST_RUN * LONGEST_RUN or max(most, 1)
        return max(_TILE_NUMBERS // (self._series * self.moments.rows), 1)

    @property
    def width(self) -> int:
        """The sets in one call of the model. It depends on the model alone, so that every method shares one program."""
        enough = 64 if self.moments.has_recursion else 256  # a recursion pays in full for each set that pads a call
        return self.most_in_a_tile if self.window_length is not None else min(self.most_in_a_tile, enough)

    def on(self, sets: Sets, theta: Array) -> "Tile":
        return Tile(self, sets, theta)
