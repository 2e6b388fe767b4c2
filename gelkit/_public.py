"""Every public name. Anything else in the package may change without notice."""

from gelkit import datasets
from gelkit._api.break_scan import break_scan
from gelkit._api.compare import compare
from gelkit._api.confidence_set import confidence_set
from gelkit._api.cusum import cusum, monitor
from gelkit._api.disk_cache import use_disk_cache
from gelkit._api.end_of_sample import cointegration_breakdown, end_of_sample
from gelkit._api.fit import fit
from gelkit._api.monte_carlo import monte_carlo
from gelkit._api.multiple_breaks import multiple_breaks
from gelkit._api.null_distribution import null_distribution
from gelkit._api.parameter_path import parameter_path
from gelkit._api.read import read
from gelkit._api.regression_scan import regression_scan
from gelkit._api.rolling import rolling
from gelkit._api.score_tests import score_tests
from gelkit._api.storage import load, save
from gelkit._api.weak_id_scan import weak_id_scan
from gelkit._errors import ConvergenceError, GelkitWarning, InputError
from gelkit._estimation.cointegrating import DOLS, FMOLS
from gelkit._estimation.smoothing import Smooth
from gelkit._estimators.divergences import CressieRead
from gelkit._estimators.own_divergence import Divergence
from gelkit._model.model import Model
from gelkit._nulls.distribution import NullDistribution
from gelkit._nulls.functionals import Exp
from gelkit._report.break_scan import BreakScan
from gelkit._report.change import Change
from gelkit._report.confidence_set import ConfidenceSet
from gelkit._report.cusum import Cusum
from gelkit._report.estimates import Delta
from gelkit._report.fit import Fit, Minimum
from gelkit._report.fragility import Fragility
from gelkit._report.identification import Identification
from gelkit._report.monitor import Monitor
from gelkit._report.monte_carlo import MonteCarlo
from gelkit._report.multiple_breaks import MultipleBreaks
from gelkit._report.parameter_path import ParameterPath
from gelkit._report.regression_scan import RegressionScan
from gelkit._report.report import TestResult
from gelkit._report.rolling import Rolling
from gelkit._report.score_tests import ScoreTests
from gelkit._report.weak_id_scan import WeakIdScan
from gelkit._report.window_tests import WindowTests
from gelkit._solvers.status import Status
from gelkit._sums.covariance import HAC, Cluster

__all__ = [
    "DOLS",
    "FMOLS",
    "HAC",
    "BreakScan",
    "Change",
    "Cluster",
    "ConfidenceSet",
    "ConvergenceError",
    "CressieRead",
    "Cusum",
    "Delta",
    "Divergence",
    "Exp",
    "Fit",
    "Fragility",
    "GelkitWarning",
    "Identification",
    "InputError",
    "Minimum",
    "Model",
    "Monitor",
    "MonteCarlo",
    "MultipleBreaks",
    "NullDistribution",
    "ParameterPath",
    "RegressionScan",
    "Rolling",
    "ScoreTests",
    "Smooth",
    "Status",
    "TestResult",
    "WeakIdScan",
    "WindowTests",
    "break_scan",
    "cointegration_breakdown",
    "compare",
    "confidence_set",
    "cusum",
    "datasets",
    "end_of_sample",
    "fit",
    "load",
    "monitor",
    "monte_carlo",
    "multiple_breaks",
    "null_distribution",
    "parameter_path",
    "read",
    "regression_scan",
    "rolling",
    "save",
    "score_tests",
    "use_disk_cache",
    "weak_id_scan",
]
