"""Saving the state of a group of objects, and putting it back into the same objects."""

from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum
from functools import partial
from types import FunctionType, MethodType, NoneType
from typing import Any

import numpy as np

Restore = Callable[[], object]

_VALUES = (NoneType, bool, int, float, str, slice, Enum, FunctionType, BaseException)
_OWN_PACKAGES = ("idroop_rt.", "idroop_controllers.")


def save_attributes(owner: object, arrays: Iterable[np.ndarray] = ()) -> Restore:
    """For an object that replaces its attributes when they change, apart from the contents of ``arrays``."""
    attributes, contents = dict(vars(owner)), [(array, array.copy()) for array in arrays]

    def restore() -> None:
        _refill_mapping(vars(owner), attributes)
        for array, values in contents:
            array[...] = values

    return restore


def save_state(roots: Iterable[object], fixed: tuple[type, ...]) -> Restore:
    """Save all that ``roots`` lead to, except instances of ``fixed``. The result may be called any number of times.

    An object with a method ``save_state`` saves itself. One of an unknown kind raises TypeError, so that no new state
    can be left out unseen.
    """
    restores: list[Restore] = []
    seen: dict[int, object] = {}
    skipped, waiting = _VALUES + fixed, list(roots)
    while waiting:
        item = waiting.pop()
        if not isinstance(item, skipped) and id(item) not in seen:
            seen[id(item)] = item
            restore, children = _save_one(item)
            restores += [restore] if restore else []
            waiting += children

    def restore_all() -> None:
        for restore in restores:
            restore()

    return restore_all


def _save_one(item: Any) -> tuple[Restore | None, Iterable[object]]:
    """How to restore this object itself, and what it holds."""
    if isinstance(item, list):
        return partial(item.__setitem__, slice(None), item.copy()), item
    if isinstance(item, dict):
        return partial(_refill_mapping, item, dict(item)), [*item, *item.values()]
    if isinstance(item, tuple):
        return None, item
    if isinstance(item, set | deque):
        return partial(_refill, item, list(item)), item
    if isinstance(item, partial):
        return None, [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, MethodType):
        return None, [item.__self__]
    if isinstance(item, np.ndarray):
        return partial(np.copyto, item, item.copy()), ()
    if isinstance(item, np.random.Generator):
        return partial(setattr, item.bit_generator, "state", item.bit_generator.state), ()
    if hasattr(item, "save_state"):
        return item.save_state(), ()
    if not type(item).__module__.startswith(_OWN_PACKAGES):
        raise TypeError(f"the state of a {type(item).__qualname__} cannot be saved")
    if hasattr(item, "__dict__"):
        return partial(_refill_mapping, vars(item), dict(vars(item))), vars(item).values()
    slots = {name: getattr(item, name) for cls in type(item).__mro__ for name in vars(cls).get("__slots__", ())}
    return partial(_refill_slots, item, slots), slots.values()


def _refill_mapping(mapping: dict[Any, Any], items: dict[Any, Any]) -> None:
    mapping.clear()
    dict.update(mapping, items)  # a Counter's own method would add


def _refill(container: set[Any] | deque[Any], items: list[Any]) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(items)


def _refill_slots(item: object, slots: dict[str, Any]) -> None:
    for name, value in slots.items():
        setattr(item, name, value)
