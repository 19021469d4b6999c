"""Replacing scenario keys by dotted path, as ``--set`` does."""

import re
from collections.abc import Mapping
from typing import Any

from idroop_rt.common.nesting import check_nesting, short_key
from idroop_rt.errors import InputError, error_context

_LISTS = ("machine", "device", "load", "inverter", "event", "check")


def apply_overrides(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of ``data`` with the overrides. Without an index, a list's key is set in every entry."""
    check_nesting(data)
    result: dict[str, Any] = _copy(data)
    for path, value in overrides.items():
        keys = re.sub(r"\[(\d+)\]", r".\1", path).split(".")
        if keys[0] in _LISTS:
            result.setdefault(keys[0], [])
        with error_context(short_key(path)):
            _assign(result, keys, value, 0)
    return result


def _assign(node: Any, keys: list[str], value: Any, level: int) -> None:
    check_nesting(value, level + len(keys))  # at each level, since a list without an index adds one
    key, rest = keys[0], keys[1:]
    if is_pandapower_net(node):
        raise InputError("an override cannot change a part of a pandapowerNet; change the net itself")
    if isinstance(node, dict):
        if rest:
            _assign(node.setdefault(key, {}), rest, value, level + 1)
        else:
            node[key] = _copy(value)
    elif not isinstance(node, list):
        raise InputError(f"{node!r} is a value, and has no key '{key}'")
    elif not node:
        raise InputError("the scenario has no such entry to change")
    elif not key.isdecimal():
        for entry in node:
            _assign(entry, keys, value, level + 1)
    elif float(key) >= len(node):  # int() refuses thousands of digits
        raise InputError(f"there is no entry {short_key(key)}; they are numbered from 0 to {len(node) - 1}")
    elif rest:
        _assign(node[int(key)], rest, value, level + 1)
    else:
        node[int(key)] = _copy(value)


def is_pandapower_net(value: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def _copy(value: Any) -> Any:
    if is_pandapower_net(value):  # a Mapping too, but it stands for one value
        return value
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item) for item in value]
    # numpy's numbers, which a loop over an array hands us, are not int or float to a strict model.
    return value.tolist() if type(value).__module__ == "numpy" else value
