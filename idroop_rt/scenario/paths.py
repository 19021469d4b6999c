"""Making the paths in a scenario absolute, so that it means the same from any folder."""

import os
from pathlib import Path
from typing import Any

from idroop_rt.plugins.loading import installed_code_params


def anchor_paths(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Rewrite ``data`` in place. Anything malformed is left for validation to name."""
    grid = data.get("grid")
    if isinstance(grid, dict):
        grid.update({key: os.fspath(value) for key, value in grid.items() if isinstance(value, os.PathLike)})
    if isinstance(grid, dict) and isinstance(grid.get("network"), str) and Path(grid["network"]).suffix:
        grid["network"] = absolute(grid["network"], folder)
    if isinstance(grid, dict) and isinstance(models := grid.get("device_models"), list):
        grid["device_models"] = [anchor_controller(name, folder) if isinstance(name, str) else name for name in models]
    for section, key in (("grid", "dyr_file"), ("grid", "machine_file"), ("playback", "file")):
        table = data.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = absolute(table[key], folder)
    for section in ("inverter", "event"):
        entries = data.get(section)
        for entry in entries if isinstance(entries, list) else []:
            if isinstance(entry, dict):
                anchor_law(entry, folder)
    return data


def anchor_law(entry: dict[str, Any], folder: Path) -> None:
    """Rewrite in place an entry's ``controller``, and those of its ``params`` that name a file of code."""
    if isinstance(entry.get("controller"), str):
        entry["controller"] = anchor_controller(entry["controller"], folder)
        if isinstance(entry.get("params"), dict):
            entry["params"] = anchor_params(entry["controller"], entry["params"], folder)


def anchor_params(controller: str, params: dict[str, Any], folder: Path) -> dict[str, Any]:
    texts = {key: os.fspath(value) for key, value in params.items() if isinstance(value, str | os.PathLike)}
    files = installed_code_params(controller) if texts else ()
    return params | {key: absolute(texts[key], folder) for key in files if key in texts}


def anchor_controller(name: str, folder: Path) -> str:
    place, colon, class_name = name.rpartition(":")
    if not colon:
        return name
    if place.isidentifier() and os.path.isfile(folder / f"{place}.py"):  # noqa: PTH113 (never raises)
        place += ".py"
    return f"{absolute(place, folder)}:{class_name}" if place.endswith(".py") else name


def absolute(path: str, folder: Path) -> str:
    # A scenario written on Windows may separate folders with backslashes.
    return str(folder / os.path.expanduser(path.replace("\\", "/")))  # noqa: PTH111 (never raises)
