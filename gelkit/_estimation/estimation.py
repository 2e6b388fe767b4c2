"""An estimator on a sample, ready to be run on any sets of its rows."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimators.estimator import Estimator
from gelkit._estimators.gmm import GMM
from gelkit._estimators.problems import Layout, Problems, Start
from gelkit._model.moments import Moments, factors
from gelkit._sums.row_sums import RowSums
from gelkit._sums.sample import Sample, static
from gelkit._sums.sets import Sets

FirstWeight = Literal["given", "instruments", "scaled", "whitened"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimation:
    sample: Sample
    estimator: Estimator = static()
    layout: Layout = static()
    lower: Array  # (p,)
    upper: Array
    bounded: bool = static()
    model_start: Array  # (p,) the user's, at which instruments that depend on theta give the first weight
    start: Array  # (p,) where a cold fit begins
    first_weight: FirstWeight = static()
    weight: Array  # (q, q) the first weight, if it is given
    optimizer: Any = static(None)
    # The restricted estimate, if each set's criterion is also wanted there: (p,), or one batch's own (S, R, p).
    reference: Array | None = None
    reports_reference: bool = static(True)  # if not, that criterion only checks which minimum a cold fit found
    allows_noiseless: bool = static(False)  # whether a moment with no variance still leaves an estimate
    first_rows: Sample | None = None  # see `prepared`
    reference_rows: Sample | None = None

    @property
    def moments(self) -> Moments:
        return self.sample.moments

    @property
    def steps(self) -> int | None:
        """Of GMM; None for another estimator."""
        return self.estimator.steps if isinstance(self.estimator, GMM) else None

    def replace(self, **changes: Any) -> "Estimation":
        return dataclasses.replace(self, **changes)

    def with_sample(self, **changes: Any) -> "Estimation":
        return self.replace(sample=dataclasses.replace(self.sample, **changes))

    def holding(self, which: Array, values: Array) -> "Estimation":
        """With these parameters held at these values, where their bounds then meet."""
        xp, fields = namespace(self.start, self.lower, self.upper, values), ("model_start", "start", "lower", "upper")
        return self.replace(bounded=True, **{name: xp.where(which, values, getattr(self, name)) for name in fields})

    def rows_for_first_weight(self) -> Array | None:
        """(q, T) the rows whose outer products give it."""
        sample = self.sample
        if self.first_weight == "given" or self.moments.kind == "loglike":
            return None
        if self.first_weight != "instruments":
            return sample.raw_at(self.start)
        return factors(self.moments, self.model_start, sample.arrays)[2] if sample.fixed is None else sample.fixed.z

    def prepared(self) -> "Estimation":
        """With the rows that do not change in a fit, for `problems`."""
        sample, first, reference = self.sample, self.rows_for_first_weight(), self.reference
        return self.replace(
            first_rows=None if first is None else sample.held_at(first),
            reference_rows=None if reference is None else sample.held_at(sample.smooth(sample.raw_at(reference))),
        )

    def problems(self, sets: Sets, sums: Any = None) -> Problems:
        """For sets (S, R). By default their sums come from the rows."""
        xp, count = namespace(self), len(sets.begin)
        lower, upper = (xp.tile(self.layout.collect(bound), (count, 1)) for bound in (self.lower, self.upper))
        if sums is None:
            references = None if self.reference is None or self.reference.ndim == 1 else self.reference
            sums = RowSums(self.sample, sets, self.first_rows, self.reference_rows, references)
        return Problems(
            moments=self.moments,
            sums=sums,
            span=self.sample.span,
            layout=self.layout,
            lower=lower,
            upper=upper,
            bounded=self.bounded,
            first_weight=self.first_weight,
            given_weight=self.weight if self.first_weight == "given" else None,
            optimizer=self.optimizer,
            allows_noiseless=self.allows_noiseless,
            units=self.sample.units,
        )

    def cold_start(self, count: int) -> Start:
        xp = namespace(self)
        x = xp.tile(self.layout.collect(self.start), (count, 1))
        return Start(x, x, xp.zeros((count, len(self.layout.groups), self.moments.q)), xp.zeros(count, bool))

    def all_rows(self) -> Sets:
        return Sets.of(np.zeros((1, 1)), self.moments.rows)
