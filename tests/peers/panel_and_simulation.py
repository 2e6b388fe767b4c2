"""The peers' numbers for dynamic panels and simulated moments; or with an argument, their seconds on larger ones.

It needs R with plm and jsonlite, and a Python with pydynpd and optimagic: python panel_and_simulation.py > *.json
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
import samples

PLM = """
suppressMessages(library(plm)); d <- read.csv(commandArgs(TRUE)[1])
one <- function(effect, model, collapse) {
  began <- Sys.time()
  m <- pgmm(y ~ lag(y, 1) + x + w | lag(y, 2:99) + lag(x, 2:3), d, index = c("firm", "year"), effect = effect,
            model = model, collapse = collapse)
  v <- vcovHC(m)
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  list(theta = unname(coef(m)[1:3]), se = unname(sqrt(diag(v))[1:3]), j = unname(sargan(m, model)$statistic[1]),
       ar2 = unname(mtest(m, 2, vcov = v)$statistic[1]), seconds = seconds)
}
cat(jsonlite::toJSON(c(list(twostep = one("individual", "twosteps", FALSE)), if (nrow(d) < 5000) list(
  onestep = one("individual", "onestep", FALSE), effects = one("twoways", "twosteps", TRUE))),
  digits = 12, auto_unbox = TRUE))
"""


def plm(frame):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/d.csv", index=False)
        with open(f"{folder}/plm.R", "w") as script:
            script.write(PLM)
        return json.loads(subprocess.check_output(["Rscript", f"{folder}/plm.R", f"{folder}/d.csv"]))


def pydynpd(frame, options):
    from pydynpd import regression

    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        command = f"y L1.y x w | gmm(y, 2:.) gmm(x, 2:3) iv(w) {options}"
        model = regression.abond(command, frame.copy(), ["firm", "year"]).models[0]
    table, seconds = model.regression_table, time.perf_counter() - began
    found = {"theta": list(table.coefficient[:3]), "se": list(table.std_err[:3]), "j": model.hansen.test_value}
    return found | {"ar2": float(model.AR_list[1].AR), "seconds": seconds}


def estimagic():
    import estimagic as em

    y, shocks = samples.simulated()
    rows, began = samples.features(y), time.perf_counter()
    found = em.estimate_msm(
        lambda theta: samples.features(samples.autoregression(theta, shocks)).mean(axis=(0, 1)),
        rows.mean(axis=0),
        np.cov(rows.T, bias=True) / len(rows),
        np.array([0.2, 0.5, 0.8]),
        optimize_options="scipy_ls_lm",
        weights="optimal",
    )
    numbers = {"theta": found.params, "se": found.se(), "sensitivity": found.sensitivity("bias", "array")}
    return {name: np.asarray(x).tolist() for name, x in numbers.items()} | {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    if sys.argv[1:]:
        large = samples.dynamic_panel(10_000, 10, 0)
        seconds = {"plm": plm(large)["twostep"]["seconds"], "pydynpd": pydynpd(large, "| nolevel")["seconds"]}
        print(json.dumps(seconds | {"estimagic": min(estimagic()["seconds"] for _ in range(3))}))
    else:
        frame, balanced = samples.dynamic_panel(), samples.dynamic_panel(late_share=0)
        options = {"system": "", "collapsed": "| collapse", "orthogonal": "| nolevel fod"}
        values = {"plm": plm(frame), "pydynpd": {name: pydynpd(balanced, one) for name, one in options.items()}}
        print(json.dumps(values | {"estimagic": estimagic()}, indent=1))
