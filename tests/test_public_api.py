"""Released names and arguments stay. `python -m tests.test_public_api` records new ones."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import ipbc_jax as ipbc

RECORD = Path(__file__).with_name("public_api.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
SUBMODULES = [m.name for m in pkgutil.iter_modules(ipbc.__path__) if not m.name.startswith("_")]

# These only hold what a function has computed.
RECORDS = ["Certificate", "History", "Multipliers", "Result", "Runs", "State", "Status"]
RECORDS += ["diagnostics.ConstantsCheck", "datasets.TwoClasses"]


def exported():
    """Each public function and class, by its name below the package."""
    for prefix in ["", *(f"{name}." for name in SUBMODULES)]:
        module = importlib.import_module(f"ipbc_jax.{prefix}".rstrip("."))
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield prefix + name, getattr(module, name)


def arguments(name, function):
    """A line for each argument, with its position and its default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, each in enumerate(parameters):
        if not each.name.startswith("_"):
            place = position if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"{name}({place}: {each.name}{default})"


def members(cls):
    """The public attributes that this package defines for a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("ipbc_jax")]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else []
    names = {name for base in own for name in vars(base)} | {field.name for field in fields}
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def surface():
    for name, thing in exported():
        yield name
        yield from arguments(name, thing)
        for member in members(thing) if inspect.isclass(thing) else []:
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(thing, member, None)):
                yield from arguments(f"{name}.{member}", method)


def recorded():
    return set(RECORD.read_text().splitlines())


def test_nothing_released_has_gone_or_moved():
    assert not sorted(recorded() - set(surface()))


def test_what_is_new_is_optional_and_then_recorded():
    new = set(surface()) - recorded()
    required = [line for line in new if re.search(r"\((\d+|keyword_only): \w+\)", line)]
    assert not [line for line in required if line.split("(")[0] in recorded()]
    assert not sorted(new), "run python -m tests.test_public_api"


@pytest.mark.parametrize(("name", "thing"), [*exported()], ids=[*dict(exported())])
def test_every_public_name_is_documented(name, thing):
    assert not thing.__doc__.startswith(f"{thing.__name__}(")  # what a dataclass makes up
    assert re.search(rf"`{name.split('.')[-1]}[`(]", REFERENCE.read_text())


@pytest.mark.parametrize(("name", "thing"), [*exported()], ids=[*dict(exported())])
def test_every_argument_and_return_is_described(name, thing):
    text = inspect.getdoc(thing)
    names = [each for each in inspect.signature(thing).parameters if not each.startswith("_")]
    assert not [each for each in names if not re.search(rf"^ +(\w+, )*\**{each}\b.*:", text, re.M)]
    assert inspect.isclass(thing) or "Returns:" in text
    assert "Raises:" in text or not names or name in RECORDS


def test_signatures_in_the_reference_are_true():
    known = {name.split(".")[-1]: thing for name, thing in exported()}
    shown = re.findall(r"`(\w+)\((.*?)\)`", REFERENCE.read_text())
    listed = {name: re.findall(r"(?:^|, )\**(\w+)", text) for name, text in shown if name in known}
    assert len(listed) > 40
    assert listed == {name: list(inspect.signature(known[name]).parameters) for name in listed}


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | set(surface()))))
