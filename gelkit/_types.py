"""The types of arguments that need nothing from the rest of the package. `gelkit.typing` makes them public."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

Pytree: TypeAlias = Any  # an array, or any nest of dicts, lists and tuples of arrays; Python's types cannot say that
ModelFunction: TypeAlias = Callable[[Pytree, Pytree], ArrayLike]
Bounds: TypeAlias = tuple[Pytree, Pytree]
Column: TypeAlias = str | ArrayLike
Date: TypeAlias = Hashable
Dates: TypeAlias = Date | Iterable[Date]
Label: TypeAlias = Any  # a date in a result, of whatever type the data's index has
Real: TypeAlias = float | Any  # in a result that is traced or batched, an array
Count: TypeAlias = int | Any  # likewise
Parameter: TypeAlias = str | int
Selection: TypeAlias = Parameter | Iterable[Parameter]
Trim: TypeAlias = float | tuple[float, float]
Kernel: TypeAlias = Literal["bartlett", "parzen", "quadratic-spectral"]


class Frame(Protocol):
    """A pandas or polars data frame."""

    @property
    def columns(self) -> Iterable[Hashable]: ...
