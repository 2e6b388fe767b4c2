"""Panels as untidy as real ones, for a property test and for `benchmarks/panel_peers.py`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

UNITS = {
    "numbers": lambda unit: 7 * unit - 20,
    "floats": lambda unit: unit + 0.5,
    "text": lambda unit: unit.map(lambda i: ["NA", "ND", "None"][i] if i < 3 else f"firm {i}"),
    "categories": lambda unit: unit.astype(str).astype("category"),
}
PERIODS = {
    "years": lambda time: time + 1998,
    "text": lambda time: (time + 5).astype(str),
    "categories": lambda time: (time + 5).astype(str).astype("category"),
    "dates": lambda time: pd.to_datetime((time + 1998).astype(str) + "-12-31"),
    "quarters": lambda time: time.map(lambda t: pd.Period("1999Q2") + t),
}
CHOICES = {
    "units": [12, 25, 60],
    "periods": [3, 5, 9],
    "gaps": [0.0, 0.1, 0.3],  # the share of rows that are absent; a third as many lack a value
    "has_singletons": [False, True],
    "has_thin_periods": [False, True],
    "has_weights": [False, True],
    "unit_labels": list(UNITS),
    "period_labels": list(PERIODS),
    "absorb": [("unit",), ("time",), ("unit", "time"), ("unit", "employer"), ("region", "time")],
    "cov": [
        "homoskedastic",
        "robust",
        "unit",
        "region",
        "employer",
    ],  # regions nest the units, and employers cross them
    "extra": ["", "lag(x, 1)", "size", "twice", "size + twice"],  # the last two terms may be redundant
}


class Design(NamedTuple):
    seed: int
    units: int
    periods: int
    gaps: float
    has_singletons: bool
    has_thin_periods: bool
    has_weights: bool
    unit_labels: str
    period_labels: str
    absorb: tuple
    cov: str
    extra: str

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        return cls(seed, **{name: options[rng.integers(len(options))] for name, options in CHOICES.items()})

    @property
    def terms(self):
        return ["x", "w", *filter(None, self.extra.split(" + "))]

    def plain(self):
        """With numbers for labels and the lag made by hand, in shuffled rows."""
        rng = np.random.default_rng(self.seed)
        unit, time = np.indices((self.units, self.periods)).reshape(2, -1)
        effect, shock, (x, w, e) = (
            rng.normal(size=self.units),
            rng.normal(size=self.periods),
            rng.normal(size=(3, len(unit))),
        )
        frame = pd.DataFrame(
            {"unit": unit, "time": time, "region": unit // 2, "x": x + effect[unit], "w": w + shock[time]}
        )
        frame["employer"], frame["weight"] = rng.integers(8, size=len(unit)), rng.uniform(0.2, 3, len(unit))
        frame["size"], frame["twice"] = np.exp(effect)[unit], 2 * frame.x - frame.w
        frame["y"] = frame.x - frame.w + effect[unit] + shock[time] + e * (1 + abs(x))
        frame.loc[rng.random(len(unit)) < self.gaps / 3, "y"] = np.nan
        is_absent = (rng.random(len(unit)) < self.gaps) & (unit > 1)
        is_absent |= self.has_singletons & (unit % 5 == 4) & (time != unit % self.periods)
        is_absent |= self.has_thin_periods & (time == self.periods - 1) & (unit > 1)
        frame = frame[~is_absent]
        lagged = frame[["unit", "time", "x"]].assign(time=frame.time + 1).rename(columns={"x": "lag(x, 1)"})
        return frame.merge(lagged, how="left").sample(frac=1, random_state=self.seed % 2**32)

    def labelled(self):
        frame = self.plain().drop(columns="lag(x, 1)")
        return frame.assign(unit=UNITS[self.unit_labels](frame.unit), time=PERIODS[self.period_labels](frame.time))

    def complete(self):
        frame = self.plain().dropna(subset=["y", *self.terms])
        return frame if self.has_weights else frame.assign(weight=1.0)

    def fit(self):
        import gelkit as gk

        frame = self.labelled()
        needs_panel = self.cov != "robust" or "lag" in self.extra
        model = gk.Model.from_formula(
            f"y ~ {' + '.join(self.terms)}",
            frame,
            panel=("unit", "time") if needs_panel else None,
            absorb=list(self.absorb),
            weights="weight" if self.has_weights else None,
            missing="drop",
        )
        cov = "robust" if self.clusters == "unit" else self.cov
        return gk.fit(model, "onestep", cov=gk.Cluster(frame[cov]) if cov in frame else cov)

    @property
    def clusters(self):
        """The name of their column, if there are any. A panel's default is its units."""
        is_by_unit = self.cov == "robust" and "lag" in self.extra
        return "unit" if is_by_unit else None if self.cov in ("robust", "homoskedastic") else self.cov


def dynamic(seed):
    """A dynamic panel whose units come and go, with its options."""
    rng = np.random.default_rng(seed)
    units, periods = rng.choice([80, 200]), rng.integers(6, 10)
    effect, (e, v, w) = rng.normal(size=units), rng.normal(size=(3, periods + 20, units))
    x, y = np.zeros((2, periods + 20, units))
    for t in range(1, periods + 20):
        x[t] = 0.5 * x[t - 1] + 0.3 * effect + 0.4 * e[t] + v[t]
        y[t] = 0.5 * y[t - 1] + x[t] - 0.5 * w[t] + effect + e[t]
    year, firm = np.indices((periods, units))
    shape = rng.choice(["balanced", "unbalanced", "gaps", "thin start", "thin end"])
    is_there = {
        "balanced": year >= 0,
        "unbalanced": (year >= rng.integers(3, size=units)) & (year < periods - rng.integers(2, size=units)),
        "gaps": rng.random(year.shape) > 0.07,
        "thin start": (year > 1) | (firm < 2),
        "thin end": (year < periods - 2) | (firm < 4),
    }[shape]
    columns = {"firm": firm + 1, "year": year + 2001, "y": y[20:], "x": x[20:], "w": w[20:]}
    frame = pd.DataFrame({name: values.T[is_there.T] for name, values in columns.items()})
    options = {"time_effects": bool(rng.integers(2)), "collapse": bool(rng.integers(2))}
    options["transform"] = str(rng.choice(["difference", "difference", "system", "orthogonal"]))
    return frame, str(shape), str(rng.choice(["onestep", "twostep"])), options
