"""The public interface as data: every name, argument and flag that a program can rely on.

`python -m tests.interface` prints it. At a release, save that as tests/released/VERSION.json.
"""

import importlib
import inspect
import json
import re
import warnings
from dataclasses import fields, is_dataclass
from functools import cache, cached_property

MODULES = [
    "",
    ".assessment",
    ".credibility",
    ".errors",
    ".families",
    ".inference",
    ".plots",
    ".ratemaking",
    ".sklearn",
    ".workbench",
]


def _ours(thing):
    return getattr(thing, "__module__", "").startswith("glmcred")


def _members(cls):
    """A class's public methods and properties. A family's methods serve only the solvers."""
    if cls.__module__.startswith("glmcred.families") or issubclass(cls, Exception):
        return
    for owner in filter(_ours, reversed(cls.__mro__)):
        yield from ((name, each) for name, each in vars(owner).items() if not name.startswith("_"))
    yield from ((field.name, None) for field in (fields(cls) if is_dataclass(cls) else ()))
    # Those of a plain class are known from its docstring.
    listed = (cls.__doc__ or "").partition("Attributes:\n")[2]
    yield from ((name, getattr(cls, name, None)) for name in re.findall(r"(?m)^ {8}(\w+):", listed))


@cache
def public():
    """Each public name with its object. What the functions return counts too."""
    import glmcred

    book = glmcred.simulate(2_000, makes=2, models=4, districts=2, postcodes=4)
    named = {"simulate()": type(book), "read()": glmcred.read.__annotations__["return"]}
    raw = book.extracts(faults=0)
    fit = glmcred.search("claims ~ fuel", book.data, family="poisson", force=["fuel"])
    with warnings.catch_warnings(action="ignore"):  # So small a book shows no held-out gain.
        simplified = glmcred.simplify(fit, levels=2)
    returned = {
        "simulate().extracts()": raw,
        "prepare()": glmcred.prepare(raw.policies, raw.claims, **raw.options),
        "search().search": fit.search,
        "simplify()": simplified,
        "refit_around()": fit.refit_around({"fuel[Diesel]": 1.5}),
    }
    returned |= {"stability()": fit.stability()} if hasattr(fit, "stability") else {}
    named |= {name: type(each) for name, each in returned.items()}
    for suffix in MODULES:
        module = importlib.import_module(f"glmcred{suffix}")
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for name, thing in named.items():
        found[name] = thing
        if inspect.isclass(thing):
            found |= {f"{name}.{member}": each for member, each in _members(thing)}
    return found


def function_of(name, thing):
    """The function that a user calls by this name, if there is one."""
    if isinstance(thing, classmethod | staticmethod):
        return thing.__func__
    if inspect.isclass(thing):  # Users make only these; other classes are returned to them.
        made = name.startswith(("glmcred.families.", "glmcred.sklearn."))
        return thing if made and not inspect.isabstract(thing) else None
    return thing if inspect.isfunction(thing) else None


def is_property(thing):
    return isinstance(thing, property | cached_property)


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [each for each in found if each.name not in ("self", "cls")]


def _spelt(argument):
    """As "*name=" for an optional keyword, "name" for a required positional, and so on."""
    marks = {argument.KEYWORD_ONLY: "*", argument.VAR_KEYWORD: "**", argument.VAR_POSITIONAL: "..."}
    return (
        marks.get(argument.kind, "")
        + argument.name
        + "=" * (argument.default is not argument.empty)
    )


def surface():
    """For each name its arguments, and for each command its flags."""
    from glmcred.cli.app import make_app

    found = {}
    for name, thing in public().items():
        function = function_of(name, thing)
        found[name] = " ".join(map(_spelt, arguments(function))) if function else ""
    commands = {"$ glmcred": make_app()}
    while commands:
        name, command = commands.popitem()
        commands |= {
            f"{name} {key}": each for key, each in getattr(command, "commands", {}).items()
        }
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        found[name] = " ".join(sorted(flag for flag in flags if flag.startswith("-")))
    return found


if __name__ == "__main__":
    promised = {name: each for name, each in surface().items() if not re.search(r"\._[a-z]", name)}
    print(json.dumps(promised, indent=0, sort_keys=True))
