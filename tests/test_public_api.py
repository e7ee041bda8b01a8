"""Everything in data/public_api.txt has been released, and stays. Lines are only ever added."""

import dataclasses
import enum
import inspect
import re

import pytest

import jaxcg
from jaxcg._cli import main
from jaxcg.methods import LINE_SEARCHES
from tests.helpers import DATA, ROOT

# What the solver calls on its parts. The manual leaves these out, and so they are not public.
INNER = re.search(r'"!\^\((.*)\)\$"', (ROOT / "mkdocs.yml").read_text())[1].split("|")


def bare(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return re.sub(r"\('ext_freudenstein_roth'.*?\)", "LARGE", text)


def describe_class(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    fields = (
        [field.name for field in dataclasses.fields(kind)]
        if hasattr(kind, "__dataclass_fields__")
        else getattr(kind, "_fields", ())
    )
    yield name if any(field.startswith("_") for field in fields) else name + bare(kind)
    for attribute, member in vars(kind).items():
        if attribute == "__call__" or not (
            attribute.startswith("_") or attribute in {*fields, *INNER}
        ):
            yield f"{name}.{attribute}{bare(member) if callable(member) else ''}"


def describe(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from describe(value)
        elif inspect.isclass(value):
            yield from describe_class(name, value)
        elif callable(value):
            yield name + bare(value)
        else:
            yield from (f"{name}: {entry}" for entry in value)


def surface(read_help):
    yield from describe(jaxcg)
    yield from (f"line_search={name!r}" for name in LINE_SEARCHES)
    for name, rule in jaxcg.beta.RULES.items():
        _, *options = inspect.signature(rule._formula).parameters.values()
        yield from (f"option of {name}: {option.name}={option.default}" for option in options)
    for command in ("list", "solve", "compare"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        yield from (f"jaxcg {command} {flag}" for flag in re.findall(r"\[(--?[\w-]+)", read_help()))


def is_extended_by(old, new):
    """Whether a signature differs from an older one only by more parameters with defaults."""
    if new.startswith(f"{old[:-1]}, ") and "*, " not in old:
        return all("=" in added or added == "*" for added in new[len(old) + 1 :].split(", "))
    if "*, " not in old or not new.startswith(old.split("*, ")[0] + "*, "):
        return False
    before, after = (set(line.split("*, ", 1)[1][:-1].split(", ")) for line in (old, new))
    return before < after and all("=" in keyword for keyword in after - before)


def test_public_names_and_signatures_are_the_pinned_ones(capsys):
    pinned = (DATA / "public_api.txt").read_text().splitlines()
    found = sorted(surface(lambda: capsys.readouterr().out))
    assert found == [old for old in pinned if not any(is_extended_by(old, new) for new in found)]
