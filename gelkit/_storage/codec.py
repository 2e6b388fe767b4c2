"""Results as JSON values and arrays, and back. Only the classes listed here are ever built from a file.

A record's fields are part of the format. A later release that changes one must still read the old, in `migrations`.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from gelkit._calibration.bounded import Wild
from gelkit._calibration.break_date import Dates
from gelkit._calibration.selection import Selection
from gelkit._calibration.verdict import Verdict
from gelkit._errors import InputError, warn
from gelkit._estimation.identification import FirstStage, Rank
from gelkit._estimation.options import Method
from gelkit._estimation.smoothing import Smooth
from gelkit._estimation.starts import Minima
from gelkit._estimators.divergences import CressieRead
from gelkit._estimators.own_divergence import Divergence
from gelkit._model.labels import Labels
from gelkit._model.parameters import Parameters
from gelkit._model.trees import Tree
from gelkit._nulls.functionals import Exp
from gelkit._report import result as results
from gelkit._report.summary import Summary
from gelkit._stability import cusum, regression_scan, score_tests
from gelkit._stability.break_count_draws import Draws
from gelkit._stability.dating import Evidence
from gelkit._stability.outcome import Statistic
from gelkit._stability.sides import Pair
from gelkit._stability.splits import Splits
from gelkit._stability.windows import Windows
from gelkit._storage import labels, migrations
from gelkit._sums.covariance import HAC, Cluster

_PARTS: tuple[type, ...] = (
    *(Labels, Parameters, Method, HAC, Smooth, CressieRead, Exp, Splits, Statistic, Windows, Evidence, Verdict, Draws),
    *(Divergence, Dates, Rank, FirstStage, Minima, cusum.Sums, score_tests.Scores, regression_scan.Design),
    *(Pair, Selection, Wild),
)


def _records() -> dict[str, type]:
    return {cls.__name__: cls for cls in (*results.CLASSES, *_PARTS)}


def _names(cls: Any) -> tuple[list[str], list[str]]:
    """Of the fields that a record must have, and of those that it has if they were computed."""
    if hasattr(cls, "_fields"):
        return list(cls._fields), []
    lazy = {
        name for base in cls.__mro__ for name, one in vars(base).items() if isinstance(one, functools.cached_property)
    }
    return [one.name for one in dataclasses.fields(cls) if one.metadata.get("role") != "transient"], sorted(lazy)


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[Any, Any]] = {}  # so that what several parts share is stored once

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode(value)
        return self._seen[id(value)][1]

    def _encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return {"type": "number", "dtype": value.dtype.name, "value": self(value.item())}
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": str(value)}
        if value is None or (isinstance(value, bool | int | float | str) and not isinstance(value, Summary)):
            return value
        if isinstance(value, np.ndarray | jax.Array) and np.dtype(value.dtype).kind in "biufc":
            self.arrays[name := f"arrays/{len(self.arrays)}.npy"] = np.asarray(value)
            return {"type": "array", "file": name}
        if _records().get(type(value).__name__) is type(value):
            return self._record(value)
        if isinstance(value, Cluster):
            return {"type": "clusters"} | dict(zip(("ids", "other"), map(self, value._ways), strict=False))
        if isinstance(value, Tree):
            return self._tree(value)
        if isinstance(value, range):
            return {"type": "range", "start": value.start, "stop": value.stop, "step": value.step}
        if hasattr(value, "_asdict"):
            warn(f"A {type(value).__name__} is your own class, so it is saved as a dict of its fields.")
            return self(value._asdict())
        if isinstance(value, list | results.Deferred):
            return [*map(self, value)]
        if isinstance(value, tuple):
            return {"type": "tuple", "items": [*map(self, value)]}
        if isinstance(value, Mapping):
            kind = "ordered dict" if isinstance(value, collections.OrderedDict) else "dict"  # JAX sorts only the second
            return {"type": kind, "keys": [*map(self, value)], "values": [*map(self, value.values())]}
        if (label := labels.encode(value, self)) is None:
            raise InputError(f"A {type(value).__name__} cannot be saved. Results, arrays, lists and dicts can.")
        return label

    def _record(self, value: Any) -> dict[str, Any]:
        state, (required, lazy) = (
            value._asdict() if hasattr(value, "_asdict") else value.__getstate__(),
            _names(type(value)),
        )
        fields = {
            name.lstrip("_"): {"type": "function"}
            if name in ("rho", "kernel") and callable(state[name])
            else self(state[name])
            for name in (*required, *lazy)
            if name in state
        }
        return {"type": "record", "class": type(value).__name__, "fields": fields}

    def _tree(self, tree: Tree) -> Any:
        """Dicts, lists and tuples keep their form. Any other would take code to build."""
        skeleton = tree.rebuild([0.0] * (tree.structure.num_leaves - len(tree.settings)))
        if _is_plain(skeleton):
            return {"type": "tree", "form": self(skeleton)}
        warn("start is of your own class, so a loaded result gives theta as a dict from each array's path.")
        return None


def _is_plain(node: Any) -> bool:
    if type(node) in (dict, list, tuple):
        return all(map(_is_plain, node.values() if isinstance(node, dict) else node))
    return node is None or isinstance(node, float)


def decode(root: Any, format: int, read_array: Callable[[str], np.ndarray]) -> Any:
    array = functools.cache(read_array)

    def inner(node: Any) -> Any:
        if not isinstance(node, dict):
            return [*map(inner, node)] if isinstance(node, list) else node
        match node["type"]:
            case "number":
                return np.array(inner(node["value"]), node["dtype"])[()]
            case "float":
                return float(node["text"])
            case "array":
                return array(node["file"])
            case "record":
                kind, fields = node["class"], {name: inner(one) for name, one in node["fields"].items()}
                if format == 1 and kind == "Verdict":
                    return fields
                return _built(_records()[kind], migrations.from_format_1(kind, fields) if format == 1 else fields)
            case "function":
                return _not_saved
            case "clusters":
                return Cluster(inner(node["ids"]), inner(node.get("other")))
            case "tree":
                return Tree.of(inner(node["form"]))
            case "range":
                return range(node["start"], node["stop"], node["step"])
            case "tuple":
                return tuple(inner(node["items"]))
            case "dict" | "ordered dict":
                pairs = zip(inner(node["keys"]), inner(node["values"]), strict=True)
                return dict(pairs) if node["type"] == "dict" else collections.OrderedDict(pairs)
        return labels.decode(node, inner)

    return inner(root)


def _not_saved(*_: Any) -> Any:
    raise InputError("A function of your own, such as a kernel or a rho, is not saved with a result.")


def _built(cls: Any, fields: dict[str, Any]) -> Any:
    required, lazy = _names(cls)
    # A field that a later release added has a default.
    built = cls(**{name: fields[name.lstrip("_")] for name in required if name.lstrip("_") in fields})
    for name in lazy:
        if name.lstrip("_") in fields:
            built.__dict__[name] = fields[name.lstrip("_")]
    return built
