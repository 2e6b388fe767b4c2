"""Each flag of the command against plain NumPy. Those for reading files are in test_files_*.py."""

import itertools
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference
from scipy import optimize, stats
from test_files_support import run, write

import gelkit as gk
from gelkit._cli.main import main

ROWS = 60
E, X, W = np.random.default_rng(1).normal(size=(3, ROWS))
FRAME = pd.DataFrame(
    {
        "y": 1 + X + E,
        "x": X,
        "u": E + 0.5 * np.roll(E, 1),
        "steps": np.repeat([0, 3, 0], 20) + E / 2,
        "walk": W.cumsum(),
        "tied": 2 + W.cumsum() + E + W / 2,
    },
    pd.Index(range(1941, 2001), name="year"),
)
Y, REGRESSORS = FRAME["y"].to_numpy(), np.c_[np.ones(ROWS), X]
MODEL = """
import jax.numpy as jnp
start = [0.0]
def moments(theta, data):
    error = data["u"] - theta[0]
    return jnp.stack([error, error * data["x"], error**2 - 1], axis=1)
"""


@pytest.fixture
def ask(tmp_path, capsys):
    """The JSON of a command on FRAME, given a formula or the source of a model file."""
    path = write(tmp_path, FRAME.to_csv())

    def ask(command, model, *flags, json_wanted=True):
        given = ["--formula", model] if "~" in model else ["--model", write(tmp_path, model, "model.py")]
        status, out, err = run(capsys, command, path, *given, *flags, *["--json"] * json_wanted)
        if status:
            return err
        return json.loads(out) if json_wanted else out

    return ask


def estimates(record, key="estimate"):
    return [row[key] for row in record["estimates"]]


def moments(theta):
    error = FRAME["u"].to_numpy() - theta[0]
    return np.c_[error, error * X, error**2 - 1]


def least_squares(y, x):
    """The coefficients, and their HC0 covariance."""
    inverse = np.linalg.pinv(x)
    return inverse @ y, (inverse * (y - x @ inverse @ y) ** 2) @ inverse.T


def wald(split):
    before, after = (least_squares(Y[part], REGRESSORS[part]) for part in (slice(split), slice(split, None)))
    change = before[0] - after[0]
    return change @ np.linalg.solve(before[1] + after[1], change)


def tilted_likelihood(theta):
    tilts = moments(theta) @ reference.multiplier(moments(theta), "et")[0]
    return np.log(np.exp(tilts).mean()) - tilts.mean()


def hellinger(theta):
    g = moments(theta)
    return -optimize.minimize(lambda lam: np.mean(1 / (1 - g @ lam)), np.zeros(3), method="SLSQP", tol=1e-15).fun


def by_hand(method):
    start = np.zeros(1)
    if method in ("etel", "hd"):
        objective = tilted_likelihood if method == "etel" else hellinger
        return reference.minimum(objective, reference.gmm(moments, start)[0])
    if method in ("cue", "el", "et"):
        return reference.gel(moments, start, method)[0]
    return reference.gmm(moments, start, {"onestep": 1, "twostep": 2, "iterated": 40}[method])[0]


@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue", "el", "et", "etel", "hd"])
def test_method(ask, method):
    np.testing.assert_allclose(estimates(ask("fit", MODEL, "--method", method)), by_hand(method), atol=1e-6)


@pytest.mark.parametrize("smooth", [2, "auto"])
def test_smooth(ask, smooth):
    summary = ask("fit", "walk ~ 1", "--smooth", smooth, json_wanted=False)
    half_width = int(re.findall(r"K = (\d+)", summary)[0])
    assert half_width == smooth or (smooth == "auto" and half_width > 0)
    weights = reference.smoothed(np.ones(ROWS), half_width)
    expected = np.average(FRAME["walk"], weights=weights)
    assert estimates(ask("fit", "walk ~ 1", "--smooth", smooth)) == pytest.approx([expected])


@pytest.mark.parametrize("flags", [["robust"], ["homoskedastic"], ["hac", "--lags", 0], ["hac", "--lags", 3]])
def test_cov_and_lags(ask, flags):
    errors = Y - REGRESSORS @ least_squares(Y, REGRESSORS)[0]
    bread = np.linalg.inv(REGRESSORS.T @ REGRESSORS)
    lags = flags[-1] if flags[0] == "hac" else 0
    sandwich = ROWS * bread @ reference.bartlett(REGRESSORS * errors[:, None], lags + 1) @ bread
    expected = bread * np.mean(errors**2) if flags == ["homoskedastic"] else sandwich
    record = ask("fit", "y ~ x", "--method", "twostep", "--cov", *flags)
    np.testing.assert_allclose(estimates(record, "se"), np.sqrt(np.diag(expected)), rtol=1e-8)
    assert record["formula"].startswith("y ~") and record["tests"] == []


def test_lags_that_would_be_ignored_are_refused(ask):
    assert "--lags applies" in ask("fit", "y ~ x", "--lags", 3)


@pytest.mark.parametrize("trim", [0.1, 0.4])
def test_trim(ask, trim):
    splits = range(round(trim * ROWS), ROWS - round(trim * ROWS) + 1)
    best = max(splits, key=wald)
    test = ask("scan", "y ~ x", "--method", "twostep", "--trim", trim)["tests"][0]
    assert (test["split"], test["date"], test["statistic"]) == (best, 1940 + best, pytest.approx(wald(best)))


def test_date_and_the_asymptotic_null(ask):
    test = ask("scan", "y ~ x", "--method", "twostep", "--date", 1965, "--null", "asymptotic")["tests"][0]
    assert (test["statistic"], test["pvalue"]) == pytest.approx((wald(25), stats.chi2.sf(wald(25), 2)))


def test_changing(ask):
    flags = "--method", "twostep", "--cov", "homoskedastic", "--date", 1965, "--changing", "x"
    slope = ask("scan", "y ~ x", *flags)["tests"][0]
    both = ask("scan", "y ~ x", *flags[:2], *flags[4:], "--changing", "Intercept")["tests"][0]
    assert (slope["df"], both["df"], both["statistic"]) == (1, 2, pytest.approx(wald(25)))
    assert slope["pvalue"] == pytest.approx(stats.chi2.sf(slope["statistic"], 1))


def test_the_grid_null(ask):
    test = ask("scan", "y ~ x", "--method", "twostep", "--trim", 0.4, "--null", "grid")["tests"][0]
    draws = np.random.default_rng(0).normal(size=(40_000, ROWS, 2))
    splits = np.arange(24, 37)
    bridges = (draws - draws.mean(1, keepdims=True)).cumsum(1)[:, splits - 1]
    largest = ((bridges**2).sum(2) / (splits * (1 - splits / ROWS))).max(1)
    assert test["pvalue"] == pytest.approx(np.mean(largest > test["statistic"]), abs=0.01)


def test_the_bootstrap_null_with_reps_and_seed(ask):
    flags = "--method", "twostep", "--date", 1965, "--null", "bootstrap", "--reps", 399, "--seed"
    first, again, other = (ask("scan", "y ~ 1", *flags, seed)["tests"][0] for seed in (1, 1, 3))
    assert first == again and first["pvalue"] != other["pvalue"]
    assert 400 * first["pvalue"] == pytest.approx(round(400 * first["pvalue"]))
    draws = np.random.default_rng(0).choice(Y, (20_000, ROWS))
    before, after = draws[:, :25], draws[:, 25:]
    walds = (before.mean(1) - after.mean(1)) ** 2 / (before.var(1) / 25 + after.var(1) / 35)
    assert first["pvalue"] == pytest.approx(np.mean(walds > first["statistic"]), abs=0.08)  # three standard errors


@pytest.mark.parametrize(("select", "most", "count"), [("sequential", 3, 2), ("bic", 3, 2), ("bic", 1, 1)])
def test_select_and_max_breaks(ask, select, most, count):
    def squares(splits):
        return sum(part.var() * len(part) for part in np.split(FRAME["steps"].to_numpy(), splits))

    allowed = [s for s in itertools.combinations(range(ROWS), count) if np.diff([0, *s, ROWS]).min() >= 12]
    record = ask("breaks", "steps ~ 1", "--select", select, "--max-breaks", most, "--trim", 0.2)
    assert tuple(found["split"] for found in record["breaks"]) == min(allowed, key=squares)


@pytest.mark.parametrize(("flags", "first"), [([], 56), (["--begin-date", 1961], 20)])
def test_m_and_begin_date(ask, flags, first):
    errors = Y - REGRESSORS @ least_squares(Y, REGRESSORS)[0]
    test = ask("cointegration", "y ~ x", "-m", 4, "--estimator", "ols", *flags)["tests"][0]
    assert (test["split"], test["statistic"]) == (first, pytest.approx(np.sum(errors[first : first + 4] ** 2)))
    assert ask("end-of-sample", "y ~ x", "-m", 4, *flags)["tests"][0]["date"] == 1940 + first


@pytest.mark.parametrize(("flags", "reach"), [([], 2), (["--lags", 1], 1)])
def test_dynamic_least_squares(ask, flags, reach):
    steps = [FRAME["walk"].diff().shift(lag) for lag in range(-reach, reach + 1)]
    rows = pd.concat([FRAME["tied"], FRAME["walk"] * 0 + 1, FRAME["walk"], *steps], axis=1).dropna().to_numpy()
    record = ask("cointegration", "tied ~ walk", "-m", 4, "--estimator", "dols", *flags)
    np.testing.assert_allclose(estimates(record), least_squares(rows[:, 0], rows[:, 1:])[0][:2], rtol=1e-7)


def test_fully_modified_least_squares(ask):
    y, x = FRAME["tied"].to_numpy(), np.c_[np.ones(ROWS), FRAME["walk"]]
    shocks = np.c_[(y - x @ least_squares(y, x)[0])[1:], np.diff(x[:, 1])]
    one_sided = sum((1 - lag / 4) * shocks[lag:].T @ shocks[: len(shocks) - lag] for lag in range(4))
    two_sided = one_sided + one_sided.T - shocks.T @ shocks
    slope = two_sided[0, 1] / two_sided[1, 1]
    bias = [0, one_sided[0, 1] - slope * one_sided[1, 1]]
    expected = np.linalg.solve(x[1:].T @ x[1:], x[1:].T @ (y[1:] - slope * shocks[:, 1]) - bias)
    record = ask("cointegration", "tied ~ walk", "-m", 4, "--estimator", "fmols", "--lags", 3)
    np.testing.assert_allclose(estimates(record), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("eps", b"%!PS"), ("jpg", b"\xff\xd8")]
)
def test_plot(ask, tmp_path, suffix, start):
    ask("scan", "y ~ x", "--method", "twostep", "--plot", tmp_path / f"a.{suffix}")
    assert (tmp_path / f"a.{suffix}").read_bytes().startswith(start)
    assert "--plot needs" in ask("fit", "y ~ x", "--plot", tmp_path / "nowhere" / f"a.{suffix}")


def test_no_cache_and_version(capsys, monkeypatch):
    calls = []
    monkeypatch.setattr(gk, "use_disk_cache", lambda: calls.append("on"))
    arguments = ["fit", "dataset:nile", "--formula", "volume ~ 1", "--method", "twostep"]
    assert (main([*arguments, "--no-cache"]), calls) == (0, [])
    assert (main(arguments), calls) == (0, ["on"])
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.endswith(f"gelkit {gk.__version__}\n")


def test_a_model_file_gives_leads_names_and_bounds(ask):
    source = "start = [0.0]\nnames = ['level']\ndef moments(theta, data): return data['steps'][3:] - theta[0]\n"
    flags = "--method", "twostep", "--trim", 0.4
    behind, ahead = (ask("scan", source + more, *flags) for more in ("", "leads = 3"))
    split = ahead["tests"][0]["split"]
    assert (ahead["tests"][0]["date"], behind["tests"][0]["date"]) == (1940 + split, 1943 + split)
    assert estimates(ahead, "name") == ["level"] and ahead["formula"] is None
    assert estimates(ask("fit", source + "bounds = ([-1.0], [0.5])", *flags[:2])) == pytest.approx([0.5])


def test_a_misspelt_column_in_a_model_file(ask):
    assert "Did you mean 'u'?" in ask("fit", MODEL.replace('"u"', '"U"'))
    assert "Did you mean 'steps'?" in ask("fit", MODEL.replace('"u"', '"stpes"'))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["scan", "--method", "twostep", "--cov", "hac"], ("wald", 28, 1898)),
        (["scan", "--method", "cue", "--date", "1900"], ("wald", 30, 1900)),
        (["breaks"], ("udmax", None, None)),
        (["end-of-sample", "-m", 8], ("s", 92, 1962)),
        (["cointegration", "-m", 4, "--begin-date", 1899], ("p", 28, 1898)),
    ],
)
def test_each_command_prints_json_and_draws(tmp_path, capsys, command, expected):
    status, out, _ = run(
        capsys, *command, "dataset:nile", "--formula", "volume ~ 1", "--json", "--plot", tmp_path / "a.png"
    )
    first = json.loads(out)["tests"][0]
    assert status == 0 and (first["name"], first["split"], first["date"]) == expected and 0 <= first["pvalue"] <= 1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_file_and_the_exit_statuses(tmp_path, capsys):
    model = tmp_path / "model.py"
    arguments = "fit", "dataset:nile", "--model", model, "--method", "twostep"
    model.write_text("start = {'mean': 0.0}\ndef moments(theta, data): return data['volume'] - theta['mean']")
    assert "919.35" in run(capsys, *arguments)[1]
    model.write_text("start = {'mean': 1.0}\ndef moments(theta, data): return data['volume'] + theta['mean'] ** 2")
    assert run(capsys, *arguments)[0] == 3
    model.write_text("start = (")
    assert (
        run(capsys, *arguments)[0]
        == run(capsys, "fit", "nowhere.csv", "--formula", "y ~ x")[0]
        == run(capsys, "fit")[0]
        == 2
    )


def test_help_imports_nothing_heavy():
    code = "import sys, atexit; atexit.register(lambda: print({'jax', 'pandas', 'numpy'} & set(sys.modules)))\n"
    code += "from gelkit._cli.main import main; main(['scan', '--help'])"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60).stdout
    assert "examples:" in out and out.endswith("set()\n")
