"""gelkit.compare, and results in the tables of other packages."""

import re
import shutil
import subprocess

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelkit as gk


@pytest.fixture(scope="module")
def results():
    macro = cases.macro()[1:]
    model = gk.Model.from_formula("infl ~ lag(infl, 1) + [unemp ~ lags(unemp, 1, 2)]", macro)
    fit, scan = gk.fit(model, "twostep", cov=gk.HAC()), gk.break_scan(model, "twostep", cov=gk.HAC())
    other = gk.fit(gk.Model.from_formula("infl ~ realgdp + I(unemp / 1000)", macro), "onestep")
    return {
        "IV": fit,
        "OLS": other,
        "ratio": fit.delta(lambda t: {"unemp": t[2] / t[1]}),
        "change": scan.change(),
    }, scan


def cells(table):
    """By the first cell of each line of its Markdown."""
    lines = [
        line.replace("\\", "").strip("|").split("|") for line in table.to_markdown().splitlines() if line[:1] == "|"
    ]
    return [[cell.strip() for cell in line] for line in lines[:1] + lines[2:]]


def test_rows_are_chosen_ordered_labelled_and_merged(results):
    estimates = results[0]
    labels = {"unemp": "U", "I(unemp / 1000)": "U", "rows": "N"}
    table = cells(gk.compare(results=estimates, keep=["*unemp*", "Intercept"], labels=labels, digits=2, stars=False))
    assert [row[0] for row in table if row[0]][:4] == ["U", "Intercept", "method", "N"]
    expected = [np.ravel(one.to_frame().estimate)[-1] for one in estimates.values()]
    assert table[1][1:] == [f"{x:.2f}" for x in expected]
    assert table[3][4] == "[{:.2f}, {:.2f}]".format(*estimates["change"].conf_int()[-1])
    assert "lag(infl, 1)" not in gk.compare(estimates, drop="lag(*").split("What to")[0]


def test_stars_follow_each_results_own_pvalues(results):
    change = results[0]["change"]
    stars = [row[1].count("*") for row in cells(gk.compare([change])) if row[0] in change.names]
    assert stars == [sum(p <= level for level in (0.1, 0.05, 0.01)) for p in change.pvalues] and max(stars) > 0


def test_small_and_large_numbers_keep_their_digits_and_line_up(results):
    fit = results[0]["OLS"]
    lines = gk.compare([fit]).splitlines()[1:7]
    printed = np.array([float(line.split()[-1].strip("()*")) for line in lines]).reshape(3, 2)
    assert_allclose(printed, np.c_[fit.theta, fit.se], rtol=0.05)
    assert len({line.rindex(".") for line in lines}) == 1


def test_scans_get_a_row_each(results):
    scan = results[1]
    stable = gk.score_tests(gk.Model.ols(np.random.default_rng(0).normal(size=100), np.ones(100)))
    _, first, second, own = cells(gk.compare({"a": scan, "b": stable}, rows={"mine": [True, 0.5, None, "x"]}))
    low, high = cases.macro().index[3:][scan.date_interval() - 1]
    assert first[1] == "break" and first[3:] == [str(scan.verdict().date), f"{low} to {high}"]
    assert second[1:] == ["none found", f"{stable.verdict().pvalue:.3f}", f"({stable.verdict().date})", ""]
    assert own == ["mine", "yes", "0.500", "", "x"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": "unemploy"}, "Did you mean 'unemp'"),
        ({"drop": "*"}, "no row"),
        ({"labels": {"unemp": "Intercept"}}, "same label"),
        ({"rows": {"mine": [1, 2]}}, "4 values"),
        ({"digits": -1}, "digits"),
        ({"keep": [1]}, "list of names"),
    ],
)
def test_a_bad_request_is_refused(results, options, words):
    with pytest.raises(gk.InputError, match=words):
        gk.compare(results[0], **options)


def test_scans_and_estimates_do_not_mix(results):
    for given in ([results[0]["IV"], results[1]], []):
        with pytest.raises(gk.InputError, match="either all estimates"):
            gk.compare(given)


ODD = "[β] R&D_1 $5 #~^\\ {50%} <*>"


def test_latex_is_a_bare_tabular_whose_numbers_are_equally_wide(results):
    latex = gk.compare({ODD: results[0]["OLS"]}, labels={"realgdp": ODD}).to_latex()
    lines = [line for line in latex.splitlines() if not line.startswith("%")]
    assert lines[0] == r"\begin{tabular}{lc}" and lines[-1] == r"\end{tabular}"
    printed = [re.sub(r"\\hphantom|[{}$^ ]|\\\\", "", line.rpartition(" & ")[2]) for line in lines[4:10]]
    marks = {tuple("".join(sorted(re.sub(r"\d", "0", side))) for side in cell.split(".")) for cell in printed}
    assert len(marks) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles_with_booktabs_alone(results, tmp_path):
    tables = [gk.compare(results[0], labels={"unemp": ODD}, rows={ODD: 4 * [ODD]}), gk.compare({ODD: results[1]})]
    body = "\n\n".join(table.to_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout[-600:]


def test_maketables_reads_a_fit():
    import maketables

    frame = cases.macro().assign(decade=np.arange(203) // 40)
    fit = gk.fit(gk.Model.from_formula("infl ~ unemp", frame, absorb="decade"), "onestep")
    shown = maketables.ETable([fit]).df
    assert shown.columns[0][0] == "infl" and list(shown.index.get_level_values(1))[:2] == ["unemp", "decade"]
    assert f"{fit.theta[0]:.3f}" in shown.iloc[0, 0] and f"({fit.se[0]:.3f})" in shown.iloc[0, 0]


def test_each_column_says_which_errors_it_has():
    macro = gk.datasets.load("us_macro")[:200].assign(year=lambda d: d.index.year, season=lambda d: d.index.quarter)
    model = gk.Model.from_formula("infl ~ lag(unemp, 1)", macro)
    fits = [gk.fit(model, "onestep", cov=cov) for cov in ("robust", gk.HAC(), gk.Cluster("year"))]
    fits += [gk.fit(model, "et", smooth=1), gk.fit(model, "twostep", se="bootstrap", reps=9)]
    table = {row[0]: row[1:] for row in cells(gk.compare(fits, labels={"lag(unemp,1)": "U"}))}
    assert table["errors"] == ["robust", "HAC", "50 clusters", "smoothed", "robust, bootstrap"] and "U" in table
