"""Estimates with a covariance: what a fit and a function of its parameters have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError, probability
from gelkit._model.parameters import Parameters
from gelkit._nulls import chisquare
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Summary, Table
from gelkit._types import Pytree

if TYPE_CHECKING:
    import pandas


class Estimates(Result):
    _theta: Array
    cov: np.ndarray

    @property
    def _form(self) -> Parameters:
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the estimates, in flat order."""
        return self._form.names

    @property
    @float64
    def se(self) -> Pytree:
        """Standard errors, shaped like the estimates."""
        return self._form.unflatten(self._se)

    @property
    def _se(self) -> Array:
        return namespace(self.cov).diagonal(self.cov, axis1=-2, axis2=-1) ** 0.5

    @float64
    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """(p, 2) lower and upper limits, in flat order."""
        margin = NormalDist().inv_cdf((1 + probability("level", level)) / 2) * self._se
        return namespace(margin).stack([self._theta - margin, self._theta + margin], axis=-1)

    @float64
    def to_frame(self) -> pandas.DataFrame:
        """One row for each estimate, with its 95% interval."""
        import pandas

        self._require_single()
        return pandas.DataFrame(self._columns(), index=pandas.Index(self.names, name="parameter"))

    def _columns(self) -> dict[str, Array]:
        z = np.where(self._se > 0, self._theta / self._se, np.nan)
        lower, upper = self.conf_int().T
        pvalue = chisquare.sf(z**2, 1)
        return {"estimate": self._theta, "se": self._se, "z": z, "pvalue": pvalue, "lower": lower, "upper": upper}

    @property
    def __maketables_coef_table__(self) -> pandas.DataFrame:
        names = {"estimate": "b", "z": "t", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}
        return self.to_frame().rename(columns=names)

    def _table(self, without_error: str = "fixed") -> Table:
        rows = [
            [
                name,
                wording.number(theta),
                wording.number(se),
                f"{z:.2f}",
                wording.pvalue(p),
                *map(wording.number, limits),
            ]
            if se != 0
            else [name, wording.number(theta), without_error, "", "", "", ""]
            for name, theta, se, z, p, *limits in zip(self.names, *self._columns().values(), strict=True)
        ]
        return Table(["", "estimate", "std. error", "z", "p-value", "95% from", "to"], rows)

    def _is_batch(self) -> bool:
        return np.ndim(self._theta) > 1


@pytree
class Delta(Estimates):
    """A function of the parameters, with standard errors by the delta method.

    Attributes:
        cov: Its covariance, in flat order.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> logarithm = gk.fit(nile, "twostep").delta(lambda theta: jnp.log(theta[0]))
        >>> print(f"{logarithm.estimate:.3f} ({logarithm.se:.3f})")
        6.824 (0.018)
    """

    _theta: Array
    cov: np.ndarray
    _output: Parameters = static()

    @property
    def _form(self) -> Parameters:
        return self._output

    @property
    @float64
    def estimate(self) -> Pytree:
        """The function's value at the estimate, shaped as the function returns it."""
        return self._output.unflatten(self._theta)

    def _summary(self) -> Summary:
        return Summary(Heading("A function of the parameters, by the delta method"), self._table())


@pytree
class MeanMoments(Delta):
    def _summary(self) -> Summary:
        return Summary(Heading("The moments' means at the estimate"), self._table("fitted exactly"))


def flat_function(function: Any, parameters: Parameters) -> tuple[Callable[[Array], Array], Parameters]:
    """A user's function of theta as one from a flat vector to another, and the form of its result."""
    forms = []

    def flat(theta: Array) -> Array:
        result = function(parameters.unflatten(theta))
        blocks = result if isinstance(result, Mapping) else {"f": result}
        blocks = {key: jnp.asarray(value, float) for key, value in blocks.items()}
        form = Parameters.of({key: np.zeros(value.shape) for key, value in blocks.items()}, None)
        forms.append(form if isinstance(result, Mapping) else Parameters(None, form.shapes, form.names))
        return jnp.concatenate([value.ravel() for value in blocks.values()])

    try:
        jax.eval_shape(flat, np.zeros(len(parameters)))
        _check_positions(function, parameters)
    except (TypeError, KeyError, IndexError, ValueError) as error:
        raise InputError(
            "Give a function of theta, shaped like start, that is written with jax.numpy and returns a number, an "
            f"array or a dict of them. {type(error).__name__}: {error}"
        ) from error
    return flat, forms[0]


def _check_positions(function: Any, parameters: Parameters) -> None:
    """JAX reads a position past the end as the last one. NumPy raises an IndexError."""
    try:
        with np.errstate(all="ignore"):
            function(jax.tree.map(np.asarray, parameters.unflatten(np.ones(len(parameters)))))
    except IndexError:
        raise
    except Exception:  # it needs JAX's own arrays
        return
