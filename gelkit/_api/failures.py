"""What happens when some of many fits fail."""

import numpy as np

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


def announce_draws(draws: Array) -> None:
    failed = 0 if is_traced(draws) else int(np.isnan(draws).sum())
    if failed == len(draws):
        raise ConvergenceError("Every bootstrap draw failed. Try 'twostep', or null='grid'.")
    if failed:
        warn(f"{failed} of {len(draws)} bootstrap draws failed, and are left out.")
