"""Every public name. Anything else in the package may change without notice."""

from gelkit import datasets
from gelkit._api.break_scan import break_scan
from gelkit._api.end_of_sample import cointegration_breakdown, end_of_sample
from gelkit._api.fit import fit
from gelkit._api.null_distribution import null_distribution
from gelkit._api.regression_scan import regression_scan
from gelkit._api.score_tests import score_tests
from gelkit._api.weak_id_scan import weak_id_scan
from gelkit._errors import ConvergenceError, GelkitWarning, InputError
from gelkit._estimation.cointegrating import DOLS, FMOLS
from gelkit._estimation.covariance import HAC
from gelkit._model.model import Model
from gelkit._nulls.distribution import NullDistribution
from gelkit._nulls.functionals import Exp
from gelkit._report.break_scan import BreakScan
from gelkit._report.fit import Fit
from gelkit._report.regression_scan import RegressionScan
from gelkit._report.report import TestResult
from gelkit._report.score_tests import ScoreTests
from gelkit._report.weak_id_scan import WeakIdScan
from gelkit._report.window_tests import WindowTests
from gelkit._solvers.status import Status

__all__ = [
    "DOLS",
    "FMOLS",
    "HAC",
    "BreakScan",
    "ConvergenceError",
    "Exp",
    "Fit",
    "GelkitWarning",
    "InputError",
    "Model",
    "NullDistribution",
    "RegressionScan",
    "ScoreTests",
    "Status",
    "TestResult",
    "WeakIdScan",
    "WindowTests",
    "break_scan",
    "cointegration_breakdown",
    "datasets",
    "end_of_sample",
    "fit",
    "null_distribution",
    "regression_scan",
    "score_tests",
    "weak_id_scan",
]
