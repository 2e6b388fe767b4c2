"""Untidy panels beside pyfixest, and dynamic ones beside plm and pydynpd.

python benchmarks/panel_peers.py [DESIGNS] [PYTHON], where that Python has pydynpd; R needs plm and jsonlite.
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parent.parent / "tests" / "peers"))
import messy

PLM = """
suppressMessages(library(plm)); folder <- commandArgs(TRUE)[1]; jobs <- read.csv(file.path(folder, "jobs.csv"))
one <- function(i) tryCatch(suppressWarnings({
  m <- pgmm(y ~ lag(y, 1) + x + w | lag(y, 2:4) + lag(x, 2:3), read.csv(file.path(folder, jobs$file[i])),
            index = c("firm", "year"), effect = jobs$effect[i], model = jobs$model[i], collapse = jobs$collapse[i] == 1)
  unname(c(coef(m)[1:3], sqrt(diag(vcovHC(m)))[1:3]))
}), error = function(e) numeric(0))
cat(jsonlite::toJSON(lapply(seq_len(nrow(jobs)), one), digits = 12))
"""


def gaps(fit, theta, se):
    """The largest gap in the estimates, in standard errors, and the largest relative one in those."""
    own_theta, own_se = fit.theta[: len(theta)], fit.se[: len(theta)]
    return {"estimates": np.max(abs(own_theta - theta) / own_se), "errors": np.max(abs(own_se / se - 1))}


def beside_pyfixest(design):
    import pyfixest

    frame, fit = design.complete().rename(columns={"lag(x, 1)": "lag"}), design.fit()
    terms = " + ".join(design.terms).replace("lag(x, 1)", "lag")
    vcov = {"CRV1": design.clusters} if design.clusters else "iid" if design.cov == "homoskedastic" else "hetero"
    options = {"vcov": vcov, "weights": "weight", "fixef_tol": 1e-10, "fixef_maxiter": 10**6}
    peer = pyfixest.feols(f"y ~ {terms} | {' + '.join(design.absorb)}", frame, **options)
    usual = peer.se().to_numpy()
    if len(usual) != len(fit.theta):
        return {"peer": "pyfixest", "kind": "other columns kept", "estimates": np.nan, "errors": np.nan}
    rows, clusters = peer._N, peer._data[design.clusters].nunique() if design.clusters else None
    # gelkit leaves out the factors for the regressors and for the number of clusters.
    factor = (
        (rows - 1) / (rows - 1 - len(usual)) * clusters / (clusters - 1) if clusters else 1 + len(usual) / peer._df_t
    )
    is_nested = clusters and all(
        name == "time" or (frame.groupby(name)[design.clusters].nunique() == 1).all() for name in design.absorb
    )
    kind = "no clusters" if not clusters else "nested or period effects" if is_nested else "crossed effects"
    return {"peer": "pyfixest", "kind": kind} | gaps(fit, peer.coef().to_numpy(), usual / factor**0.5)


def by_plm(seeds):
    with tempfile.TemporaryDirectory() as folder:
        jobs = []
        for seed in seeds:
            frame, _, method, options = messy.dynamic(seed)
            frame.to_csv(f"{folder}/{seed}.csv", index=False)
            effect, model = (
                "twoways" if options["time_effects"] else "individual",
                method.replace("twostep", "twosteps"),
            )
            jobs.append({"file": f"{seed}.csv", "effect": effect, "model": model, "collapse": 1 * options["collapse"]})
        pd.DataFrame(jobs).to_csv(f"{folder}/jobs.csv")
        Path(folder, "plm.R").write_text(PLM)
        return json.loads(subprocess.check_output(["Rscript", f"{folder}/plm.R", folder]))


def by_pydynpd(seed):
    from pydynpd import regression

    frame, _, method, options = messy.dynamic(seed)
    words = [{"difference": "nolevel", "orthogonal": "nolevel fod", "system": ""}[options["transform"]]]
    words += (
        ["onestep"] * (method == "onestep")
        + ["timedumm"] * options["time_effects"]
        + ["collapse"] * options["collapse"]
    )
    command = f"y L1.y x w | gmm(y, 2:4) gmm(x, 2:3) iv(w) | {' '.join(words)}".strip(" |")
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            table = regression.abond(command, frame, ["firm", "year"]).models[0].regression_table
    except (Exception, SystemExit):
        return []
    return [*table.coefficient[:3], *table.std_err[:3]]


def beside(peer, seed, numbers):
    import gelkit as gk

    frame, shape, method, options = messy.dynamic(seed)
    lags = {"y": (2, 4), "x": (2, 3)}
    model = gk.Model.dynamic_panel("y ~ lag(y, 1) + x + w", frame, panel=("firm", "year"), gmm=lags, **options)
    fit = gk.fit(model, method, se="windmeijer")
    numbers = np.array(numbers or [np.nan] * 6, float)
    kind = f"{options['transform']}, {shape.split()[0]}, {method}"
    return {"peer": peer, "kind": kind, "seed": seed} | gaps(fit, numbers[:3], numbers[3:])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 300)
    if sys.argv[2:] == ["as a peer"]:
        print(json.dumps([*map(by_pydynpd, seeds)]))
        sys.exit()
    designs = [*map(messy.Design.drawn, seeds)]
    rows = [beside_pyfixest(one) | {"seed": one.seed} for one in designs if len(one.complete()) > 2 * one.units]
    in_differences = [seed for seed in seeds if messy.dynamic(seed)[3]["transform"] == "difference"]
    rows += [beside("plm", *pair) for pair in zip(in_differences, by_plm(in_differences), strict=True)]
    for python in sys.argv[2:]:
        found = json.loads(subprocess.check_output([python, __file__, str(len(seeds)), "as a peer"]))
        rows += [beside("pydynpd", *pair) for pair in enumerate(found)]
    table = pd.DataFrame(rows)
    table["is equal"] = (table.estimates < 1e-4) & (table.errors < 1e-4)
    columns = {"designs": ("seed", "size"), "peer answers": ("errors", "count"), "equal": ("is equal", "sum")}
    columns |= {f"{name}, {how}": (name, how) for name in ("estimates", "errors") for how in ("median", "max")}
    print(table.groupby(["peer", "kind"]).agg(**columns).to_string(float_format="{:.2g}".format))
