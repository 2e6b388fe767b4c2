"""The public Model, and the ways to make one."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gelkit._errors import InputError, flag, takes_two_arguments
from gelkit._model import linear
from gelkit._model.binding import Bound
from gelkit._model.contract import Contract
from gelkit._model.data import Data, column_names, dates_of, indexes_of, is_frame, matrix, numeric, with_keys_of
from gelkit._model.indexes import in_order_of
from gelkit._model.parameters import Parameters
from gelkit._model.quantile import Quantile
from gelkit._model.recipe import Recipe
from gelkit._model.regimes import Regimes
from gelkit._model.selection import RowOptions
from gelkit._model.simulation import Distance, Simulated
from gelkit._model.timing import check_not_one_row, continued, timing_of
from gelkit._precision import in_float64
from gelkit._types import Bounds, Column, Dates, Frame, ModelFunction, Pytree, Selection


class Model(Bound):
    """Moment conditions E g_t(theta) = 0, with their data.

    Args:
        moments: `moments(theta, data)` returns (T, q), or (T,) for one moment, and is written with `jax.numpy`. It
            sees the whole sample, so lags and recursions work. It may return fewer rows than the data has; see `leads`.
        data: An array, a pytree of arrays, or a pandas or polars frame. A frame reaches `moments` as a dict of its
            numeric columns, and its index labels the dates.
        start: An array, a dict of scalars and arrays, or any pytree of arrays. `theta` has this form everywhere.
        per_row: If true, `moments` sees one row and returns (q,).
        bounds: `(lower, upper)`, each shaped like `start`. None, or a missing key, means no bound.
        names: One name for each parameter, in flat order.
        index: One label for each row, or the name of the column that holds them.
        leads: How many of the data's last rows have no moment row, because the moments look that far ahead. Any other
            rows without one are the first.
        weights: An array, or a column's name. Each row's moments are multiplied by its weight over the mean weight.
        missing: "drop" leaves out the rows that a missing value reaches. They keep their place in time.
        panel: `(unit, time)`, as column names, index levels or arrays. `moments` then sees one unit at a time.
        derivatives: "numeric" for a function in plain NumPy or SciPy, which gets finite differences.

    Examples:
        >>> def moments(theta, data):
        ...     error = data["volume"] - theta["mean"]
        ...     return jnp.stack([error, error**2 - theta["sd"] ** 2], axis=1)
        >>> gk.Model(moments, gk.datasets.load("nile"), start={"mean": 900.0, "sd": 100.0})
        <gelkit.Model: 100 rows, 2 moments, parameters mean, sd>
    """

    def __init__(
        self,
        moments: ModelFunction,
        data: Pytree,
        start: Pytree,
        *,
        per_row: bool = False,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        leads: int | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
        derivatives: Literal["autodiff", "numeric"] = "autodiff",
    ) -> None:
        recipe = Recipe("moments", moments, None, per_row, leads, derivatives)
        self._setup(recipe, data, start, bounds, names, index, options=RowOptions(weights, missing, panel))

    @classmethod
    def from_residual(
        cls,
        residual: ModelFunction,
        instruments: ArrayLike | ModelFunction,
        data: Pytree,
        start: Pytree,
        *,
        per_row: bool = False,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        leads: int | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
        derivatives: Literal["autodiff", "numeric"] = "autodiff",
    ) -> Model:
        """A model whose moments are a residual times instruments, as in nonlinear IV.

        Knowing this form lets gelkit start from two-stage least squares, and take `cov="homoskedastic"`.

        Args:
            residual: `residual(theta, data)` returns (T,). A (T, m) residual is a system, and each of its columns is
                multiplied by all the instruments.
            instruments: A (T, q) array, which stays the same under `with_data`; or a function of `(theta, data)`.
            data, start, per_row, bounds, names, index, leads, weights, missing, panel, derivatives: As for `Model`.

        Returns:
            A `Model` with q moments, or m q for a system.

        Examples:
            >>> flow = gk.datasets.load("nile")
            >>> gk.Model.from_residual(lambda theta, d: d["volume"] - jnp.exp(theta[0]), np.ones((100, 1)), flow, [7.0])
            <gelkit.Model: 100 rows, 1 moments, parameters theta[0]>
        """
        model = cls.__new__(cls)
        if callable(instruments) and not takes_two_arguments(instruments):
            raise InputError("instruments must be an array, or a function of the two arguments (theta, data).")
        z = instruments if callable(instruments) else numeric(matrix("instruments", instruments))
        model._instrument_indexes = indexes_of(instruments)
        recipe, options = (
            Recipe("residual", residual, z, per_row, leads, derivatives),
            RowOptions(weights, missing, panel),
        )
        return model._setup(
            recipe, data, start, bounds, names, index, options=options, instruments=column_names(instruments)
        )

    @classmethod
    def from_loglike(
        cls,
        loglike: ModelFunction,
        data: Pytree,
        start: Pytree,
        *,
        per_row: bool = False,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        leads: int | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
        derivatives: Literal["autodiff", "numeric"] = "autodiff",
    ) -> Model:
        """A likelihood, whose moments are its scores. Every method of `fit` then finds its maximum.

        Args:
            loglike: `loglike(theta, data)` returns (T,), the log-likelihood of each row.
            data, start, per_row, bounds, names, index, leads, weights, missing, panel, derivatives: As for `Model`.

        Returns:
            A `Model` with one moment for each parameter.

        Examples:
            >>> def loglike(theta, flow):
            ...     return jax.scipy.stats.norm.logpdf(flow, theta["mean"], jnp.exp(theta["log_sd"]))
            >>> gk.Model.from_loglike(loglike, gk.datasets.load("nile")["volume"], {"mean": 900.0, "log_sd": 5.0})
            <gelkit.Model: 100 rows, 2 moments, parameters mean, log_sd>
        """
        recipe, options = (
            Recipe("loglike", loglike, None, per_row, leads, derivatives),
            RowOptions(weights, missing, panel),
        )
        return cls.__new__(cls)._setup(recipe, data, start, bounds, names, index, options=options)

    @classmethod
    def from_simulation(
        cls,
        simulate: Callable[[Pytree, Pytree], Pytree],
        features: Callable[[Pytree], ArrayLike],
        data: Pytree,
        start: Pytree,
        *,
        shocks: Pytree,
        paired: bool | None = None,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        leads: int | None = None,
        missing: Literal["error", "drop"] = "error",
    ) -> Model:
        """Simulated moments: the rows of `features(data)`, less the mean of `features(simulate(theta, shocks))`.

        Standard errors and tests allow for the simulation's noise.

        Args:
            simulate: `simulate(theta, shocks)` returns data of the same form as `data`, of any length; or several such
                samples, stacked on a first axis.
            features: `features(data)` returns (T, q), a row of statistics for each period.
            shocks: Arrays or a `jax.random` key. They stay fixed.
            paired: Whether row t of each simulated sample goes with row t of the data, as when it is simulated around
                observed regressors. Each row is then compared with its own simulations. By default that is found out.
            data, start, bounds, names, index, leads, missing: As for `Model`.

        Returns:
            A `Model` with q moments.

        Examples:
            >>> def simulate(theta, shocks):
            ...     return theta[0] + theta[1] * shocks
            >>> flow, shocks = gk.datasets.load("nile")["volume"], np.random.default_rng(0).normal(size=1000)
            >>> def features(y):
            ...     return jnp.stack([y, y**2], axis=1)
            >>> gk.Model.from_simulation(simulate, features, flow, [900.0, 100.0], shocks=shocks)
            <gelkit.Model: 100 rows, 2 moments, parameters theta[0], theta[1]>
        """
        paired = None if paired is None else flag("paired", paired)
        recipe = Recipe("moments", Simulated(simulate, features, shocks, paired), leads=leads)
        return cls.__new__(cls)._setup(recipe, data, start, bounds, names, index, options=RowOptions(missing=missing))

    @classmethod
    def from_statistics(
        cls,
        predict: Callable[[Pytree], ArrayLike],
        statistics: ArrayLike,
        cov: ArrayLike,
        start: Pytree,
        *,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
    ) -> Model:
        """Minimum distance: bring a model's predictions near statistics that you have already. Fit it by "twostep".

        Args:
            predict: `predict(theta)` returns (q,).
            statistics: (q,) such as an estimated impulse response.
            cov: (q, q) their covariance.
            start, bounds, names: As for `Model`.

        Returns:
            A `Model` with q moments and no rows, so the tests over time refuse it.

        Examples:
            >>> responses, cov = [0.5, 0.25], np.eye(2) / 100
            >>> decay = gk.Model.from_statistics(lambda theta: theta[0] ** jnp.arange(1, 3), responses, cov, [0.3])
            >>> print(gk.fit(decay, "twostep").theta.round(3))
            [0.5]
        """
        if (values := numeric(statistics)) is None or not values.size:
            raise InputError("statistics must be an array of numbers.")
        labels = list(map(str, indexes[0])) if (indexes := indexes_of(statistics)) and values.ndim == 1 else None
        recipe = Recipe("moments", Distance.of(predict, in_order_of(labels, cov, both_axes=True), values.size))
        return cls.__new__(cls)._setup(recipe, values, start, bounds, names, None, instruments=labels)

    @classmethod
    def ols(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        *,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
    ) -> Model:
        """The regression of y on the columns of x. No constant is added.

        Args:
            y: (T,) the response.
            x: (T, p) the regressors. A frame's columns name the parameters.
            bounds, names, index, weights, missing, panel: As for `Model`.

        Returns:
            A `Model` with the p moments x (y - x'theta).

        Examples:
            >>> gk.Model.ols(gk.datasets.load("nile")["volume"], np.ones(100), names=["mean"])
            <gelkit.Model: 100 rows, 1 moments, parameters mean>
        """
        return cls._regression({"y": y, "x": x}, bounds, names, index, options=RowOptions(weights, missing, panel))

    @classmethod
    def iv(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        z: ArrayLike,
        *,
        bounds: Bounds | None = None,
        names: Iterable[str] | None = None,
        index: Column | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
    ) -> Model:
        """The regression of y on x, with instruments z. No constant is added.

        Args:
            y: (T,) the response.
            x: (T, p) the regressors. A frame's columns name the parameters.
            z: (T, q) the instruments, among them the exogenous regressors.
            bounds, names, index, weights, missing, panel: As for `Model`.

        Returns:
            A `Model` with the q moments z (y - x'theta).

        Examples:
            >>> macro = gk.datasets.load("us_macro").assign(one=1.0)
            >>> gk.Model.iv(macro["infl"], macro[["one", "unemp"]], macro[["one", "tbilrate", "m1"]])
            <gelkit.Model: 203 rows, 3 moments, parameters one, unemp>
        """
        options = RowOptions(weights, missing, panel)
        return cls._regression({"y": y, "x": x, "z": z}, bounds, names, index, options=options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Frame,
        *,
        bounds: Bounds | None = None,
        index: Column | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
        absorb: str | Sequence[str] | None = None,
        quantile: float | None = None,
        bandwidth: float | Literal["auto"] = "auto",
    ) -> Model:
        """OLS, as in "y ~ x + lag(y, 1) + C(season)", or IV, as in "y ~ x + [w ~ z1 + z2]".

        A constant is added unless the formula has "0 +" or "- 1". `lag(x, k)` is k periods before, or after if k is
        negative, and `diff(x)` is x less its lag. Incomplete rows at the two ends are left out, and summaries say so.

        Args:
            formula: The response, a tilde and the terms, as in R.
            frame: A pandas or polars frame. Its index gives the dates.
            bounds, index, weights, missing, panel: As for `Model`.
            absorb: The names of columns whose fixed effects are swept out, with the constant.
            quantile: Fit that quantile of the response, and not its mean.
            bandwidth: How much a quantile's moments are smoothed, in the response's units.

        Returns:
            A `Model` whose parameters are named after the terms.

        Examples:
            >>> gk.Model.from_formula("infl ~ lag(infl, 1) + [unemp ~ lags(unemp, 1, 2)]", gk.datasets.load("us_macro"))
            <gelkit.Model: 201 rows, 4 moments, parameters Intercept, lag(infl, 1), unemp>
        """
        from gelkit._model.formula import Design

        if quantile is None and not (isinstance(bandwidth, str) and bandwidth == "auto"):
            raise InputError("bandwidth applies with quantile=. For a HAC bandwidth use cov=gk.HAC(bandwidth=...).")
        if quantile is not None and absorb is not None:
            raise InputError("Fixed effects cannot be swept out of a quantile. Put C(name) in the formula instead.")
        function = None if quantile is None else Quantile.of(quantile, bandwidth)
        return cls._of_design(
            Design.of(formula, frame, index, RowOptions(weights, missing, panel, absorb)), bounds, function
        )

    @classmethod
    def from_system(
        cls,
        formulas: Mapping[str, str],
        frame: Frame,
        *,
        bounds: Bounds | None = None,
        index: Column | None = None,
        weights: Column | None = None,
        missing: Literal["error", "drop"] = "error",
        panel: tuple[Column, Column] | None = None,
    ) -> Model:
        """Several formulas by name, on the rows that all have. Parameters are named as in "demand:price".

        Two-step GMM with cov="homoskedastic" is 3SLS; or SUR, if no formula has instruments.

        Args:
            formulas: A dict from each equation's name to its formula.
            frame, bounds, index, weights, missing, panel: As in `from_formula`.

        Returns:
            A `Model` with the moments of all the equations.

        Examples:
            >>> formulas = {"prices": "infl ~ lag(unemp, 1)", "rates": "tbilrate ~ lag(unemp, 1)"}
            >>> print(gk.Model.from_system(formulas, gk.datasets.load("us_macro")).names[:3])
            ('prices:Intercept', 'prices:lag(unemp, 1)', 'rates:Intercept')
        """
        from gelkit._model.formula import System

        system = System.of(formulas, frame, index, RowOptions(weights, missing, panel))
        return cls._of_design(system, bounds, system.residuals, groups=system.groups)

    @classmethod
    def dynamic_panel(
        cls,
        formula: str,
        frame: Frame,
        *,
        panel: tuple[Column, Column],
        gmm: Mapping[str, tuple[int, int | None]],
        transform: Literal["difference", "orthogonal", "system"] = "difference",
        time_effects: bool = False,
        collapse: bool = False,
    ) -> Model:
        """A regression with unit effects and lags of the response (Arellano and Bond, 1991; Blundell and Bond, 1998).

        Args:
            formula, frame: As in `from_formula`. The frame has one row for each unit and period.
            panel: `(unit, time)`, the names of two columns.
            gmm: For each variable that is not strictly exogenous, its first and last instrumenting lag, as in
                `{"log(emp)": (2, None)}`. Other regressors instrument themselves.
            transform: "difference", "orthogonal" for forward orthogonal deviations, or "system".
            time_effects: Add a dummy for each period.
            collapse: One instrument for each lag, and not for each lag and period.

        Returns:
            A `Model` for `fit`. The tests over time refuse it.

        Examples:
            >>> firms = pd.DataFrame({"firm": np.arange(500) // 5, "year": np.arange(500) % 5})
            >>> firms["y"] = np.random.default_rng(0).normal(size=500)
            >>> gk.Model.dynamic_panel("y ~ lag(y, 1)", firms, panel=("firm", "year"), gmm={"y": (2, None)})
            <gelkit.Model: 300 rows, 6 moments, parameters lag(y, 1)>
        """
        from gelkit._model.formula import DynamicPanel

        return cls._of_design(DynamicPanel.of(formula, frame, panel, gmm, transform, time_effects, collapse), None)

    @classmethod
    def _of_design(cls, design: Any, bounds: Any, function: Callable | None = None, **given: Any) -> Model:
        model = cls._regression(
            design.data, bounds, None, None, function, design.is_instrumented, facts=design.facts, **given
        )
        return model._with_design(design)

    def _with_design(self, design: Any) -> Model:
        self._design, self._contract = design, design.describe(self._contract)
        return self

    @classmethod
    @in_float64
    def _regression(
        cls,
        data: dict[str, Any],
        bounds: Any,
        names: Iterable[str] | None,
        index: Any,
        function: Callable | None = None,
        is_instrumented: bool | None = None,
        **given: Any,
    ) -> Model:
        model = cls.__new__(cls)
        model._linear = tuple(data)
        model._columns = {key: column_names(part) for key, part in data.items() if is_frame(part)}
        start = np.zeros(np.shape(data["x"])[1] if is_frame(data["x"]) else matrix("x", data["x"]).shape[1])
        start = start if bounds is None else np.clip(start, *Parameters.of(start, None).box(bounds, None))
        names = column_names(data["x"]) if names is None else names
        recipe = Recipe(
            "residual",
            function or linear.residual,
            linear.instruments,
            equations=function.equations if isinstance(function, linear.Residuals) else None,
            is_instrumented="z" in data if is_instrumented is None else is_instrumented,
        )
        moment_names = column_names(data["z"]) if "z" in data else names
        return model._setup(recipe, data, start, bounds, names, index, instruments=moment_names, **given)

    @in_float64
    def with_data(self, data: Pytree, *, index: Column | None = None) -> Model:
        """The same model on other data, which may be traced. The same shapes compile nothing.

        For `ols` and `iv`, data is `(y, x)` or `(y, x, z)`, or a dict with those keys; a formula also takes a
        frame. Data with no dates of its own keeps this model's if it has as many rows; so too its weights and panel.

        Args:
            data: Of the same form as this model's.
            index: One label for each of its rows.

        Returns:
            A new `Model`.

        Examples:
            >>> flow = gk.datasets.load("nile")
            >>> gk.Model.from_formula("volume ~ 1", flow).with_data(flow[:28])
            <gelkit.Model: 28 rows, 1 moments, parameters Intercept>
        """
        if self._design is not None and is_frame(data):
            return self._on_design(self._design.on(data, index))
        if self._contract.dynamics is not None:
            raise InputError("A dynamic panel builds its instruments from a frame, so with_data needs one.")
        model = copy.copy(self)
        data = with_keys_of(self._data.rebuild(self._data.arrays), data)
        model._bind(data if self._contract.labels.has_rows else numeric(data), index, self)
        return model

    @in_float64
    def with_breaks(
        self, *, at: ArrayLike | None = None, date: Dates | None = None, changing: Selection | None = None
    ) -> Model:
        """The model with known breaks. Fits, tests, `delta` and confidence sets then work across its regimes.

        Its parameters are the first regime's changing ones, then the second's and so on, named as "x[2]"; and then the
        common ones. They are a flat array, or a dict by those names if this model's are a dict.

        Args:
            at: The number of rows, or of a panel's periods, before each break.
            date: In its place, the label of each regime's last row.
            changing: The parameters that differ between regimes, by name or position; by default all.

        Returns:
            A new `Model`.

        Examples:
            >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
            >>> print(gk.fit(nile.with_breaks(date=1898), "twostep").theta.round())
            [1098.  850.]
        """
        return _WithBreaks(self, Regimes.of(self._contract, at, date, changing), date)

    def _on_design(self, design: Any) -> Model:
        if self._contract.dynamics is not None:  # whose instruments and time effects depend on the frame
            return self._of_design(design, None)
        model = copy.copy(self)
        model._bind(design.data, None, self, facts=design.facts)
        return model._with_design(design)

    @in_float64
    def _extended(self, data: Any, index: Any) -> Model:
        """The model with these rows after its own."""
        if isinstance(self.data, Mapping):
            check_not_one_row(data)
        if self._design is not None and is_frame(data):
            return self._on_design(self._design.on(data, index, after_own=True))
        data, index = self._with_labels(data, index)
        more = Data.of(linear.as_arrays(data, self._recipe.equations) if self._linear else data)
        longer = self._data.extended(self._rows, more)
        index, dated = dates_of(data) if index is None else index, self._labels.dated
        if dated and index is None:
            raise InputError("The model has dates, so the new rows need theirs: pass a frame, or index=.")
        timing = continued(self._timing, timing_of(data, index), dated, may_skip=bool(self._linear))
        model = copy.copy(self)
        model._bind(longer, self._index.append(index) if dated else None, self, timing)
        return model

    @property
    def _is_traced(self) -> bool:
        return self._contract.traced

    @property
    def data(self) -> Pytree:
        """The data as the moment function sees it: the form that `with_data` takes."""
        return self._data.rebuild(copy.copy(a) for a in self._data.arrays)

    @property
    def start(self) -> Pytree:
        """The parameters from which a search begins, in the form that `theta` has everywhere."""
        return self._contract.labels.parameters.unflatten(self._contract.start.copy())

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in flat order."""
        return self._contract.labels.parameters.names

    @property
    def nobs(self) -> int:
        """The number of moment rows."""
        return self._contract.moments.rows * self._contract.labels.has_rows

    @property
    def n_moments(self) -> int:
        """The number of moment conditions, q."""
        return self._contract.moments.q

    def __repr__(self) -> str:
        return f"<gelkit.Model: {self.nobs} rows, {self.n_moments} moments, parameters {', '.join(self.names)}>"


class _WithBreaks(Model):
    """It leaves its data to the model that it was made from."""

    def __init__(self, plain: Model, regimes: Regimes, date: Any) -> None:
        if date is not None:  # on other data the breaks keep their dates
            regimes = dataclasses.replace(regimes, splits=plain._contract.calendar.splits(None, date))
        self._parts = plain, regimes, date
        self._contract = regimes.apply(plain._contract)

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self._parts}

    @in_float64
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(_WithBreaks(*state["parts"])))

    @in_float64
    def with_data(self, data: Any, *, index: Any = None) -> Model:
        return _WithBreaks(self._parts[0].with_data(data, index=index), *self._parts[1:])

    @in_float64
    def _extended(self, data: Any, index: Any) -> Model:
        return _WithBreaks(self._parts[0]._extended(data, index), *self._parts[1:])

    @property
    def data(self) -> Any:
        return self._parts[0].data


def contract_of(model: Any) -> Contract:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a gelkit.Model; got {type(model).__name__}.")
    return model._contract
