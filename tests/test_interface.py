"""What was released keeps working, and `help()` explains all of it."""

import ast
import doctest
import inspect
import json
import re
from collections import Counter
from typing import get_args

import pytest

from glmcred.methods.choice import METHODS
from glmcred.portfolio.options import MethodName
from tests.conftest import ROOT
from tests.interface import arguments, function_of, is_property, public, surface

PUBLIC = public()
FUNCTIONS = {name: f for name, thing in PUBLIC.items() if (f := function_of(name, thing))}
SOURCES = {path: ast.parse(path.read_bytes()) for path in (ROOT / "glmcred").rglob("*.py")}


def breaks(released, now):
    """What a call that worked with the `released` arguments would now trip over."""
    old, new = released.split(), now.split()
    by_place = [[word.rstrip("=") for word in words if word[0] not in "*-"] for words in (old, new)]
    if by_place[0] != by_place[1][: len(by_place[0])]:
        yield f"the positional arguments were {by_place[0]}"
    before, after = ({word.strip("*="): word for word in words} for words in (old, new))
    yield from (f"{name} is gone" for name in before.keys() - after.keys())
    for name, word in after.items():
        required = not word.endswith("=") and not word.startswith(("**", "...", "-"))
        if required and before.get(name, "=").endswith("="):
            yield f"{name} is now required"


@pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/released").glob("*.json")), ids=lambda p: p.stem
)
def test_no_released_name_argument_or_flag_is_gone(release):
    now, released = surface(), json.loads(release.read_text())
    assert len(released) > 200
    assert sorted(released.keys() - now.keys()) == []
    assert {
        name: found for name in released if (found := [*breaks(released[name], now[name])])
    } == {}


@pytest.mark.parametrize(
    ("now", "count"),
    [("a b= c= *d= *e=", 0), ("b= a *d=", 1), ("a b=", 1), ("a b *d=", 1), ("a b= *d= *e", 1)],
)
def test_each_kind_of_break_is_seen(now, count):
    assert len([*breaks("a b= *d=", now)]) == count


def test_every_public_function_describes_its_arguments_and_result():
    lacking = []
    for name, function in FUNCTIONS.items():
        text = inspect.getdoc(function) or ""
        if inspect.isclass(function):
            text += "\n" + (inspect.getdoc(function.__init__) or "")
        if name == "glmcred.sklearn.TariffRegressor":  # Its options are described as those of fit.
            text += inspect.getdoc(PUBLIC["glmcred.fit"])
        for argument in arguments(function):
            if not re.search(rf"^ +\**{argument.name}:", text, re.MULTILINE):
                lacking.append(f"{name}: {argument.name}")
        returned = inspect.signature(function).return_annotation
        if (
            not inspect.isclass(function)
            and returned not in (None, "None")
            and "Returns:" not in text
        ):
            lacking.append(f"{name}: Returns")
    lacking += [name for name, each in PUBLIC.items() if is_property(each) and not each.__doc__]
    assert lacking == []


@pytest.mark.parametrize("name", ["fit", "compare", "read", "load", "simulate", "Tariff.predict"])
def test_the_main_functions_have_an_example(name):
    assert ">>>" in PUBLIC[f"glmcred.{name}"].__doc__


EXAMPLES = {
    thing.__doc__: name
    for name, each in PUBLIC.items()
    if (thing := function_of(name, each) or each) is not None
    and (callable(thing) or is_property(thing))
    and ">>>" in (thing.__doc__ or "")
}


@pytest.mark.parametrize(("text", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_the_examples_in_docstrings_run(text, name, tmp_path, monkeypatch):
    (tmp_path / "datasets").mkdir()
    for file in (ROOT / "datasets").glob("*.csv"):
        (tmp_path / "datasets" / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)
    names = dict(vars(inspect.getmodule(FUNCTIONS.get(name, PUBLIC[name])) or doctest))
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(text), names, name, None, None)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(example).failed == 0


def test_every_method_that_fit_accepts_has_a_class():
    assert set(get_args(MethodName)) == {*METHODS, "lmm"}


def test_no_class_name_is_defined_twice():
    names = Counter(
        node.name
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_link_is_compared_with_text():
    # A link is a str, for the sake of released programs, so the type checker cannot see this.
    found = [
        f"{path.name}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        and re.search(r"\blink (==|!=|in) [('\"]", ast.unparse(node))
    ]
    assert found == []
