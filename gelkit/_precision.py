"""Double precision, whatever the caller's mode.

`jax.enable_x64` covers the time that a function runs. A caller in float32 mode may transform the traced program later,
as `grad` does for its backward pass, and JAX would then cut it to float32. So for such a caller the program is sealed
in one operation, whose own rules switch double precision on again.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters import ad, batching, mlir

from gelkit._arrays import is_traced
from gelkit._errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For the time that it runs, with JAX's usual rules. NaN marks failures, so nothing need warn of it."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with (
            jax.enable_x64(True),
            jax.disable_jit(False),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.transfer_guard("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            np.errstate(all="ignore"),
        ):
            try:
                return function(*args, **kwargs)
            except NotImplementedError as error:
                if "ifferentiation" not in str(error) and "derivative" not in str(error):
                    raise
                raise InputError(
                    f"This needs a derivative of the model that JAX lacks ({error}). Give the model "
                    "derivatives='numeric', or that function a jax.custom_jvp rule."
                ) from error

    return wrapped


def float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Under later transformations too, for a function that returns a pytree of arrays."""
    inner = in_float64(function)

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        given = [
            list(x.values()) if isinstance(x, dict) else x for x in (*args, *kwargs.values())
        ]  # keys need not sort
        if not jax.config.jax_enable_x64 and any(map(_holds_tracers, given)):  # type: ignore[attr-defined]
            return _sealed(lambda: inner(*args, **kwargs))
        return inner(*args, **kwargs)

    return wrapped


def _holds_tracers(argument: Any) -> bool:
    """A model says so itself. So does a result with deferred parts, which a look at its leaves would compute."""
    return argument._is_traced if hasattr(type(argument), "_is_traced") else is_traced(argument)


_seal = core.Primitive("in_float64")
_seal.multiple_results = True


@in_float64
def _sealed(thunk: Callable[[], Any]) -> Any:
    closed, forms = jax.make_jaxpr(thunk, return_shape=True)()
    jaxpr = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
    return jax.tree.unflatten(jax.tree.structure(forms), _seal.bind(*closed.consts, program=_Opaque(jaxpr)))


class _Opaque:
    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr

    def __call__(self, *arguments: Any) -> list:
        return jax.core.eval_jaxpr(self.jaxpr, (), *arguments)


def _of_some(program: _Opaque, arguments: Any, chosen: list[int]) -> Callable[..., tuple[list, list]]:
    """The floating outputs as a function of the chosen arguments, and all outputs."""

    def partly(*values: Any) -> Any:
        given = dict(zip(chosen, values, strict=True))
        outputs = program(*(given.get(i, x) for i, x in enumerate(arguments)))
        return [x for x, var in zip(outputs, program.jaxpr.outvars, strict=True) if _is_real(var)], outputs

    return partly


def _is_real(var: Any) -> bool:
    return np.issubdtype(var.aval.dtype, np.floating)


@in_float64
def _jvp(primals: tuple, tangents: tuple, *, program: _Opaque) -> tuple[list, list]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    partly = _of_some(program, primals, moving)
    linear, outputs = _sealed(lambda: jax.linearize(partly, *(primals[i] for i in moving), has_aux=True)[1:])
    slopes = iter(_sealed(lambda: linear(*(tangents[i] for i in moving))))
    variables = program.jaxpr.outvars
    return outputs, [next(slopes) if _is_real(var) else ad.Zero(var.aval.to_tangent_aval()) for var in variables]


@in_float64
def _transpose(cotangents: list, *arguments: Any, program: _Opaque) -> list:
    linear = [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    pairs = zip(cotangents, program.jaxpr.outvars, strict=True)
    given = [(ad.instantiate_zeros(x), var.aval.dtype) for x, var in pairs if _is_real(var)]  # type: ignore[attr-defined]

    def pull_back() -> tuple:
        zeros = (np.zeros(arguments[i].aval.shape, arguments[i].aval.dtype) for i in linear)
        back = jax.vjp(_of_some(program, arguments, linear), *zeros, has_aux=True)[1]
        return back([jax.numpy.asarray(x, dtype) for x, dtype in given])

    found = dict(zip(linear, _sealed(pull_back), strict=True))
    return [found.get(i) for i in range(len(arguments))]


def _batch(arguments: tuple, axes: tuple, *, program: _Opaque) -> tuple[list, list[int]]:
    outputs = _sealed(lambda: jax.vmap(program, tuple(axes))(*arguments))
    return outputs, [0] * len(outputs)


@in_float64
def _run(*arguments: Any, program: _Opaque) -> list:
    return program(*arguments)


_seal.def_impl(_run)
_seal.def_abstract_eval(lambda *_, program: [var.aval for var in program.jaxpr.outvars])
mlir.register_lowering(_seal, in_float64(mlir.lower_fun(_run, multiple_results=True)))
ad.primitive_jvps[_seal] = _jvp
ad.primitive_transposes[_seal] = _transpose
batching.primitive_batchers[_seal] = _batch
