"""The report of how well a model is identified."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._estimation.identification import Rank
from gelkit._model.labels import Labels
from gelkit._nulls import chisquare
from gelkit._report import wording
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table

if TYPE_CHECKING:
    import pandas

_TITLES = {
    "cragg_donald": "Cragg-Donald F, for homoskedastic errors",
    "kleibergen_paap_f": "Kleibergen-Paap F",
    "effective_f": "Effective F (Montiel Olea and Pflueger)",
    "effective_f_critical": "Its 5% critical value, for a bias of 10%",
    "kleibergen_paap_lm": "Kleibergen-Paap LM",
}


def _of_first_stage(name: str) -> Any:
    return property(
        lambda self: self._rank.first_stage and getattr(self._rank.first_stage, name), doc=f"{_TITLES[name]}."
    )


@pytree
class Identification(Result):
    """A test that the Jacobian lacks full rank, under the fit's covariance. A small p-value is good.

    Linear IV also has `first_stage`, `cragg_donald`, `kleibergen_paap_f`, `kleibergen_paap_lm`, `effective_f` and
    `effective_f_critical`. For other models they are None.

    Examples:
        >>> model = gk.Model.from_formula("infl ~ [unemp ~ lags(unemp, 1, 2)]", gk.datasets.load("us_macro"))
        >>> strength = gk.fit(model, "twostep").identification()
        >>> print(f"{strength.effective_f:.0f}", strength.weak)
        1798 False
    """

    _rank: Rank
    _setting: str = static()
    _labels: Labels = static()

    cragg_donald = _of_first_stage("cragg_donald")
    kleibergen_paap_f = _of_first_stage("kleibergen_paap_f")
    kleibergen_paap_lm = _of_first_stage("kleibergen_paap_lm")
    effective_f = _of_first_stage("effective_f")
    effective_f_critical = _of_first_stage("effective_f_critical")

    @property
    def statistic(self) -> float:
        """The rank test's statistic; NaN for simulated moments and minimum distance, whose Jacobian has no data."""
        return self._rank.statistic

    @property
    def df(self) -> int:
        """Its degrees of freedom, q - p + 1."""
        return int(self._rank.df)

    @property
    def pvalue(self) -> float:
        """Its p-value. A small one says that the parameters are identified."""
        with np.errstate(all="ignore"):
            return chisquare.sf(self.statistic, self.df)[()]

    @property
    def condition_number(self) -> float:
        """That of the weighted Jacobian, with columns of length one. Above 30, some parameters nearly mimic others."""
        return self._rank.condition_number

    @property
    def weak(self) -> bool:
        """For linear IV, whether the effective F or Kleibergen and Paap's is below 10; else if `pvalue` > 0.001."""
        return bool(self.pvalue > 0.001 if self._rank.first_stage is None else self._headline[1] < 10)

    @property
    def first_stage(self) -> pandas.DataFrame | None:
        """For each endogenous regressor: its partial R squared, Shea's, and the F test of the excluded instruments."""
        import pandas

        if (stage := self._rank.first_stage) is None:
            return None
        dfs = np.broadcast_to(stage.excluded if stage.df is None else stage.df, stage.f.shape)
        pvalues = [chisquare.sf(f * df, int(df)) for f, df in zip(stage.f, dfs, strict=True)]
        columns = {"partial_r2": stage.partial_r2, "shea_r2": stage.shea_r2, "f": stage.f, "pvalue": pvalues}
        return pandas.DataFrame(columns, [self._labels.parameters.names[k] for k in stage.endogenous])

    def to_frame(self) -> pandas.DataFrame:
        """One row for each statistic, with the rank test's `df` and `pvalue`."""
        import pandas

        names = ["statistic", "df", "pvalue", "condition_number", *(_TITLES if self._rank.first_stage else ())]
        values = {name: getattr(self, name) for name in names if name != "effective_f_critical"}
        return pandas.DataFrame({"value": values})

    @property
    def _headline(self) -> tuple[str, float]:
        is_single = not np.isnan(self.effective_f)
        return ("effective F", self.effective_f) if is_single else ("Kleibergen-Paap F", self.kleibergen_paap_f)

    def _warning(self) -> list[str]:
        if self._rank.first_stage is not None and 10 <= self.effective_f < self.effective_f_critical:
            return [
                f"The effective F is {self.effective_f:.3g}, below its critical value of "
                f"{self.effective_f_critical:.3g}. So a bias of a tenth of its worst case cannot be ruled out. "
                "confidence_set stays valid."
            ]
        if not self.weak:
            return []
        evidence = f"a test of the Jacobian's rank has the p-value {wording.pvalue(self.pvalue)}"
        if self._rank.first_stage is not None:
            evidence = "the {} is {:.3g}, below 10".format(*self._headline)
        return [
            f"Identification may be weak: {evidence}. The estimates may then be biased, and their errors too small. "
            "confidence_set stays valid."
        ]

    def _is_batch(self) -> bool:
        return False

    def _summary(self) -> Summary:
        size = np.abs(self._rank.direction)
        names = [self._labels.parameters.names[k] for k in np.argsort(-size) if size[k] >= size.max() / 2]
        finding = (
            f"The test that some combination of the parameters leaves the moments unchanged "
            f"{wording.verdict(self.pvalue)} "
            f"(statistic {wording.statistic(self.statistic)}, df {self.df}, p-value {wording.pvalue(self.pvalue)})."
        )
        if np.isnan(self.statistic):
            finding = "The Jacobian comes from the model and not from the data, so there is no test of its rank."
        blocks: list[Any] = [finding]
        if (frame := self.first_stage) is None:
            blocks.append(
                f"The weakest combination is mostly {wording.listing(names)}. The Jacobian's condition number is "
                f"{self.condition_number:.3g}."
            )
        else:
            stages = [
                [name, f"{r2:.4f}", f"{shea:.4f}", wording.statistic(f), wording.pvalue(p)]
                for name, r2, shea, f, p in frame.itertuples()
            ]
            joint = [
                [title, wording.statistic(x)]
                for name, title in _TITLES.items()
                if not np.isnan(x := getattr(self, name))
            ]
            blocks += [
                Table(["first stage", "partial R2", "Shea's", "F", "p-value"], stages),
                Table(["", "statistic"], joint),
            ]
        return Summary(Heading("Identification"), self._setting, *blocks, Notes(self._warning()))
