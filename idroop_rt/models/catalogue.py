"""Finding a device model by its name."""

import inspect
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from idroop_rt.errors import InputError, error_context
from idroop_rt.models.device import Device
from idroop_rt.plugins.entry_points import load_entry_point, registered
from idroop_rt.plugins.loading import import_class

_FOLDERS = ("machines", "governors", "exciters", "stabilisers")


@cache
def built_in_models() -> dict[str, type[Device]]:
    """Each is in the file of its own name."""
    models = {}
    for folder in _FOLDERS:
        package = import_module(f"idroop_rt.models.{folder}")
        for module in iter_modules(package.__path__):
            found = getattr(import_module(f"{package.__name__}.{module.name}"), module.name.upper(), None)
            if found:
                models[found.__name__] = found
    return models


class Catalogue:
    """The built-in models, the installed ones, and those of ``grid.device_models``, which come first."""

    def __init__(self, classes: Sequence[str] = ()) -> None:
        self._own: dict[str, type[Device]] = {}
        for name in classes:
            with error_context("grid.device_models"):
                if ":" not in name:
                    raise InputError(f"name the class too, as in '{name}:MYGOV'")
                self._own[name.rpartition(":")[2].upper()] = _model_class(import_class(name), name)
        self._installed = {name.upper(): name for name in registered("devices")}

    @property
    def names(self) -> list[str]:
        return list({**built_in_models(), **self._installed, **self._own})

    def find(self, model: str) -> type[Device] | None:
        if found := self._own.get(model) or built_in_models().get(model):
            return found
        if model in self._installed:
            return _model_class(load_entry_point("devices", self._installed[model]), model)
        return None


def _model_class(found: object, name: str) -> type[Device]:
    if not (inspect.isclass(found) and issubclass(found, Device) and hasattr(found, "kind")):
        raise InputError(
            f"'{name}' must be a subclass of Machine, Governor, Exciter or Stabiliser in idroop_rt.devices"
        )
    if inspect.isabstract(found):
        raise InputError(f"'{name}' must define {', '.join(sorted(vars(found)['__abstractmethods__']))}")
    if found.kind == "machine" and not {"H", "D"} <= found.parameters().keys():
        raise InputError(f"'{name}' is a machine, so it must have the parameters H and D")
    return found
