"""The reference is complete: every public name, argument, result and error, and every command."""

import argparse
import ast
import importlib
import inspect
import re
import textwrap
import tomllib

import griffe
import pytest
import yaml
from manual_support import ROOT
from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

from eciopf.scripts.main import _COMMANDS
from eciopf.solvers.version import VERSION

PACKAGES = [
    importlib.import_module(f"eciopf.{name}")
    for name in (
        "cases",
        "models",
        "solvers",
        "scripts.batch",
        "scripts.report",
        "scripts.workbook",
    )
]
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
# These take no input that could be wrong.
WITHOUT_ERRORS = {"available_cases", "add_arguments"}


def members(public_class):
    """Its own methods and properties, without those that Pyomo's NLP interface documents."""
    for base in public_class.__mro__:
        if base.__module__.startswith("eciopf"):
            for name, member in vars(base).items():
                if not name.startswith("_") and not hasattr(PyomoNLP, name):
                    yield f"{public_class.__name__}.{name}", member


CLASSES = [item for item in PUBLIC.values() if inspect.isclass(item)]
EVERYTHING = PUBLIC | {name: member for item in CLASSES for name, member in members(item)}
FUNCTIONS = {name: item for name, item in EVERYTHING.items() if inspect.isfunction(item)}


def raised_by(function):
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    raised = (node.exc for node in ast.walk(tree) if isinstance(node, ast.Raise))
    calls = (error.func for error in raised if isinstance(error, ast.Call))
    return {call.id for call in calls if isinstance(call, ast.Name) and call.id[0].isupper()}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_result_and_errors(name):
    function = FUNCTIONS[name]
    parsed = griffe.Docstring(function.__doc__ or "").parse("google", warnings=False)
    sections = {section.kind.value: section.value for section in parsed}
    signature = inspect.signature(function)
    assert sections.get("text")

    described = {argument.name.lstrip("*") for argument in sections.get("parameters", [])}
    assert described == set(signature.parameters) - {"self"}
    assert ("returns" in sections) == (signature.return_annotation not in (None, "None"))

    errors = {str(error.annotation) for error in sections.get("raises", [])}
    assert raised_by(function) <= errors
    if name in PUBLIC and name not in WITHOUT_ERRORS:
        assert errors


def test_every_class_and_property_says_what_it_is():
    described = {
        name: item.__doc__
        for name, item in EVERYTHING.items()
        if inspect.isclass(item) or isinstance(item, property)
    }
    # A dataclass without a docstring gets its signature as one.
    assert [
        name for name, text in described.items() if not text or text.startswith(f"{name}(")
    ] == []


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: \S+\.(\w+)$", page, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("command", _COMMANDS)
def test_a_command_is_listed_and_explains_each_argument(command):
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert f"<!-- arguments: {command} -->" in page
    parser = argparse.ArgumentParser()
    importlib.import_module(f"eciopf.scripts.commands.{command}").add_arguments(parser)
    assert [action.dest for action in parser._actions if not action.help] == []


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert (citation["title"], citation["version"]) == (project["name"], VERSION)
