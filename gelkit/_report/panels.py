"""What a plot shows, with no reference to how it is drawn."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gelkit._model.labels import Labels


@dataclasses.dataclass(frozen=True)
class Curve:
    label: str
    values: np.ndarray
    margin: np.ndarray | None = None  # half the width of a band
    bars: bool = False
    points: bool = False
    dots: bool = False  # data, in grey behind the other curves


@dataclasses.dataclass(frozen=True)
class Level:
    label: str
    value: float | np.ndarray


@dataclasses.dataclass(frozen=True)
class Panel:
    """Curves against time. `rows` places each value, and `marks` are rows that get a vertical line."""

    title: str
    labels: Labels
    rows: np.ndarray
    curves: Sequence[Curve]
    levels: Sequence[Level] = ()
    marks: Sequence[int] = ()
    from_zero: bool = False
    minor: bool = False  # one of many small panels, which share a legend
    spans: Sequence[tuple[int, int]] = ()  # rows that are shaded
    band: Level | None = None  # the area from zero up to it is shaded
