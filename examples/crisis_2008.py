"""Were the last six quarters, from 2008Q2, a break? For Okun's law, and for the tie of consumption to income."""

import gelkit as gk

macro = gk.datasets.load("us_macro")
okun = gk.Model.from_formula("diff(unemp) ~ diff(log(realgdp)) + lag(diff(log(realgdp)), 1)", macro)
print(gk.end_of_sample(okun, 6).summary(), end="\n\n")
consumption = gk.Model.from_formula("log(realcons) ~ log(realdpi)", macro)
print(gk.cointegration_breakdown(consumption, 6, estimator=gk.DOLS(leads=2, lags=2)).summary())
