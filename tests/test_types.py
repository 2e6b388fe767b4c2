"""A user's script passes mypy, which completes gelkit's names and catches a misspelt choice."""

import re
from pathlib import Path

from mypy import api

SCRIPT = """
from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np

import gelkit as gk
from gelkit.typing import Method


def moments(theta: dict[str, jax.Array], data: dict[str, jax.Array]) -> jax.Array:
    return jnp.stack([data["volume"] - theta["mean"]], axis=1)


model = gk.Model(moments, gk.datasets.load("nile"), {"mean": 900.0}, bounds=({"mean": 0}, None), missing="drop")
method: Method = gk.CressieRead(-0.5)
held = {"mean": 900.0}
fit = gk.fit(model, method, smooth="auto", fixed=held, se="bootstrap", weight=np.eye(1))
scan = gk.break_scan(model, "twostep", cov=gk.HAC("parzen", lags=4), trim=(0.1, 0.2), changing=["mean", 0])
known = gk.score_tests(gk.Model.ols(np.ones(9), jnp.ones((9, 1))), date=["1979Q3", 1898], at=range(3, 6))
assert_type(fit, gk.Fit)
assert_type(scan.verdict(), gk.TestResult)
assert_type(scan.change().conf_int(), np.ndarray)
assert_type(gk.compare({"fit": fit, "change": scan.change()}).to_latex(), str)
print(scan.test("wald", gk.Exp(1)).pvalue < 0.05, scan.verdict().date.year, fit.test(held, "lr"))
gk.save({"fit": fit, "scans": [scan, known]}, "results.gelkit")

gk.fit(model, "two-step")  # wrong
gk.fit(model, se="sandwich")  # wrong
gk.break_scan(model, cov="hac")  # wrong
gk.break_scan(model, smoth=2)  # wrong
gk.multiple_breaks(model, select="aic")  # wrong
gk.HAC("triangular")  # wrong
gk.Model(moments, [1.0], [0.0], missing="omit")  # wrong
scan.test("wald", "max")  # wrong
scan.verdict().p_value  # wrong
gk.brake_scan(model)  # wrong
"""


def test_mypy_finds_the_wrong_lines_and_no_others(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent.parent)
    (script := tmp_path / "script.py").write_text(SCRIPT)
    report = api.run([str(script), "--follow-imports=silent", f"--cache-dir={tmp_path}"])[0]
    found = {int(line) for line in re.findall(r"script\.py:(\d+): error", report)}
    assert found == {i for i, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}, report
