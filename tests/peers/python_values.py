"""Prints the figures of statsmodels and linearmodels, which stand in for Stata. From the project's root:

python tests/peers/python_values.py > tests/peers/python_values.json
"""

import json

import linearmodels
import numpy as np
import pandas as pd
import statsmodels
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM
from statsmodels.regression.rolling import RollingOLS
from statsmodels.stats._delta_method import NonlinearDeltaCov
from statsmodels.stats.diagnostic import breaks_cusumolsresid, recursive_olsresiduals

macro = pd.read_csv("gelkit/datasets/us_macro.csv")
out = {}


def put(name, *values):
    out[name] = [float(f"{x:.12g}") for value in values for x in np.ravel(value)]


frame = macro[["infl", "unemp", "tbilrate"]].assign(last=macro["infl"].shift(), before=macro["unemp"].shift())
frame = frame.assign(rate_before=macro["tbilrate"].shift(), step=macro["unemp"].diff(), high=macro["unemp"] > 6)
frame = frame.dropna().reset_index(drop=True)

regression = smf.ols("infl ~ last + unemp", frame)
plain, robust = regression.fit(), regression.fit(cov_type="HC1")
put("regress robust", robust.params, robust.bse)
put("newey 4", regression.fit(cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": True}).bse)
put("operators", smf.ols("infl ~ C(high) + last + step", frame).fit().params)

large = regression.fit(cov_type="HC0")
wald = large.wald_test("last = 0.5, unemp = 0", scalar=True)
put("test", wald.statistic, wald.pvalue)
long_run = NonlinearDeltaCov(lambda b: np.array([b[2] / (1 - b[1])]), large.params.values, large.cov_params().values)
put("nlcom", long_run.predicted(), long_run.se_vectorized())
put("testnl", long_run.wald_test(np.zeros(1))[:2])


def wald_at(split, cov_type):
    broken = smf.ols("infl ~ (last + unemp) * late", frame.assign(late=1.0 * (frame.index >= split)))
    restriction = "late = 0, last:late = 0, unemp:late = 0"
    return broken.fit(cov_type=cov_type).wald_test(restriction, use_f=False, scalar=True).statistic


shortest = int(np.ceil(0.15 * len(frame)))
path = [wald_at(split, "nonrobust") for split in range(shortest, len(frame) - shortest + 1)]
put("sbsingle", np.max(path), np.mean(path), shortest + np.argmax(path))
put("sbknown 84", wald_at(84, "nonrobust"), wald_at(84, "HC0"))
put("sbcusum ols", breaks_cusumolsresid(plain.resid, ddof=3)[:2])
put("recursive residuals", recursive_olsresiduals(plain)[4][3:])
windows = RollingOLS(regression.endog, regression.exog, window=60).fit(cov_type="HCCM")
put("rolling 60", windows.params[[59, 130, -1]], windows.bse[[59, 130, -1]])

iv = "infl ~ 1 + last + [unemp ~ before + rate_before]"
for cov_type in ("unadjusted", "robust"):
    fit = IV2SLS.from_formula(iv, frame).fit(cov_type=cov_type)
    put(f"2sls {cov_type}", fit.params, fit.std_errors)
put("sargan", fit.sargan.stat, fit.sargan.pval)
for name, fit in {
    "gmm": IVGMM.from_formula(iv, frame).fit(),
    "igmm": IVGMM.from_formula(iv, frame).fit(iter_limit=500, tol=1e-20),
    "gmm hac 4": IVGMM.from_formula(iv, frame, weight_type="kernel", bandwidth=4).fit(cov_type="kernel", bandwidth=4),
}.items():
    put(name, fit.params, fit.std_errors, fit.j_stat.stat, fit.j_stat.pval)

source = f"statsmodels {statsmodels.__version__}, linearmodels {linearmodels.__version__}"
lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in {"source": source, **out}.items()]
print("{\n" + ",\n".join(lines) + "\n}")
