"""Models that are made from another's contract. They keep its rows, and no solver knows how they came about."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError
from gelkit._model import linear
from gelkit._model.contract import Contract, Regression
from gelkit._model.data import Data
from gelkit._model.moments import Arrays
from gelkit._model.parameters import Parameters
from gelkit._model.program import trace
from gelkit._model.recipe import Recipe, check_size, prepare

Columns = dict[str, Array]  # y, x and perhaps z


def with_parameters(model: Contract, sources: Sequence[int], names: Sequence[str], setting: str) -> Contract:
    """Each takes its start and its bounds from one of the old. A dict of parameters stays one, with scalars by name."""
    is_dict = model.labels.parameters.keys is not None
    parameters = Parameters.of(dict.fromkeys(names, 0.0) if is_dict else np.zeros(len(names)), names)
    labels = dataclasses.replace(
        model.labels, parameters=parameters, setting=f"{model.labels.setting} {setting}".strip()
    )
    if model.moments.kind == "loglike":
        labels = dataclasses.replace(labels, moments=tuple(f"the score of {name}" for name in names))
    start, lower, upper = (x[np.array(sources)] for x in (model.start, model.lower, model.upper))
    return dataclasses.replace(model, labels=labels, start=start, lower=lower, upper=upper)


def with_program(model: Contract, function: Callable[[Array, Arrays], list[Array]], copies: int = 1) -> Contract:
    """`function` returns what the old program does, with so many copies of its moments side by side."""
    old, p = model.moments, len(model.start)
    q = p if old.kind == "loglike" else copies * old.q
    check_size(old.rows, q, p)
    program, used, constants = trace(lambda theta, arrays: function(theta, tuple(arrays)), p, list(model.arrays))
    moments = dataclasses.replace(old, program=program, p=p, q=q, equations=copies * old.equations)
    return dataclasses.replace(model, moments=moments, arrays=(*(model.arrays[i] for i in used), *constants))


def with_columns(model: Contract, change: Callable[[Columns], Columns]) -> Contract:
    """For a regression, which stays one. Its fixed effects are swept out of the new columns."""
    assert model.regression is not None
    absorption = model.absorption
    if absorption is None:
        columns = change({key: x for key, x in vars(model.regression).items() if x is not None})
    else:
        absorption = dataclasses.replace(absorption, data=change(absorption.data))
        columns = absorption.swept()
    data = Data.of(columns, "F")
    traced = prepare(Recipe("residual", linear.residual, linear.instruments), model.labels.parameters, data)
    return dataclasses.replace(
        model,
        moments=traced.moments,
        arrays=traced.arrays(data),
        regression=Regression(columns["y"], columns["x"], columns.get("z")),
        absorption=absorption,
    )


def holding(model: Contract, fixed: Sequence[tuple[int, Array]], *, as_least_squares: bool = False) -> Contract:
    """The model in its other parameters, with these held at their values.

    It keeps every moment, as `fit` does; but a likelihood keeps only its free scores, and so may least squares.
    """
    if not fixed:
        return model
    names = model.labels.parameters.names
    places, values = (np.array([k for k, _ in fixed]), namespace(fixed).stack([value for _, value in fixed]))
    free = np.setdiff1d(np.arange(len(names)), places)
    if not len(free):
        raise InputError("fixed= holds every parameter, so none is left to change. Leave at least one free.")
    listed = (names[k] + (f" = {value:g}" if isinstance(value, float) else "") for k, value in fixed)
    held = with_parameters(model, free.tolist(), [names[k] for k in free], f"Held fixed: {', '.join(listed)}.")
    if model.regression is None:
        order = np.argsort(np.concatenate([free, places]))

        def program(theta: Array, arrays: Arrays) -> list[Array]:
            return model.moments.program(namespace(theta).concatenate([theta, values])[order], arrays)

        return with_program(held, program)

    drops_moments = as_least_squares and model.regression.z is None

    def less_fixed(columns: Columns) -> Columns:
        x = columns["x"]
        rest = {"y": columns["y"] - x[:, places] @ values, "x": x[:, free]}
        return rest if drops_moments else rest | {"z": columns.get("z", x)}

    if drops_moments:
        moments = tuple(f"moment {j} ({names[k]})" for j, k in enumerate(free))
        held = dataclasses.replace(held, labels=dataclasses.replace(held.labels, moments=moments))
    return with_columns(held, less_fixed)
