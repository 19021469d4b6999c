"""Writing a file whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from idroop_rt.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """An earlier file at ``path`` survives any failure. A device or a pipe is written directly."""
    try:
        direct = path.exists() and not path.is_file()
        target = path if direct else path.resolve()
        draft = target if direct else target.with_name(f".{uuid4().hex}.tmp")
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
            if not direct:
                draft.replace(target)
        finally:
            if not direct:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
