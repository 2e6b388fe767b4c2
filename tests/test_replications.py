"""A seeded slice of each paper's Monte Carlo. A wrong statistic or df moves these rates by many standard errors."""

import importlib

import pandas as pd
import pytest


@pytest.mark.filterwarnings("ignore:.*replications failed")
@pytest.mark.parametrize("paper", ["guay_lamarche", "hansen_1990", "hansen_2000", "andrews_2003", "andrews_kim"])
@pytest.mark.long
def test_a_slice_is_near_the_paper(paper):
    cells = pd.DataFrame(importlib.import_module(paper).replicate(quick=True))
    cells = cells[~cells["block"].str.contains("not the paper's form")]
    assert cells["near"].mean() >= 0.9, cells[~cells["near"]].to_string()
