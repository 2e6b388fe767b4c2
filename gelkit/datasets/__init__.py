"""Real data that ships with gelkit. Both sets are in the public domain.

us_macro
    US quarterly series, 1959Q1 to 2009Q3, from FRED and the Bureau of Labor Statistics, compiled by Skipper Seabold
    for statsmodels.
nile
    The yearly flow of the Nile at Aswan, 1871 to 1970, from Cobb (1978), through statsmodels.
"""

import typing as _typing

if _typing.TYPE_CHECKING:
    import pandas

__all__ = ["load"]


def load(name: _typing.Literal["us_macro", "nile"]) -> "pandas.DataFrame":
    """Load a data set that comes with gelkit.

    Args:
        name: "us_macro", with 203 quarters of US series; or "nile", with 100 years of the river's flow.

    Returns:
        A pandas frame, indexed by its quarters or years.

    Examples:
        >>> print(gk.datasets.load("nile").shape)
        (100, 1)
    """
    from importlib import resources

    import pandas

    from gelkit._errors import choose

    choose("data set", name, ("us_macro", "nile"))
    with (resources.files(__name__) / f"{name}.csv").open() as file:
        frame = pandas.read_csv(file, index_col=0).astype(float)
    if frame.index.name == "quarter":
        frame.index = pandas.PeriodIndex(frame.index, freq="Q")
    return frame
