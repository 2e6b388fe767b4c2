"""A public function may not gain an argument that no test passes to it."""

import ast
import contextlib
import inspect
from collections import defaultdict
from pathlib import Path

from option_cases import SETTINGS

import gelkit as gk

# Users make these; the other classes are results, which gelkit makes.
MADE_BY_USERS = ("Model", "HAC", "Cluster", "Smooth", "CressieRead", "Exp", "FMOLS", "DOLS")


def public_signatures():
    """The name under which each function or method is called, its full name, and its parameters."""
    yield "load", "datasets.load", list(inspect.signature(gk.datasets.load).parameters.values())
    for name in gk.__all__:
        value = getattr(gk, name)
        if inspect.isfunction(value) or name in MADE_BY_USERS:
            yield name, name, list(inspect.signature(value).parameters.values())
        for method, member in inspect.getmembers(value, callable) if inspect.isclass(value) else ():
            if method[0] != "_" and (getattr(member, "__module__", None) or "").startswith("gelkit"):
                parameters = inspect.signature(member).parameters.values()
                yield method, f"{name}.{method}", [one for one in parameters if one.name != "self"]


def nodes(source):
    """With those of the scripts that it holds as strings."""
    for node in ast.walk(ast.parse(source)):
        yield node
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "\ngk." in node.value:
            with contextlib.suppress(SyntaxError):
                yield from nodes(node.value)


def passed(sources):
    """For each name that is called, the keywords and the positions that some call fills."""
    found = defaultdict(set)
    for node in (node for source in sources for node in nodes(source)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            name, count = node.func.attr, len(node.args)
            if name == "call" and count and isinstance(node.args[0], ast.Attribute):
                name = node.args[0].attr  # setting.call(gk.f, ...) puts the model where gk.f stands
                found[name].add("method")
            found[name] |= {*range(count), *(keyword.arg for keyword in node.keywords)}
    return found


def untested(signatures, sources):
    calls = passed(sources)
    return [
        f"{full}({one.name})"
        for name, full, parameters in signatures
        for position, one in enumerate(parameters)
        if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        and one.name not in calls[name]
        and (one.kind == one.KEYWORD_ONLY or position not in calls[name])
    ]


def test_some_test_passes_each_argument():
    sources = [path.read_text(encoding="utf-8") for path in Path(__file__).parents[1].rglob("*.py")]
    assert untested(public_signatures(), sources) == []


def test_each_option_that_fit_shares_is_among_the_settings():
    own_tests = {"model", "method", "optimizer", "fixed", "se", "reps", "seed", "starts"}
    assert set(inspect.signature(gk.fit).parameters) - own_tests == {key for one in SETTINGS for key in one.options}


def test_a_new_argument_is_noticed():
    def scan(model, method="et", *, trim=0.15, novelty=None, **options):
        """Stands for a public function."""

    signatures = [("scan", "scan", list(inspect.signature(scan).parameters.values()))]
    assert untested(signatures, ["gk.scan(m, 'el', trim=0.2); gk.fit(m, novelty=1)"]) == ["scan(novelty)"]
    assert untested(signatures, ["gk.scan(m, novelty=1, trim=0.2)"]) == ["scan(method)"]
