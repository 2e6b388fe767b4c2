"""Panels on matplotlib axes. Lines differ in their dashes as well as their colours, so that they read in grey."""

import itertools
import textwrap
import warnings
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gelkit._model.labels import Labels
from gelkit._report.panels import Panel

_STYLES = [
    ("#0b3d66", "-"),
    ("#d55e00", "--"),
    ("#009e73", "-."),
    ("#9b59b6", (0, (5, 1, 1, 1, 1, 1))),
    ("#b8860b", (0, (9, 3))),
    ("#3fa0d8", (0, (2, 1))),
]
_GREY = "#555555"


def draw(panels: list[Panel], ax: Any = None) -> Figure:
    if ax is not None:
        axes = np.ravel(ax)
        for panel, one in zip(panels, axes, strict=False):
            _draw_panel(panel, one, legend=True)
        return axes[0].figure
    major, minor = ([panel for panel in panels if panel.minor == kind] for kind in (False, True))
    columns = 1 if len(minor) < 2 else 2 if len(minor) in (2, 4) else 3
    heights = [2.9] * len(major) + [2.3] * -(-len(minor) // columns)
    figure = plt.figure(figsize=(8.5, sum(heights) + 0.3), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for i, panel in enumerate(major):
        _draw_panel(panel, figure.add_subplot(grid[i, :]), legend=True)
    for i, panel in enumerate(minor):
        _draw_panel(panel, figure.add_subplot(grid[len(major) + i // columns, i % columns]), legend=False)
    if minor:
        handles, labels = figure.axes[-1].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure


def draw_sets(names: tuple[str, ...], grid: tuple, pvalues: dict[str, np.ndarray], level: float, ax: Any) -> Figure:
    ax = plt.figure(figsize=(7, 4.2), layout="constrained").add_subplot() if ax is None else ax
    for (test, p), (colour, dashes) in zip(pvalues.items(), _STYLES, strict=False):
        if len(grid) == 1:
            ax.plot(grid[0], p, color=colour, linestyle=dashes, label=test)
            continue
        is_inside = p > 1 - level
        ax.plot([], [], color=colour, linestyle=dashes, label=test + " (empty)" * (not is_inside.any()))
        if is_inside.any():
            ax.contourf(*grid, p.T, [1 - level, 2], colors=[colour], alpha=0.15)
        if is_inside.any() and (p < 1 - level).any():
            ax.contour(*grid, p.T, [1 - level], colors=[colour], linestyles=[dashes])
    if (is_untested := np.isnan([*pvalues.values()]).any(axis=0)).any():
        x, *y = (axis[places] for axis, places in zip(grid, np.nonzero(is_untested), strict=True))
        ax.plot(x, y[0] if y else 0 * x, "x", color=_GREY, markersize=4, label="not tested")
    if len(grid) == 1:
        ax.axhline(1 - level, color="black", linestyle=":", label="in the set above this line")
    ax.set_xlabel(_wrapped(names[0], _letters_across(ax)))
    ax.set_ylabel(_wrapped(names[1], _letters_across(ax) // 2) if len(grid) > 1 else "p-value")
    ax.set_title(f"{level:.0%} confidence sets", loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def _draw_panel(panel: Panel, ax: Axes, legend: bool) -> None:
    letters = _letters_across(ax)
    times = _time_axis(panel.labels, ax, letters)
    x = times[panel.rows]
    for curve, (colour, dashes) in zip(panel.curves, itertools.cycle(_STYLES)):
        finite = np.isfinite(curve.values)
        values, label = np.where(finite, curve.values, np.nan), _wrapped(curve.label, letters // 2 if legend else 40)
        if curve.bars:
            ax.vlines(x, 0, values, color=colour, linewidth=1.2, label=label)
            continue
        if curve.dots:
            ax.plot(
                x,
                values,
                ".",
                color=_GREY,
                alpha=0.6,
                markersize=6 if finite.sum() < 300 else 4,
                markeredgewidth=0,
                zorder=1,
                label=label,
            )
            continue
        alone = finite & ~np.append(finite[1:], False) & ~np.append(False, finite[:-1])
        marker = (
            {"marker": "o", "markersize": 7 if curve.points else 4, "clip_on": False, "markevery": alone.tolist()}
            if alone.any()
            else {}
        )
        ax.plot(
            x, values, color=colour, linestyle="none" if curve.points else dashes, linewidth=1.4, label=label, **marker
        )
        if curve.margin is not None and len(x) > 1:
            ax.fill_between(x, values - curve.margin, values + curve.margin, color=colour, alpha=0.13, linewidth=0)
        elif curve.margin is not None:
            ax.errorbar(x, values, curve.margin, color=colour, capsize=3)
        if (infinite := curve.values == np.inf).any():
            top = np.full(infinite.sum(), 0.98)
            ax.plot(
                x[infinite], top, "^", color=colour, ms=3, transform=ax.get_xaxis_transform(), label=f"{label} infinite"
            )
    for i, level in enumerate(panel.levels):
        dots = [":", (0, (1, 4)), (0, (6, 6))][(i - (not level.label)) % 3]  # with no label, it mirrors the one before
        style: dict[str, Any] = {"color": "black", "linestyle": dots, "linewidth": 1.1, "label": plain(level.label)}
        if np.ndim(level.value):
            ax.plot(x, level.value, **style)
        else:
            ax.axhline(float(level.value), **style)
    if panel.band is not None:
        ax.axhspan(0, float(panel.band.value), color=_STYLES[0][0], alpha=0.1, linewidth=0, label=panel.band.label)
    for first, last in panel.spans:
        ax.axvspan(times[first], times[last], color=_GREY, alpha=0.12, linewidth=0)
    for row in panel.marks:
        ax.axvline(times[row], color=_GREY, linewidth=0.7)
    if panel.from_zero:
        ax.set_ylim(min(0, ax.dataLim.ymin), ax.get_ylim()[1])
    _ignore_wild_bands(panel, ax)
    ax.set_title(_wrapped(panel.title, letters), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.01)
    if legend:
        (low, high), names = ax.get_ylim(), ax.get_legend_handles_labels()[1]
        lines = [name.split("\n") for name in names]
        widths = sorted((max(map(len, name)) + 5 for name in lines), reverse=True)  # each with its key
        columns = next(n for n in (4, 2, 1) if n == 1 or sum(widths[:n]) < 1.15 * letters)
        ax.set_ylim(low, high + 0.15 * (high - low) * -(-sum(map(len, lines)) // columns))  # room for it
        ax.legend(edgecolor="none", framealpha=0.9, fontsize="small", ncols=columns, loc="upper right")


def _ignore_wild_bands(panel: Panel, ax: Axes) -> None:
    """A band that explodes on a short sample would flatten everything else."""
    banded = [(c.values, c.margin) for c in panel.curves if c.margin is not None and np.isfinite(c.margin).any()]
    if banded and not any(curve.dots for curve in panel.curves):
        room = 4 * max(np.nanmedian(margin) for _, margin in banded)
        low, high = ax.get_ylim()
        ax.set_ylim(
            max(low, min(np.nanmin(values) for values, _ in banded) - room),
            min(high, max(np.nanmax(values) for values, _ in banded) + room),
        )


def _time_axis(labels: Labels, ax: Axes, letters: int) -> np.ndarray:
    """Where each row stands: at its date, at its number, or at its position with its label on the ticks."""
    index, most_ticks = labels.index, min(max(letters // 7, 3), 8)
    if not labels.dated or index.dtype.kind in "iuf":
        ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(most_ticks, integer=True, steps=[1, 2, 5, 10]))
        ax.set_xlabel("" if labels.dated else "row")
        return np.asarray(index)
    import pandas

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dates = index.to_timestamp() if hasattr(index, "to_timestamp") else pandas.to_datetime(index)
        except (TypeError, ValueError):
            dates = None
    if dates is not None and dates.is_monotonic_increasing:
        locator = matplotlib.dates.AutoDateLocator(minticks=max(most_ticks // 2 - 1, 1), maxticks=most_ticks)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        return dates.tz_localize(None).to_numpy()
    ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(max(most_ticks // 2, 2), integer=True))
    ax.xaxis.set_major_formatter(lambda row, _: plain(labels.text(row)) if 0 <= row < len(index) else "")
    return np.arange(len(index))


def _letters_across(ax: Axes) -> int:
    """About how many letters of a title fit above the axes."""
    points = 72 * ax.bbox.width / ax.figure.dpi
    return max(round(points / (0.55 * plt.rcParams["font.size"])), 12)


def _wrapped(text: str, letters: int) -> str:
    return plain(textwrap.fill(text, letters, break_on_hyphens=False))


def plain(text: str) -> str:
    """Keep matplotlib from reading names as mathematics, and from hiding one such as _cons in a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
