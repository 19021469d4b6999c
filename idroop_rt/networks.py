"""Finding the reader for a network, and keeping what it read."""

import os
from contextlib import suppress
from dataclasses import dataclass
from hashlib import file_digest, sha256
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from uuid import uuid4

from platformdirs import user_cache_path

from idroop_rt.errors import InputError
from idroop_rt.grid import network as network_module
from idroop_rt.grid.network import Network
from idroop_rt.plugins import registered


@dataclass(frozen=True)
class NetworkSource:
    """What a reader is given. ``name`` is a path, or the name of a case."""

    name: str
    f_nominal_hz: float | None = None
    dyr_file: str | None = None


def load_network(source: str) -> Network:
    """Read a network by name or from a file. The cache spares the seconds that pandapower's import takes."""
    reader = _reader_for(source)
    entry = cache_folder() / f"{_fingerprint(source, reader)}.npz"
    with suppress(InputError):  # a missing or damaged entry is rebuilt
        return Network.load(entry)
    network: Network = resolve_name(reader)(NetworkSource(source))
    draft = entry.with_suffix(f".{uuid4().hex}.tmp")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        network.save(draft)
        draft.replace(entry)
    except OSError:  # a read-only or full cache only costs time
        with suppress(OSError):
            draft.unlink()
    return network


def cache_folder() -> Path:
    return Path(os.environ.get("IDROOP_RT_CACHE") or user_cache_path("idroop-rt"))


def _reader_for(source: str) -> str:
    readers = registered("networks")
    ending = Path(source).suffix.lower().removeprefix(".")
    if ending and ending not in readers:
        known = ", ".join(f".{name}" for name in sorted(readers) if name != "case") or "none"
        raise InputError(f"no reader for '.{ending}' files; the endings that can be read are: {known}")
    return readers[ending or "case"]


def _fingerprint(source: str, reader: str) -> str:
    """Covers everything that the result depends on, the reader's own code included."""
    digest = sha256(f"{source}|{reader}|{version('pandapower')}".encode())
    package = find_spec(reader.partition(":")[0].partition(".")[0])
    folders = (package.submodule_search_locations or []) if package else []
    code = sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
    for file in [Path(network_module.__file__), *code]:
        digest.update(file.read_bytes())
    if Path(source).suffix:
        try:
            with Path(source).open("rb") as network_file:
                digest.update(file_digest(network_file, "sha256").digest())
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror}") from error
    return digest.hexdigest()
