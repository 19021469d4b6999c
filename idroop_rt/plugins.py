"""Finding controller classes: by registered name, by module, or by file."""

import importlib
import inspect
import math
import sys
import traceback
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any
from zlib import crc32

from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, blaming, suggest
from idroop_rt.text import decode_text


@cache
def registered(group: str) -> dict[str, str]:
    """The entry points of ``idroop_rt.<group>``, as name → ``module:attribute``."""
    return {entry.name: entry.value for entry in _entry_points().select(group=f"idroop_rt.{group}")}


@cache
def _entry_points() -> Any:
    """Each search reads every installed package's metadata."""
    from importlib.metadata import entry_points

    return entry_points()


def controller_target(name: str) -> str:
    """The ``module:Class`` or ``file.py:Class`` that a controller's name stands for."""
    if ":" in name:
        return name
    known = registered("controllers")
    if name.endswith(".py"):
        raise InputError(f"name the class too, as in '{name}:MyController'")
    if name not in known:
        raise InputError(f"unknown controller '{name}'; {suggest(name, sorted(known))}")
    return known[name]


def controller_class(name: str) -> type[Controller]:
    place, _, class_name = controller_target(name).rpartition(":")
    try:
        if place.endswith(".py"):
            module = _import_file(Path(place))
        else:
            if name not in registered("controllers"):  # an installed one must not make the working folder importable
                _search_last(Path.cwd())
            module = importlib.import_module(place)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import '{place}': {_describe(error)}") from error
    found = getattr(module, class_name, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if _is_controller(value)]
        raise InputError(f"'{place}' has no class '{class_name}'; {suggest(class_name, classes)}")
    if not _is_controller(found):
        raise InputError(f"'{name}' must be a subclass of idroop_rt.Controller")
    if inspect.isabstract(found):
        raise InputError(f"'{name}' must define update(self, t_s, f_hz)")
    return found  # type: ignore[no-any-return]


def installed_code_params(name: str) -> tuple[str, ...]:
    """``code_params`` of a registered controller. Users' own files are not imported to find out."""
    known = registered("controllers")
    if name in known or name in known.values():
        with suppress(InputError):  # reported when the controller is created
            return controller_class(name).code_params
    return ()


def create_controller(name: str, params: Mapping[str, Any]) -> Controller:
    """Build a controller, turning any complaint about its parameters into an InputError."""
    with blaming("controller"):
        cls = controller_class(name)
    _check_params(name, cls, params)
    try:
        return cls(**params)
    except ValueError as error:
        raise InputError(f"params of '{name}': {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot create '{name}': {_describe(error)}") from error


def _check_params(name: str, cls: type[Controller], params: Mapping[str, Any]) -> None:
    accepted = inspect.signature(cls).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for key, value in params.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"params.{key}: must be a finite number, not {value}")
        if key not in accepted:
            if takes_any:
                continue
            raise InputError(f"params.{key}: '{name}' has no such parameter; {suggest(key, accepted)}")
        wants_number = accepted[key].annotation in (float, float | None, "float", "float | None")
        if wants_number and (isinstance(value, bool) or not isinstance(value, int | float)):
            raise InputError(f"params.{key}: must be a number, not {value!r}")
    for key, parameter in accepted.items():
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not variadic and key not in params:
            raise InputError(f"params.{key}: '{name}' needs this parameter")


def _is_controller(value: object) -> bool:
    return inspect.isclass(value) and issubclass(value, Controller) and value is not Controller


def _import_file(path: Path) -> ModuleType:
    path = path.resolve()
    if not path.is_file():
        neighbours = sorted(file.name for file in path.parent.glob("*.py"))
        raise InputError(f"there is no file '{path}'; {suggest(path.name, neighbours)}")
    source = path.read_bytes()
    # Named by content, so that a notebook sees an edited file as the agent processes do.
    name = f"_idroop_user_{crc32(bytes(path)):08x}_{crc32(source):08x}"
    if name not in sys.modules:
        _search_last(path.parent)
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(_source_text(source), str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _source_text(source: bytes) -> str:
    """By Python's own rules, which honour a coding line, or else as any other text that a user saved."""
    if b"\0" not in source:
        with suppress(SyntaxError, UnicodeDecodeError):
            return decode_source(source)
    return decode_text(source)


def _search_last(folder: Path) -> None:
    """Last, so that a user's file never shadows an installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _describe(error: BaseException) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
