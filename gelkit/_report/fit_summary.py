"""A fit in words. Other reports borrow its setting and its notes."""

from typing import TYPE_CHECKING

import numpy as np

from gelkit._estimation import diagnostics
from gelkit._report import wording
from gelkit._report.summary import Heading, Notes, Summary
from gelkit._sums.covariance import Cluster

if TYPE_CHECKING:
    from gelkit._report.fit import Fit


def setting(fit: "Fit") -> str:
    covariance = wording.covariance(fit._method, fit._half_width, fit.bandwidth, fit._labels)
    sentences = [wording.sample(fit._labels), covariance * ("Hessian alone" not in fit._errors), fit._errors]
    return " ".join(filter(None, sentences))


def summary(fit: "Fit") -> Summary:
    title = Heading(f"Fit by {fit._method.title if fit.loglike is None else 'maximum likelihood'}")
    if not fit.ok:
        return Summary(title, f"The fit failed: {fit.status}. Run it outside JAX's transformations for advice.")
    return Summary(
        title,
        f"{setting(fit)} Status: {fit.status}, after {wording.count(int(fit.iterations), 'iteration')}.",
        fit._table(),
        "" if fit.loglike is None else likelihood(fit),
        overidentification(fit) if fit.loglike is None or fit.df else "",
        serial_correlation(fit),
        Notes(notes(fit)),
    )


def likelihood(fit: "Fit") -> str:
    return f"Log-likelihood {fit.loglike:.3f}, AIC {fit.aic:.3f}, BIC {fit.bic:.3f}."


def serial_correlation(fit: "Fit") -> str:
    tests = [fit.serial_correlation(order) for order, z in enumerate(fit._arellano_bond, 1) if not np.isnan(z)]
    found = [f"order {i}: z {test.statistic:.2f}, p-value {test._printed_pvalue}" for i, test in enumerate(tests, 1)]
    return f"Are the differenced errors correlated? They should be at order 1 alone ({'; '.join(found)})." * bool(found)


def overidentification(fit: "Fit") -> str:
    if fit.df == 0:
        if len(fit._labels.moments) > len(fit.names):
            return "The moments that have weight are fitted exactly. For the others, see mean_moments()."
        return "The model is exactly identified, so there is no test of its moments."
    name = "J" if fit._method.is_gmm or fit._method.name == "cue" else "GEL ratio"
    question = "Do the moments hold over the full sample?" if fit.loglike is None else "Do the fixed values fit?"
    return (
        f"{question} The over-identification test {wording.verdict(fit.pvalue)} "
        f"({name} {wording.statistic(fit.criterion)}, df {fit.df}, p-value {wording.pvalue(fit.pvalue)}"
        f"{', from a weighted sum of chi-squares' * (fit._method.name == 'onestep')})."
    )


def bound_note(fit: "Fit") -> str:
    names = wording.listing([name for name, on in zip(fit.names, fit._on_bound, strict=True) if on])
    return f"The estimate of {names} is at a bound, where standard errors and p-values do not hold."


def many_moments(fit: "Fit", rows_for_each: int) -> str:
    """Empty unless the weight was estimated, and the spare moments have fewer independent rows each than so many."""
    method, q = fit._method, len(fit._labels.moments)
    if method.name == "onestep" or not fit.nobs:
        return ""
    if fit.nobs <= q:
        return "The moments outnumber the rows, so their weight is noisy, and the standard errors are too small."
    if isinstance(method.cov, Cluster) or method.by_unit:
        count, noun = method.cov._codes.max() + 1 if isinstance(method.cov, Cluster) else fit._labels.units, "clusters"
    else:
        count, noun = len(fit._labels.index.unique()) if fit._labels.units else fit.nobs, "rows"
        # A kernel leaves fewer degrees of freedom, by the sum of its squared weights: for Bartlett's, 2/3 of its width.
        if (span := max(2 / 3 * (fit.bandwidth or 2 * fit._half_width + 1), 1)) > 1:
            count, noun = round(float(count / span)), "independent rows, in effect"
    if fit.df < 5 or count >= rows_for_each * fit.df or method.cov == "homoskedastic":
        return ""
    errors, remedy = ("", "") if fit._errors else (", the standard errors may be too small", ", or se='windmeijer'")
    return (
        f"There are many moments: {q} for {count:,} {noun}. So their weight is noisy{errors}, and the estimates and "
        f"the over-identification test may be biased. Try fewer moments{remedy}."
    )


def notes(fit: "Fit") -> list[str]:
    found = list(fit._labels.notes)
    if fit._on_bound.any():
        found.append(bound_note(fit))
    if fit._checks_rank:
        found += fit.identification()._warning()
    if fit._minima is not None and len(fit._minima.criterion) > 1:
        found.append(
            f"The starts led to {len(fit._minima.criterion)} different minima. This is the lowest; see `minima`."
        )
    if note := many_moments(fit, rows_for_each=10):
        found.append(note)
    if fit._labels.units and (fit._method.by_unit or fit.bandwidth is not None):
        what = "units" if fit._method.by_unit else "periods"
        if (count := fit._labels.units if fit._method.by_unit else len(fit._labels.index.unique())) < 30:
            found.append(f"The covariance rests on only {count} {what}, so the standard errors are too small.")
    is_series = fit._labels.has_rows and not (fit._labels.units or fit._method.allows_dependence)
    worst, pvalue = diagnostics.serial_correlation(fit.moments.T) if is_series else (0, 1.0)
    if pvalue < 0.01:
        remedy = "cov=gk.HAC()" if fit._method.is_gmm or fit._method.cov != "robust" else "smooth='auto'"
        found.append(
            f"The moments are serially correlated ({fit._labels.moments[worst]}, p {wording.pvalue(pvalue)}), "
            f"which these standard errors and p-values ignore. Use {remedy}. A break can also look like this."
        )
    return found
