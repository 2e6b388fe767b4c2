"""Numbers and findings in words."""

import collections
import math
from collections.abc import Sequence

import numpy as np

from gelkit._estimation.options import Method
from gelkit._estimation.smoothing import Smooth
from gelkit._model.labels import Labels
from gelkit._solvers.status import Status, usable
from gelkit._sums.covariance import HAC, Cluster

LEVELS = (0.10, 0.05, 0.01)


def number(value: float, digits: int = 5) -> str:
    return "n/a" if math.isnan(value) else f"{value:#.{digits}g}".rstrip(".")


def statistic(value: float) -> str:
    return f"{value:.3f}" if 0.01 <= abs(value) < 1e6 else number(value, 3)


def pvalue(value: float, resolution: float = 0.0) -> str:
    """`resolution` is the step of a p-value that is a share of draws or windows."""
    if math.isnan(value):
        return "n/a"
    if value < max(resolution * 0.999, 1e-12):
        return f"below {max(resolution, 1e-12):.2g}"
    return f"{value:.4f}" if value >= 0.001 else f"{value:.1e}"


def stars(value: float) -> str:
    return ("*" * sum(bool(value <= level) for level in LEVELS)).ljust(len(LEVELS))


def verdict(value: float) -> str:
    """As in "the test <verdict>"."""
    passed = [level for level in LEVELS if value <= level]
    if not passed:
        return "does not reject at the 10% level"
    return "rejects at the 10% level but not at 5%" if len(passed) == 1 else f"rejects at the {passed[-1]:.0%} level"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(items: Sequence[str], word: str = "and") -> str:
    return ", ".join(items[:-1]) + f" {word} " * (len(items) > 1) + items[-1]


def sample(labels: Labels, moments: bool = True) -> str:
    rows = count(len(labels.index), "row") + (f" ({labels.span(0, -1)})" if labels.dated else "")
    sizes = [count(len(labels.moments), "moment")] * moments + [count(len(labels.parameters), "parameter")]
    formula = f"Formula: {labels.formula}. " if labels.formula else ""
    if not labels.has_rows:
        return f"Minimum distance from {count(len(labels.moments), 'statistic')}, with {sizes[-1]}."
    return f"{formula}{', '.join([rows, *sizes])}. {labels.setting}".strip()


def covariance(method: Method, half_width: float, bandwidth: float | None, labels: Labels) -> str:
    cov = method.cov
    centred = ", from centred moments" * method.center
    if not labels.has_rows:
        return "Their covariance is as given."
    if method.by_unit:
        return f"Covariance clustered by unit{centred}."
    if isinstance(cov, HAC):
        rule = f" by the {str(cov.bandwidth).title()} rule" if cov._fixed_bandwidth is None else ""
        rule += ", prewhitened" * cov.prewhiten
        name = "Driscoll-Kraay" if labels.units else "HAC"
        kernel = "your own" if callable(cov.kernel) else cov.kernel
        return f"{name} covariance: {kernel} kernel, bandwidth {bandwidth:.4g}{rule}{centred}."
    if isinstance(cov, Cluster):
        counts = " by ".join(f"{way.max() + 1:,}" for way in cov._ways)
        return f"Covariance clustered{' two ways,' * (len(cov._ways) == 2)} in {counts} groups{centred}."
    if isinstance(method.smooth, Smooth):
        return f"Moments smoothed: {method.smooth.kernel} kernel, bandwidth {method.smooth.bandwidth:g}{centred}."
    if method.smooth != 0:
        rule = ", chosen from the data" * (method.smooth == "auto")
        return f"Moments smoothed with K = {half_width:.0f}{rule}{centred}."
    return f"Covariance {'homoskedastic' if cov == 'homoskedastic' else 'robust to heteroskedasticity'}{centred}."


def failures(status: np.ndarray, noun: str) -> str:
    """As in "3 of 141 splits failed (2 singular, 1 diverged)"; empty if none did."""
    kinds = collections.Counter(status[~usable(status)].tolist())
    reasons = ", ".join(f"{n} {Status(kind)}" for kind, n in kinds.most_common())
    return f"{kinds.total()} of {count(len(status), noun)} failed ({reasons})" if kinds else ""
