"""The result of a simulation."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError, probability
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.estimates import Estimates
from gelkit._report.report import TestResult
from gelkit._report.result import Frozen, Result, pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._types import Pytree

if TYPE_CHECKING:
    import pandas


def _is_result(node: Any) -> bool:
    return isinstance(node, Frozen)


@pytree
class MonteCarlo(Result):
    """What `statistic` returned in each replication.

    Rates come in the form of `values`, with a number in place of each test. A plain array counts as p-values. A
    replication in which a value is NaN is left out of that value's rates and means, and is counted.

    Attributes:
        values: As `statistic` returns them, with the replication as every array's first axis.
        reps: The number of replications.

    Examples:
        >>> found = gk.monte_carlo(jax.random.uniform, lambda pvalue: pvalue, reps=2000)
        >>> print(found.values.shape, f"{found.rejection_rate(0.5):.1f}")
        (2000,) 0.5
    """

    values: Pytree
    reps: int = static()

    @property
    def ok(self) -> np.ndarray:
        """(reps,) whether the replication has no NaN and no failed fit."""
        return ~np.any([np.isnan(x) for x, _ in self._columns().values()], axis=0)

    @property
    def n_failed(self) -> int:
        """The number of replications that are not `ok`."""
        return int((~self.ok).sum())

    def rejection_rate(self, level: float = 0.05) -> Pytree:
        """The share of p-values at or below `level`."""
        return self._each(lambda p: _share(p, p <= probability("level", level))[0])

    def rejection_se(self, level: float = 0.05) -> Pytree:
        """The simulation's standard error of `rejection_rate`."""
        return self._each(lambda p: _share(p, p <= probability("level", level))[1])

    def power(self, null: MonteCarlo, level: float = 0.05) -> Pytree:
        """Size-corrected power: the rejection rate of the test that rejects exactly `level` of the samples in `null`.

        Where p-values come in steps, that test rejects the boundary value at random.
        """
        level = probability("level", level)
        if not isinstance(null, MonteCarlo) or list(null._columns()) != list(self._columns()):
            raise InputError("null must be the result of monte_carlo with the same statistic, under the null.")

        def corrected(p: np.ndarray, under_null: np.ndarray) -> np.ndarray:
            edge = np.nanquantile(under_null, level, axis=0, method="inverted_cdf")
            chance = (level - _share(under_null, under_null < edge)[0]) / _share(under_null, under_null == edge)[0]
            return _share(p, (p < edge) + chance * (p == edge))[0]

        return self._each(corrected, null)

    @float64
    def to_frame(self) -> pandas.DataFrame:
        """One row for each value: its mean and standard deviation and, for a test, its rejection rates."""
        import pandas

        return pandas.DataFrame.from_dict(self._rows(), orient="index").rename_axis("name")

    @float64
    def _each(self, function: Callable[..., Any], *others: MonteCarlo) -> Any:
        def pvalues(node: Any) -> np.ndarray:
            p = np.asarray(node.pvalue if hasattr(node, "pvalue") else node)
            if p.dtype.kind != "f" or ((p < 0) | (p > 1)).any():
                raise InputError("Rejection rates need tests or p-values, but statistic also returns other values.")
            return p

        leaves, structure = jax.tree.flatten(self.values, is_leaf=_is_result)
        columns = zip(leaves, *(jax.tree.leaves(other.values, is_leaf=_is_result) for other in others), strict=True)
        return jax.tree.unflatten(structure, [function(*map(pvalues, nodes))[()] for nodes in columns])

    def _columns(self) -> dict[str, tuple[np.ndarray, TestResult | None]]:
        """Every scalar that was returned, by name, with its test if it is a statistic."""
        columns: dict[str, tuple[Array, TestResult | None]] = {}
        for path, node in jax.tree.leaves_with_path(self.values, is_leaf=_is_result):
            name = jax.tree_util.keystr(path, simple=True, separator=" ")
            if isinstance(node, TestResult) and np.ndim(node.statistic) == 1:
                columns[name or node._title] = node.statistic, node
            elif isinstance(node, Estimates) and np.ndim(node._theta) == 2:
                columns |= {f"{name} {one}".strip(): (node._theta[:, k], None) for k, one in enumerate(node.names)}
            else:
                values = np.asarray(_main_array(node), float)
                for at in np.ndindex(values.shape[1:]):
                    columns[f"{name or 'value'}{list(at) if at else ''}"] = values[:, *at], None
        return columns

    def _rows(self) -> dict[str, dict[str, float]]:
        rows = {}
        for name, (values, test) in self._columns().items():
            mean = _share(values, values)[0]
            rows[name] = {"mean": mean, "sd": _share(values, (values - mean) ** 2)[0] ** 0.5}
            rows[name]["n_failed"] = int(np.isnan(values).sum())
            for level in wording.LEVELS if test is not None else ():
                rate, se = _share(test.pvalue, test.pvalue <= level)  # type: ignore[union-attr]
                rows[name] |= {f"reject_{level:.0%}"[:-1]: rate, f"se_{level:.0%}"[:-1]: se}
        return rows

    def _failure_note(self) -> str:
        return f"{self.n_failed:,} of {wording.count(self.reps, 'replication')} failed. Rates and means leave them out."

    def _is_batch(self) -> bool:
        return False

    def _summary(self) -> Summary:
        rows, tests, others = self._rows(), [], []
        for name, row in rows.items():
            if "reject_5" in row:
                tests.append([name, *(f"{row[f'reject_{k}']:.4f} ({row[f'se_{k}']:.4f})" for k in (10, 5, 1))])
            else:
                others.append([name, wording.number(row["mean"]), wording.number(row["sd"])])
        notes = [self._failure_note()] * bool(self.n_failed)
        partly = [test.n_failed > 0 for _, test in self._columns().values() if test is not None]
        if count := int(np.any(partly, axis=0).sum()):
            notes.append(f"In {wording.count(count, 'replication')} some splits or windows failed, and were left out.")
        return Summary(
            Heading(f"Monte Carlo, {wording.count(self.reps, 'replication')}"),
            Table(["rejection rate (std. error)", "at 10%", "at 5%", "at 1%"], tests) if tests else "",
            Table(["", "mean", "std. deviation"], others[:40]) if others else "",
            f"{len(others) - 40:,} more values are in to_frame()." * (len(others) > 40),
            Notes(notes),
        )


def _main_array(node: Any) -> Any:
    """Results put their estimates or statistics first."""
    return _main_array(getattr(node, dataclasses.fields(node)[0].name)) if _is_result(node) else node


def _share(values: Array, hit: Array) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `hit` where `values` is not NaN, and its standard error as a proportion."""
    present = ~np.isnan(values)
    mean = np.where(present, hit, 0).sum(axis=0) / present.sum(axis=0)
    return mean, np.sqrt(np.abs(mean * (1 - mean)) / present.sum(axis=0))
