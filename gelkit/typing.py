"""Names for the types of gelkit's arguments, which are also for annotating your own code.

================== =====================================================================================================
`Method`           "onestep", "twostep", "iterated", "cue", "el", "et", "etel", "hd", a `CressieRead` or a `Divergence`
`Covariance`       "robust", "homoskedastic", a `HAC` or a `Cluster`
`Smoothing`        A whole number K, "auto" or a `Smooth`
`Kernel`           "bartlett", "parzen" or "quadratic-spectral"
`Functional`       "sup", "ave", "exp" or an `Exp`
`FitOptions`       The keywords `smooth`, `cov`, `center`, `weight` and `optimizer`
`Optimizer`        An optax optimizer
`Pytree`           An array, or any nest of dicts, lists and tuples of arrays
`ModelFunction`    A function of `(theta, data)` that returns an array
`Bounds`           A pair `(lower, upper)`, each shaped like `start`
`Frame`            A pandas or polars data frame
`Column`           The name of a column, or one value for each row
`Date`, `Dates`    The label of a row, such as `"1979Q3"` or `1898`; and one such label or several
`Label`            A date in a result, of whatever type the data's index has
`Real`, `Count`    A float and an integer in a result; or an array of them, if it is traced or batched
`Parameter`        A parameter's name or position
`Selection`        One `Parameter` or several
`Fixed`            A dict from parameters to the values at which they are held
`Trim`             A fraction of the rows for both ends, or a pair `(left, right)`
`Devices`          A list of JAX devices
================== =====================================================================================================
"""

import collections.abc as _abc
import typing as _typing

import jax as _jax
import numpy.typing as _npt

from gelkit._estimation.smoothing import Smooth as _Smooth
from gelkit._estimators.divergences import CressieRead as _CressieRead
from gelkit._estimators.own_divergence import Divergence as _Divergence
from gelkit._nulls.functionals import Functional
from gelkit._sums.covariance import HAC as _HAC
from gelkit._sums.covariance import Cluster as _Cluster
from gelkit._types import (
    Bounds,
    Column,
    Count,
    Date,
    Dates,
    Frame,
    Kernel,
    Label,
    ModelFunction,
    Parameter,
    Pytree,
    Real,
    Selection,
    Trim,
)

__all__ = [
    "Bounds",
    "Column",
    "Count",
    "Covariance",
    "Date",
    "Dates",
    "Devices",
    "FitOptions",
    "Fixed",
    "Frame",
    "Functional",
    "Kernel",
    "Label",
    "Method",
    "ModelFunction",
    "Optimizer",
    "Parameter",
    "Pytree",
    "Real",
    "Selection",
    "Smoothing",
    "Trim",
]

Method: _typing.TypeAlias = (
    _typing.Literal["onestep", "twostep", "iterated", "cue", "el", "et", "etel", "hd"] | _CressieRead | _Divergence
)
Covariance: _typing.TypeAlias = _typing.Literal["robust", "homoskedastic"] | _HAC | _Cluster
Smoothing: _typing.TypeAlias = int | _typing.Literal["auto"] | _Smooth
Fixed: _typing.TypeAlias = _abc.Mapping[_typing.Any, _npt.ArrayLike]  # a dict's type of key must match exactly
Devices: _typing.TypeAlias = _abc.Sequence[_jax.Device]


class Optimizer(_typing.Protocol):
    """An optax optimizer."""

    @property
    def init(self) -> _abc.Callable[..., Pytree]: ...

    @property
    def update(self) -> _abc.Callable[..., Pytree]: ...


class FitOptions(_typing.TypedDict, total=False):
    """The options of `fit` that the tests over time take too."""

    smooth: Smoothing
    cov: Covariance
    center: bool
    weight: _npt.ArrayLike | None
    optimizer: Optimizer | None
