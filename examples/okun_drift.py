"""Is Okun's law stable? The score tests need one fit; the regression scan's bootstrap lets the regressors change."""

import gelkit as gk

macro = gk.datasets.load("us_macro")
macro["growth"] = 100 * macro["realgdp"].pct_change()
model = gk.Model.from_formula("diff(unemp) ~ growth + lag(growth, 1) + lag(diff(unemp), 1)", macro)
print(gk.score_tests(model).summary(), end="\n\n")
print(gk.regression_scan(model).summary())
