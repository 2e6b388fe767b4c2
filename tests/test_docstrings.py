"""Every public name is described, its example runs and prints what it shows, and its types hold for a user's script."""

import doctest
import inspect
import pydoc
import typing
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gelkit as gk

MAKERS = {f"Model.{name}": getattr(gk.Model, name) for name in dir(gk.Model) if name[0] != "_"}
PUBLIC = {name: getattr(gk, name) for name in gk.__all__ if name != "datasets"} | {"datasets.load": gk.datasets.load}
PUBLIC |= {name: one for name, one in MAKERS.items() if callable(one)}
MEMBERS = {
    f"{name}.{member}": inspect.getattr_static(one, member)
    for name, one in PUBLIC.items()
    if isinstance(one, type)
    for base in one.__mro__
    if base.__module__.startswith("gelkit")
    for member, value in vars(base).items()
    if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property))
}
FUNCTIONS = {name: one for name, one in (PUBLIC | MEMBERS).items() if inspect.isroutine(one)}


@pytest.fixture
def contained(tmp_path, monkeypatch):
    """An example may write files, filter warnings and move the cache."""
    monkeypatch.chdir(tmp_path)
    settings = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in settings}
    with warnings.catch_warnings():
        yield
    compilation_cache.reset_cache()
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, contained):
    names = {"gk": gk, "jax": jax, "jnp": jax.numpy, "np": np, "pd": pd}
    example, report = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0), []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert tried and not failed, "".join(report)


def test_every_member_is_described():
    assert not [name for name, member in MEMBERS.items() if not inspect.getdoc(member)]


def test_every_function_describes_what_goes_in_and_comes_out():
    for name, function in PUBLIC.items():
        if inspect.isroutine(function):
            text, signature = inspect.getdoc(function), inspect.signature(function)
            arguments = text.partition("Args:")[2].partition("Returns:")[0]
            assert "Returns:" in text or signature.return_annotation in (None, "None"), name
            assert not [one for one in signature.parameters if one != "self" and one not in arguments], name


def test_no_argument_is_typed_any_but_a_pytree():
    for name, function in (FUNCTIONS | {"Model": gk.Model.__init__}).items():
        hints = typing.get_type_hints(function, localns={"pandas": pd, "Axes": Axes, "Figure": Figure})
        for one in inspect.signature(function).parameters.values():
            assert one.name == "self" or hints[one.name] is not typing.Any or one.annotation == "Pytree", (name, one)


def test_help_shows_no_private_field():
    for result in (gk.BreakScan, gk.Fit, gk.TestResult):
        text = pydoc.plain(pydoc.render_doc(result)).partition("Data and other attributes")[0]
        assert "_labels" not in text and "Examples:" in text
