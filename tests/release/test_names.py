"""Every import path, call, command and flag of each release still works. See biortho/_moved.py."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

from biortho._moved import old_keywords
from biortho.cli.main import main

RELEASES = {
    "56fd2c8": Path(__file__).parent / "fixtures",
    "2eef1e9": Path(__file__).parent / "second/fixtures",
}


def released_names():
    modules = {}
    for release, fixtures in RELEASES.items():
        for line in (fixtures / "names.txt").read_text().splitlines():
            if line.startswith(" "):
                modules[next(reversed(modules))].append(line.strip())
            else:
                modules[release, line] = []
    return modules


def released_calls():
    commands = {}
    for fixtures in RELEASES.values():
        for line in (fixtures / "commands.txt").read_text().splitlines():
            commands.setdefault(line.split()[0], set()).add(line)
    return commands


NAMES, CALLS = released_names(), released_calls()


def signature(text):
    scope = {}
    exec(f"def function{text}: pass", scope)
    return inspect.signature(scope["function"])


def calls(old):
    """The calls with the fewest and the most arguments, by position and by keyword. Each passes its name."""
    kinds = {p.kind for p in old.parameters.values()}
    named = [p for p in old.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for given in ([p for p in named if p.default is p.empty], named):
        for last in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD):
            args = [p.name for p in given if p.kind <= last and p.name != "self"]
            args = ["self", *args] if "self" in old.parameters else args
            yield args, {p.name: p.name for p in given if p.name not in args}
    keywords = {p.name: p.name for p in named if p.name not in args}
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        yield [*args, None], keywords
    if inspect.Parameter.VAR_KEYWORD in kinds:
        yield args, keywords | {"any_keyword": None}


def refused_call(old, new):
    """Why `new` does not take a call that `old` took, or None."""
    for args, keywords in calls(old):
        try:
            bound = new.bind(*args, **keywords)
        except TypeError as error:
            return str(error)
        for name, value in bound.arguments.items():
            if isinstance(value, str) and value != name:
                return f"the argument {value} now lands in {name}"
    return None


def fault(module, entry):
    path, bracket, rest = entry.partition("(")
    name, _, member = path.partition(".")
    if not hasattr(module, name):
        return "is gone"
    thing = getattr(module, name)
    if member:
        if not hasattr(thing, member):
            return None if member in getattr(thing, "__dataclass_fields__", ()) else "is gone"
        thing = getattr(thing, member)
    if not bracket:
        return None
    renamed = getattr(thing.__init__ if inspect.isclass(thing) else thing, "old_keywords", {})
    old = signature(re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), bracket + rest))
    return refused_call(old, inspect.signature(thing))


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_names_import_and_take_their_old_calls(release, path):
    module = import_module(path)
    faults = [f"{entry}: {reason}" for entry in NAMES[release, path] if (reason := fault(module, entry))]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(a, b=1, d=2, *, c=3, e=4)", True),
        ("(*args, **kwargs)", True),
        ("(a, b, *, c=3)", False),
        ("(a, d=2, b=1, *, c=3)", False),
        ("(a, *, b=1, c=3)", False),
        ("(x, b=1, *, c=3)", False),
        ("(a, b=1)", False),
        ("(a, b=1, *, c=3, e)", False),
    ],
)
def test_the_check_tells_additions_from_breaks(new, compatible):
    assert (refused_call(signature("(a, b=..., *, c=...)"), signature(new)) is None) == compatible


def test_a_renamed_argument_takes_either_keyword_but_not_both():
    subtract = old_keywords(old="new")(lambda first, new: first - new)
    assert subtract(5, 2) == subtract(5, new=2) == subtract(old=2, first=5) == 3
    with pytest.raises(TypeError, match="multiple values"):
        subtract(5, old=2, new=2)


@pytest.mark.parametrize("command", CALLS)
def test_commands_take_their_old_flags(command):
    with mock.patch(f"biortho.cli.{command}.run") as run:
        assert {main(line.split()) for line in CALLS[command]} == {0}
    assert run.call_count == len(CALLS[command])
