import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk
from gelkit._nulls import chisquare
from gelkit._nulls.distribution import NullDistribution, Support

LEVELS = [0.10, 0.05, 0.01]
FUNCTIONALS = ["sup", "ave", "exp", gk.Exp(0.5)]


@pytest.mark.parametrize(
    ("arguments", "trim", "want", "tolerance"),
    [
        (("bridge", "sup", 1), 0.15, [7.2973, 8.862, 12.4002], 1e-4),  # Chebyshev collocation
        (("bridge", "sup", 10), 0.15, [25.0567, 27.4797, 32.5677], 1e-4),
        (("bridge", "ave", 3), 0.15, [5.1496, 6.1509, 8.4074], 1e-4),  # Imhof's inversion
        (("bridge", "exp", 1), 0.15, [1.49, 2.029, 3.371], 4e-3),  # 1.5 million simulated paths
        (("nyblom", None, 1), 0.15, [0.34730, 0.46136, 0.74346], 1e-4),  # the Cramer-von Mises limit
        (("bridge", "ave", 1), 0, [1.93296, 2.49237, 3.87812], 1e-4),  # the Anderson-Darling limit
    ],
)
def test_critical_values(arguments, trim, want, tolerance):
    assert_allclose(gk.null_distribution(*arguments, trim=trim).isf(LEVELS), want, rtol=tolerance)


def test_nyblom_with_two_degrees_of_freedom_has_a_closed_form():
    x, k = np.array([0.2, 0.7, 2.0, 6.0]), np.arange(1, 30)[:, None]
    want = (2 * (-1.0) ** (k + 1) * np.exp(-((k * np.pi) ** 2) * x / 2)).sum(axis=0)
    assert_allclose(gk.null_distribution("nyblom", None, 2).sf(x), want, rtol=1e-4)


@pytest.mark.parametrize("process", ["bridge", "overid"])
@pytest.mark.parametrize(("rows", "splits"), [(40, range(6, 35)), (150, range(15, 121)), (100, [20, 21, 70])])
def test_grid_laws_match_simulated_random_walks(process, rows, splits):
    splits, draws, df = np.array(splits), 40_000, 2
    walk = np.random.default_rng(0).normal(size=(draws, df, rows)).cumsum(axis=-1)
    left, end = walk[..., splits - 1], walk[..., -1:]
    q = (left**2 / splits + (end - left) ** 2 / (rows - splits) - (process == "bridge") * end**2 / rows).sum(axis=1)
    statistics = [q.max(1), q.mean(1), np.log(np.exp(q / 2).mean(1)), np.log(np.exp(q / 6).mean(1))]
    levels = np.array([0.5, *LEVELS])
    for functional, statistic in zip(FUNCTIONALS, statistics, strict=True):
        law = NullDistribution(process, functional, df, Support(tuple(splits / rows), continuous=False))
        rates = (statistic[:, None] > law.isf(levels)).mean(axis=0)
        assert (np.abs(rates - levels) < 3.5 * np.sqrt(levels * (1 - levels) / draws)).all()


@pytest.mark.parametrize("functional", FUNCTIONALS)
@pytest.mark.parametrize(
    ("process", "df", "trim"), [("bridge", 1, 0.15), ("overid", 3, (0.02, 0.3)), ("bridge", 25, 0.45)]
)
def test_tails_are_positive_and_falling(process, functional, df, trim):
    law = gk.null_distribution(process, functional, df, trim=trim)
    p = law.sf(np.linspace(0, 150, 600))
    assert p[0] == 1 and (p > 0).all() and (np.diff(p) <= 0).all() and (np.diff(p[(p < 0.99) & (p > 1e-290)]) < 0).all()
    assert law.sf(np.inf) > 0 and np.isnan(law.sf(np.nan)) and law.sf(-1) == 1
    assert_allclose(law.sf(law.isf([0.9, 0.05, 1e-9, 1e-40])), [0.9, 0.05, 1e-9, 1e-40], rtol=1e-6)


@pytest.mark.parametrize(("functional", "factor"), [("sup", 1), ("ave", 1), ("exp", 0.5)])
def test_a_narrow_interval_gives_the_chi_square(functional, factor):
    got = gk.null_distribution("bridge", functional, 4, trim=0.499999).isf(LEVELS)
    assert_allclose(got, factor * stats.chi2.isf(LEVELS, 4), rtol=5e-3)


def test_only_the_odds_ratio_of_the_ends_matters_for_the_sup():
    assert_allclose(*(gk.null_distribution("bridge", "sup", 2, trim=trim).sf(11) for trim in [0.2, (0.5, 1 / 17)]))


@pytest.mark.parametrize("df", [1, 2, 5, 60])
def test_chi_square_matches_scipy(df):
    x = np.array([0, 1e-3, 1, 30, 300, 1200])
    assert_allclose(chisquare.sf(x, df), stats.chi2.sf(x, df), rtol=1e-7)
    assert_allclose(chisquare.isf(1e-5, df), stats.chi2.isf(1e-5, df), rtol=1e-9)
