"""The records of older formats, as today's. What was saved keeps its numbers, even where the method has changed."""

from typing import Any

import numpy as np

from gelkit._calibration.verdict import Verdict
from gelkit._nulls import boundaries


def from_format_1(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record, whose parts are already today's. A verdict waits for the scan that holds it."""
    if kind in ("BreakScan", "PanelScan"):
        fields = fields | {"approximations": () if fields["exact"] else ("series",)}
    if kind in ("BreakScan", "PanelScan") and "verdict" in fields:
        return fields | {"verdict": _verdict(fields["verdict"], fields["splits"].values, fields["paths"]["wald"])}
    if kind in ("MultipleBreaks", "PanelBreaks"):  # "sequential" was Bai and Perron's rule
        return fields | {"select": fields["select"].replace("sequential", "asymptotic"), "pvalues": ()}
    if kind == "Monitor":  # its process is the CUSUM of Horváth and others (2004), which has this boundary
        boundary = boundaries.Largest(boundaries.motion, len(fields["fit"].names)).isf(fields["level"])
        return fields | {"boundary": np.full(fields["process"].shape[:-2], boundary), "horizon": None}
    return fields


def _verdict(old: dict[str, Any], splits: np.ndarray, wald: np.ndarray) -> Verdict:
    """It has no path. Its date is its peak, which Wald places between the two splits beside it."""
    low, peak, high = old["splits"]
    near = ((splits > low) & (splits < high) | (splits == peak)) & ~np.isnan(wald)
    split = splits[near][wald[near].argmax()] if near.any() else splits[np.abs(splits - peak).argmin()]
    flipped = f"the innovations of the scores' AR({old['order']}) sieve" if old["order"] else "the scores"
    return Verdict(
        statistic=old["statistic"],
        draws=old["draws"],
        flipped="the clusters' scores" if old["by_cluster"] else flipped,
        splits=np.zeros(0, int),
        path=np.zeros(0),
        band=np.nan,
        split=int(split),
    )
