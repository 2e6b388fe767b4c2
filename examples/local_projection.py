"""From a file to a paper: how unemployment answers the short rate (Jordà, 2005), and whether that has changed.

Give the path of your own file with these columns, or none for the one that comes with gelkit.
"""

import sys
from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gelkit as gk

frame = gk.read(sys.argv[1] if len(sys.argv) > 1 else str(files("gelkit.datasets") / "us_macro.csv"))
controls = "lags(unemp, 0, 3) + lags(infl, 0, 3) + lags(tbilrate, 1, 3)"  # so that the rate's own move is a surprise
models = {h: gk.Model.from_formula(f"lag(unemp, -{h}) ~ tbilrate + {controls}", frame) for h in range(1, 13)}
fits = {h: gk.fit(model, "onestep", cov=gk.HAC(lags=h)) for h, model in models.items()}

response = np.array([fit.to_frame().loc["tbilrate", ["estimate", "lower", "upper"]] for fit in fits.values()])
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot([*fits], response[:, 0])
ax.fill_between([*fits], response[:, 1], response[:, 2], alpha=0.2)
ax.axhline(0, color="black", linewidth=0.7)
ax.set(xlabel="quarters after a rise of one point in the short rate", ylabel="unemployment, points")
figure.savefig("local_projection.pdf")

shown = {f"{h} quarters": h for h in (4, 8, 12)}
scans = [gk.break_scan(models[h], "onestep", cov=gk.HAC(lags=h), changing="tbilrate") for h in shown.values()]
table = gk.compare(
    {title: fits[h] for title, h in shown.items()},
    keep="tbilrate",
    labels={"tbilrate": "Short rate", "rows": "Quarters"},
    rows={"p-value of no break": [scan.verdict().pvalue for scan in scans]},
)
Path("local_projection.tex").write_text(table.to_latex())
print(table)
