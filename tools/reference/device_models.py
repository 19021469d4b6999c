"""The built-in device models with their parameters, and what a model of one's own is written with."""

import ast
import inspect
from collections.abc import Iterator

from idroop_rt import devices
from idroop_rt.models.catalogue import built_in_models
from idroop_rt.models.device import Device, Parameter
from tools.reference.docstrings import definition
from tools.reference.markdown import described, number, paragraphs, table
from tools.reference.python_api import _members, _parameters

_CLASSES = (devices.Blocks, devices.MachineSignals, devices.BusSignals, devices.Saturation, devices.Stator)


def sections() -> Iterator[str]:
    yield "### Functions"
    functions = [definition(it) for name in devices.__all__ if inspect.isfunction(it := getattr(devices, name))]
    yield table(("Function", "Meaning"), [_function(it) for it in functions if isinstance(it, ast.FunctionDef)])
    for cls in _CLASSES:
        yield f"### `{cls.__name__}`"
        yield paragraphs(described(cls.__doc__, cls.__name__))
        yield table(("Member", "Meaning"), [(name, meaning) for name, _, meaning in _members(cls, True)])
    yield "## Parameters"
    yield paragraphs(
        "They are in the order of the `.dyr` record, which must have them all. In a `[[device]]`, one with a default "
        "may be left out, and upper and lower case are the same."
    )
    for name, model in built_in_models().items():
        yield f"### {name}"
        yield from _model(model)


def _function(function: ast.FunctionDef) -> tuple[str, str]:
    call = f"{function.name}({', '.join(_parameters(function))})"
    return f"`{call}`", described(ast.get_docstring(function), function.name)


def _model(model: type[Device]) -> Iterator[str]:
    yield paragraphs(described(ast.get_docstring(definition(model)), model.__name__))
    yield table(("Name", "Unit", "Default", "Meaning"), [_row(*item) for item in model.parameters().items()])


def _row(name: str, parameter: Parameter) -> tuple[str, str, str, str]:
    meaning = described(parameter.meaning, name) + ("; must be positive" if parameter.positive else "")
    return f"`{name}`", parameter.unit, "" if parameter.default is None else number(parameter.default), meaning
