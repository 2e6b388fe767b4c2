"""The errors and the warning that gelkit raises, and the checks of simple arguments."""

import difflib
import inspect
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any


class InputError(ValueError):
    """The model, the data or an option cannot be used as given.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> try:
        ...     gk.fit(nile, "two-step")
        ... except gk.InputError as error:
        ...     print("Did you mean 'twostep'?" in str(error))
        True
    """


class ConvergenceError(RuntimeError):
    """No estimate that passes the convergence checks was found.

    Examples:
        >>> impossible = gk.Model(lambda theta, y: y + theta[0] ** 2, np.arange(1.0, 21), [1.0])
        >>> try:
        ...     gk.fit(impossible, "el")
        ... except gk.ConvergenceError:
        ...     print("no estimate")
        no estimate
    """


class GelkitWarning(UserWarning):
    """A result was computed, but some of it needs care.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", gk.GelkitWarning)  # to stop a script at any of them
    """


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GelkitWarning, stacklevel=level)


def suggestion(got: Any, choices: Iterable[Any]) -> str:
    """A sentence, after a space, that offers the choice spelt most like `got` in any case; empty if none is near."""
    by_spelling = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(got).casefold(), by_spelling, n=1, cutoff=0.7)
    return f" Did you mean {by_spelling[near[0]]!r}?" if near and isinstance(got, str) else ""


def unknown(what: str, got: Any, choices: Iterable[Any], also: str = "") -> InputError:
    choices = list(choices)
    listed = ", ".join(repr(choice) for choice in choices) + (also and f", or {also}")
    return InputError(f"Unknown {what} {got!r}.{suggestion(got, choices)} The choices are {listed}.")


def choose(what: str, got: Any, choices: Iterable[str], also: str = "") -> Any:
    if not isinstance(got, str) or got not in choices:
        raise unknown(what, got, choices, also)
    return got


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def takes_two_arguments(function: Callable) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has none to read
        return True
    try:
        return bool(signature.bind(None, None))
    except TypeError:
        return False


def is_number(value: Any) -> bool:
    value = _scalar(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def repetitions(name: str, value: Any, least: int) -> int:
    """A number of draws or of starts."""
    if (count := whole_number(name, value, least)) > 10**7:
        raise InputError(f"{name}={count:,} is past any use, and would not fit in memory. The limit is 10 million.")
    return count


def positive_number(name: str, value: Any) -> float:
    if not is_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(_scalar(value), bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def random_seed(value: Any) -> Any:
    """A whole number, which may be traced."""
    traced_integer = getattr(value, "shape", None) == () and hasattr(value, "aval") and value.dtype.kind in "iu"
    return value if traced_integer else whole_number("seed", value)
