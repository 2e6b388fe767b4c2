"""What happens when some of many fits fail."""

from gelkit._arrays import Array, is_traced
from gelkit._errors import ConvergenceError, warn
from gelkit._report import wording
from gelkit._solvers.status import usable


def announce(status: Array, noun: str, remedy: str) -> None:
    """One warning with the count, or an error if nothing is left. Traced results carry their status alone."""
    if is_traced(status) or usable(status).all():
        return
    if not usable(status).any():
        raise ConvergenceError(f"{wording.failures(status, noun)}. {remedy}")
    warn(f"{wording.failures(status, noun)}. They hold NaN and are left out. {remedy}")
