"""Carrying a ``file.py:Class`` controller to a machine that does not share our files."""

import sys
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from idroop_rt.errors import InputError

MOST_SHIPPED_BYTES = 2**24


@dataclass(frozen=True)
class Shipment:
    controller: str
    """``file.py:Class``, without a folder."""
    files: dict[str, bytes]
    """By their paths from the controller's folder."""


def pack(controller: str) -> Shipment | None:
    """The file, and the modules beside it that have been imported. None for an installed controller."""
    place, _, class_name = controller.rpartition(":")
    if not place.endswith(".py"):
        return None
    main = Path(place).resolve()
    paths = {main}
    for name, module in sys.modules.copy().items():
        file = getattr(module, "__dict__", {}).get("__file__")
        stem = main.parent.joinpath(*name.split("."))
        if file in (f"{stem}.py", str(stem / "__init__.py")) and name.partition(".")[0] != "idroop_rt":
            paths.add(Path(file))
    try:
        if sum(path.stat().st_size for path in paths) > MOST_SHIPPED_BYTES:
            raise InputError(
                f"{main} and its modules exceed {MOST_SHIPPED_BYTES >> 20} MiB; install them on the workers"
            )
        files = {path.relative_to(main.parent).as_posix(): path.read_bytes() for path in sorted(paths)}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    return Shipment(f"{main.name}:{class_name}", files)


def unpack(shipment: Shipment, parent: Path) -> str:
    """The controller's name on this machine. Named by content, so an edit never reaches an agent that is starting."""
    folder = parent / sha256(repr(shipment.files).encode()).hexdigest()[:16]
    if not folder.exists():
        for name, source in shipment.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(source)
    return str(folder / shipment.controller)
