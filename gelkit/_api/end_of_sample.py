"""gelkit.end_of_sample and gelkit.cointegration_breakdown."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, Unpack

import jax
from numpy.typing import ArrayLike

from gelkit._api.failures import announce
from gelkit._errors import InputError, choose, flag, warn
from gelkit._estimation import cointegrating
from gelkit._estimation.cointegrating import DOLS, FMOLS
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import parse
from gelkit._model.checks import check_identified
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.window_tests import REMEDY, WindowTests
from gelkit._stability import cointegration
from gelkit._stability.end_of_sample import of_moments, of_regression
from gelkit._stability.windows import choose_windows
from gelkit._sums.devices import using
from gelkit.typing import Date, Devices, FitOptions, Method

_WEIGHTED = ("twostep", "iterated", "cue")  # the estimates that depend on the moments' covariance
_RESIDUAL = (
    ("s", "S looks for a change in the parameters, and is the one to prefer."),
    ("p", "P looks for errors that are large."),
)
_GENERAL = (("s", "S is the size of the window's sum of moments."),)
_COINTEGRATION = (
    ("p", "P looks for a shift in the coefficients, and is the one to prefer."),
    ("r", "R looks for errors that acquire a unit root."),
)
_APPROXIMATE = (
    "The windows that move the estimate most were left out and fitted exactly, and the others' statistics come from a "
    "series, checked to four digits. exact=True fits them all."
)


@float64
def end_of_sample(
    model: Model,
    m: int,
    method: Method | None = None,
    *,
    begin: int | None = None,
    begin_date: Date | None = None,
    window_cov: Literal["full", "window", "identity"] = "full",
    exact: bool = False,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> WindowTests:
    """Test for a break that lasts only m rows, even one, by "s" and "p" (Andrews, 2003).

    The p-values come from the other windows, so they allow for serial correlation, heteroskedasticity and errors that
    are not normal. The data must be stationary.

    Args:
        model: One series of moments; not a panel.
        m: The number of rows in the window.
        method: As in `fit`. None means LS or 2SLS for `ols` and `iv` models, and "twostep" for others.
        begin: The window's first row, counted from 0. By default the window ends the sample.
        begin_date: That row's label, in place of `begin`.
        window_cov: For a model with no residual, what weighs the window's sum of moments: their covariance over the
            "full" sample (equation 3.15), over the "window" (3.14), or the "identity".
        exact: Fit the model without each window in turn, even if a series around the full sample's fit would do.
        devices: As in `break_scan`.
        **options: As in `fit`.

    Returns:
        A `WindowTests`, with the tests and the statistics of the other windows.

    Examples:
        >>> macro = gk.datasets.load("us_macro")
        >>> okun = gk.Model.from_formula("diff(unemp) ~ diff(log(realgdp))", macro)
        >>> print(f"{gk.end_of_sample(okun, 6).test('s').pvalue:.3f}")
        0.047
    """
    contract = contract_of(model)
    contract.check_one_series("end_of_sample")
    labels, regression, moments = contract.labels, contract.regression, contract.moments
    parsed = parse(contract, ("twostep" if regression is None else "onestep") if method is None else method, **options)
    windows = choose_windows(labels, moments.q + 1, m, begin, begin_date)
    choose("window_cov", window_cov, ("full", "window", "identity"))
    if window_cov != "full" and moments.kind == "residual":
        raise InputError("window_cov applies to models with no residual, from Model(...) or Model.from_loglike.")
    if window_cov == "window" and windows.m <= moments.q:
        raise InputError(
            f"With window_cov='window' the statistic equals m whatever the data, unless m is above the number of "
            f"moments. The smallest m that works is {moments.q + 1}; window_cov='full' works for any."
        )
    by_least_squares = regression is not None and parsed.method.name == "onestep" and parsed.weight is None
    if by_least_squares and (parsed.method.cov != "robust" or parsed.method.center):
        raise InputError("cov and center do not change least squares or this test. They apply with method='twostep'.")
    if parsed.method.name not in _WEIGHTED and (parsed.method.cov != "robust" or parsed.method.center):
        warn(f"cov and center do not change this test after {parsed.method.title}, whose estimate does not use them.")
    if regression is not None and by_least_squares and not contract.bounded and parsed.optimizer is None:
        if regression.z is not None and not contract.traced:
            check_identified(contract)
        found, title = of_regression(regression, windows), "least squares" if regression.z is None else "2SLS"
    else:
        full = fit_all_rows(pose(contract, parsed))
        with using(devices):
            found, title = of_moments(full, windows, window_cov, flag("exact", exact)), parsed.method.title
    announce(found.status, "comparison window", REMEDY)
    meanings = _RESIDUAL if moments.kind == "residual" else _GENERAL
    cautions: tuple[str, ...] = (
        "These tests need stationary data. For a cointegrating regression use cointegration_breakdown.",
    )
    cautions += (_APPROXIMATE,) * (not found.is_exact)
    title = f"End-of-sample test (Andrews, 2003), after {title}"
    return WindowTests(found.theta, found.status, found.values, windows, title, meanings, cautions, labels)


@float64
def cointegration_breakdown(
    model: Model,
    m: int,
    *,
    begin: int | None = None,
    begin_date: Date | None = None,
    estimator: Literal["ols"] | FMOLS | DOLS | Callable[[jax.Array, jax.Array], ArrayLike] = "ols",
    devices: Devices | None = None,
) -> WindowTests:
    """Test whether a cointegrating regression breaks down for m rows, by "p" and "r" (Andrews and Kim, 2006).

    Args:
        model: From `Model.ols`, or an OLS formula.
        m, begin, begin_date, devices: As in `end_of_sample`.
        estimator: "ols", `FMOLS(hac)`, `DOLS(leads, lags)`, or a function of `(y, x)` that returns the coefficients.

    Returns:
        A `WindowTests`, with the tests and the statistics of the other windows.

    Examples:
        >>> macro = gk.datasets.load("us_macro")
        >>> model = gk.Model.from_formula("log(realcons) ~ log(realdpi)", macro)
        >>> print(f"{gk.cointegration_breakdown(model, 8).test('p').pvalue:.3f}")
        0.441
    """
    contract = contract_of(model)
    regression, labels = contract.least_squares("cointegration_breakdown"), contract.labels
    if isinstance(estimator, type) or not (isinstance(estimator, FMOLS | DOLS) or callable(estimator)):
        choose("estimator", estimator, ["ols"], "FMOLS(hac), DOLS(leads, lags) or a function of (y, x)")
    if contract.times is not None and isinstance(estimator, FMOLS | DOLS):
        raise InputError("FMOLS and DOLS take differences of the rows, which would bridge the gaps. Use 'ols'.")
    windows = choose_windows(labels, cointegrating.rows_needed(estimator, contract.moments.p), m, begin, begin_date)
    share = windows.m / (windows.rows - windows.m)
    cautions = [f"m / T is {share:.2f}. Above 0.1, P rejects too often; prefer R."] * (share > 0.1)
    if share > 0.25:
        cautions = [f"m / T is {share:.2f}. Above 0.1, P rejects too often, and above 0.25, R too seldom."]
    for caution in cautions:
        warn(caution)
    with using(devices):
        found = cointegration.compare(regression, windows, estimator)
    announce(found.status, "comparison window", REMEDY)
    name = "the given estimator" if callable(estimator) else "OLS" if estimator == "ols" else str(estimator)
    title = f"Cointegration breakdown test (Andrews and Kim, 2006), after {name}"
    return WindowTests(found.theta, found.status, found.values, windows, title, _COINTEGRATION, tuple(cautions), labels)
