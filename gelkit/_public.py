"""Every public name. Anything else in the package may change without notice."""

from gelkit import datasets
from gelkit._api.break_scan import break_scan
from gelkit._api.fit import fit
from gelkit._api.null_distribution import null_distribution
from gelkit._errors import ConvergenceError, GelkitWarning, InputError
from gelkit._estimation.covariance import HAC
from gelkit._model.model import Model
from gelkit._nulls.distribution import NullDistribution
from gelkit._nulls.functionals import Exp
from gelkit._report.break_scan import BreakScan
from gelkit._report.fit import Fit
from gelkit._report.report import TestResult
from gelkit._solvers.status import Status

__all__ = [
    "HAC",
    "BreakScan",
    "ConvergenceError",
    "Exp",
    "Fit",
    "GelkitWarning",
    "InputError",
    "Model",
    "NullDistribution",
    "Status",
    "TestResult",
    "break_scan",
    "datasets",
    "fit",
    "null_distribution",
]
