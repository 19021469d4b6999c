"""Finding controller classes: by registered name, by module, or by file."""

import importlib
import inspect
import math
import sys
import traceback
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, error_context, suggest
from idroop_rt.plugins import local_modules
from idroop_rt.plugins.entry_points import registered
from idroop_rt.plugins.isolated_controller import IsolatedController
from idroop_rt.plugins.local_files import PRODUCT_PACKAGES, LocalFiles, compiled_files
from idroop_rt.plugins.local_modules import LocalModules
from idroop_rt.plugins.process_settings import WorkingFolder

_PRODUCT_PREFIXES = tuple(f"{package}." for package in PRODUCT_PACKAGES)
_CONTAINERS = (list, dict, set, deque, bytearray)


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
    """For a user's own file, a new class at each call."""
    modules = _modules_for(name)
    with WorkingFolder().in_place():
        return modules.call(_load_class, name, modules) if modules else _load_class(name, None)


def local_files(name: str) -> LocalFiles | None:
    """None for a controller that is built in or installed."""
    place = _place_of(name)
    if _is_product_module(place):
        return None
    # An installed one must not make the working folder importable.
    files = LocalFiles(place, search_cwd=name not in registered("controllers"))
    return files if files.folder else None


def _place_of(name: str) -> str:
    return controller_target(name).rpartition(":")[0]


def _is_product_module(place: str) -> bool:
    return place.startswith(_PRODUCT_PREFIXES) and not place.endswith(".py")


def _modules_for(name: str) -> LocalModules | None:
    """None too for a module that the program has imported, whose very class is meant."""
    files = local_files(name)
    if files and _place_of(name) in sys.modules:
        package = files.find(files.module.partition(".")[0])
        if not (package and compiled_files(package)):  # such a one stays imported after our own first use
            return None
    return LocalModules(files) if files else None


def import_class(name: str) -> object:
    """Whatever a ``module:Class`` or ``file.py:Class`` names, found as a controller would be."""
    modules = _modules_for(name)
    module = modules.call(_import_module, name, modules) if modules else _import_module(name, None)
    place, _, class_name = name.rpartition(":")
    if not hasattr(module, class_name):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise InputError(f"'{place}' has no class '{class_name}'; {suggest(class_name, own)}")
    return getattr(module, class_name)


def _import_module(name: str, modules: LocalModules | None) -> ModuleType:
    place = _place_of(name)
    try:
        if not (modules or _is_product_module(place) or name in registered("controllers")):
            _search_last(Path.cwd())
        return modules.import_main() if modules else importlib.import_module(place)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import '{place}': {describe_error(error)}") from error


def _load_class(name: str, modules: LocalModules | None) -> type[Controller]:
    place, _, class_name = controller_target(name).rpartition(":")
    module = _import_module(name, modules)
    found = getattr(module, class_name, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if _is_controller(value)]
        raise InputError(f"'{place}' has no class '{class_name}'; {suggest(class_name, classes)}")
    if not _is_controller(found):
        raise InputError(f"'{name}' must be a subclass of idroop_rt.Controller")
    if inspect.isabstract(found):
        raise InputError(f"'{name}' must define update(self, t_s, f_hz)")
    return found  # type: ignore[no-any-return]


def is_registered(name: str) -> bool:
    """Whether an entry point has this name, or this ``module:Class``."""
    known = registered("controllers")
    return name in known or name in known.values()


def installed_code_params(name: str) -> tuple[str, ...]:
    """``code_params`` of a registered controller. Users' own files are not imported to find out."""
    if is_registered(name):
        with suppress(InputError):  # reported when the controller is created
            return _code_params(name)
    return ()


@cache
def _code_params(name: str) -> tuple[str, ...]:
    return controller_class(name).code_params


def create_controller(name: str, params: Mapping[str, Any]) -> Controller:
    """Build a controller, turning any complaint about its parameters into an InputError.

    It shares no parameters, no local modules and no random states with any other.
    """
    with error_context("controller"):
        built_in = _is_product_module(_place_of(name))
        modules = _modules_for(name)
    build = partial(_build, name, params, modules)
    return build() if built_in else IsolatedController(build, modules)


@contextmanager
def sole_controller(name: str, params: Mapping[str, Any]) -> Iterator[Controller]:
    """As ``create_controller``, where nothing else runs. Its modules stay in place, also for its threads."""
    with error_context("controller"):
        modules = _modules_for(name)
    with WorkingFolder().in_place(), modules.in_place() if modules else nullcontext():
        yield _build(name, params, modules)


def _build(name: str, params: Mapping[str, Any], modules: LocalModules | None) -> Controller:
    with error_context("controller"):
        cls = _load_class(name, modules)
    accepted = inspect.signature(cls).parameters
    _check_params(name, accepted, params)
    defaults = {
        key: parameter.default
        for key, parameter in accepted.items()
        if not modules and parameter.kind is not parameter.POSITIONAL_ONLY and _can_change(parameter.default)
    }
    try:
        arguments = {**defaults, **params}
        return cls(**{key: deepcopy(value) if _can_change(value) else value for key, value in arguments.items()})
    except ValueError as error:
        raise InputError(f"params of '{name}': {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot create '{name}': {describe_error(error)}") from error


def _can_change(value: object) -> bool:
    return isinstance(value, _CONTAINERS) or hasattr(type(value), "__array__")


def _check_params(name: str, accepted: Mapping[str, inspect.Parameter], params: Mapping[str, Any]) -> None:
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


def _search_last(folder: Path) -> None:
    """Last, so that a user's file never shadows an installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def describe_error(error: BaseException) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename not in (__file__, local_modules.__file__) and "importlib" not in frame.filename
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
