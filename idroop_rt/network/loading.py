"""Finding the reader for a network, and keeping what it read."""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import file_digest, sha256
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from stat import S_ISREG

from platformdirs import user_cache_path

from idroop_rt.common import buses, text, units
from idroop_rt.common.buses import Bus
from idroop_rt.common.files import atomic_write
from idroop_rt.errors import InputError
from idroop_rt.network import data as network_module
from idroop_rt.network import dynamics
from idroop_rt.network.data import Network
from idroop_rt.plugins.entry_points import load_entry_point, registered

MAX_NETWORK_BYTES = 2**28
"""The size limit of a network's file."""


@dataclass(frozen=True)
class NetworkSource:
    """What a reader is given: the keys of the scenario's ``[grid]`` that say what to read."""

    name: str
    """A file's path, or the name of a case."""
    f_nominal_hz: float | None = None
    """The frequency that the user gave, if any. It replaces the one in the reader's result."""
    dyr_file: str | None = None
    """The path of the PSS/E file with the dynamic data."""
    island_bus: Bus | None = None
    """If it is given, the reader keeps only the island that holds this bus."""
    units_without_dyr: str | None = None
    """What the PSS/E units with no dynamic data are: ``"machines"`` or ``"converters"``."""
    machine_buses: tuple[Bus, ...] = ()
    """Buses that the scenario gives machine data for, although a first reading found no machine there."""
    detailed: bool = False
    """Whether the detailed model will be run. A reader's notes may then differ, and it may add devices of its own."""
    ratings_mva: tuple[tuple[Bus, float], ...] = ()
    """The joint rating that the scenario gives for a bus's machines. Without a .raw file, ``dyr_file`` is on these."""
    reactive_limits: str | None = None
    """Whether a generator that is stored at a reactive limit starts there: ``"stored"`` or ``"ignore"``."""


def load_network(
    source: str,
    f_nominal_hz: float | None = None,
    dyr_file: str | None = None,
    island_bus: Bus | None = None,
    units_without_dyr: str | None = None,
    machine_buses: tuple[Bus, ...] = (),
    detailed: bool = False,
    ratings_mva: tuple[tuple[Bus, float], ...] = (),
    reactive_limits: str | None = None,
) -> Network:
    """Read a network by name or from a file. ``f_nominal_hz`` replaces the frequency that the source gives."""
    if units_without_dyr is not None and dyr_file is None:
        raise InputError("grid.units_without_dyr goes only with a PSS/E .dyr file; name one in grid.dyr_file")
    if reactive_limits is not None and _ending(source) not in ("raw", "npz"):
        raise InputError("grid.reactive_limits goes only with a PSS/E .raw network")
    request = NetworkSource(
        source, f_nominal_hz, dyr_file, island_bus, units_without_dyr, machine_buses, detailed, (), reactive_limits
    )
    network = read_saved(request) if _ending(source) == "npz" else _read_through_cache(request)
    if dyr_file is not None and _ending(source) != "raw":
        # This is quick, so it is done afresh on top of the cached network.
        _file_digest(dyr_file)  # refuses a pipe or a device, on which reading would hang
        network = load_entry_point("dynamics", "dyr")(network, replace(request, ratings_mva=ratings_mva))
    if not (detailed or dyr_file or network.devices):
        network = replace(network, units=[])  # nothing will use them, and network.npz then stays at version 1
    if f_nominal_hz is None or f_nominal_hz == network.f_nominal_hz:
        return network
    note = f"grid.f_nominal_hz = {f_nominal_hz:g} replaces the network's own {network.f_nominal_hz:g} Hz"
    return replace(network, f_nominal_hz=f_nominal_hz, notes=[*network.notes, note])


def read_saved(source: NetworkSource) -> Network:
    """A run folder's network.npz, or what ``save_net`` wrote."""
    return Network.load(Path(source.name))


def save_net(net: object, island_bus: Bus | None) -> Path:
    """Convert a pandapowerNet to a file named by its content, so that a scenario stays plain data."""
    network: Network = load_entry_point("network_objects", "pandapower")(net, island_bus)
    content = BytesIO()
    network.write(content)
    path = cache_folder().absolute() / f"net-{sha256(content.getbuffer()).hexdigest()[:32]}.npz"
    try:
        with atomic_write(path) as file:
            file.write(content.getbuffer())
    except InputError as error:
        raise InputError(f"{error}; set IDROOP_RT_CACHE to a folder that can be written") from error
    return path


def _read_through_cache(source: NetworkSource) -> Network:
    """The cache saves the seconds that importing pandapower takes."""
    reader = _reader_for(source.name)
    entry = cache_folder() / f"{_fingerprint(source, registered('networks')[reader])}.npz"
    with suppress(InputError):  # a missing or damaged entry is rebuilt
        return Network.load(entry)
    network: Network = load_entry_point("networks", reader)(source)
    with suppress(InputError), atomic_write(entry) as file:  # a read-only or full cache only costs time
        network.write(file)
    return network


def cache_folder() -> Path:
    return Path(os.environ.get("IDROOP_RT_CACHE") or user_cache_path("idroop-rt"))


def _ending(source: str) -> str:
    return Path(source).suffix.lower().removeprefix(".")


def _reader_for(source: str) -> str:
    """The name of its entry point."""
    readers = registered("networks")
    ending = _ending(source)
    if ending and ending not in readers:
        known = ", ".join(f".{name}" for name in sorted(readers) if name != "case") or "none"
        raise InputError(f"no reader for '.{ending}' files; the endings that can be read are: {known}")
    return ending or "case"


def _fingerprint(source: NetworkSource, reader: str) -> str:
    """Covers everything that the result depends on, the reader's own code included."""
    digest = sha256(f"{source}|{reader}|{sys.version}|{_installed_libraries()}".encode())
    shared_code = [Path(str(module.__file__)) for module in (network_module, dynamics, buses, text, units)]
    for file in [*shared_code, *_code_of_readers(reader.partition(":")[0].partition(".")[0])]:
        digest.update(file.read_bytes())
    for name in (source.name if _ending(source.name) else None, source.dyr_file):
        if name is not None:
            digest.update(_file_digest(name))
    return digest.hexdigest()


def _installed_libraries() -> list[tuple[str, int, int]]:
    """All of them, since any may serve a reader. File times are much quicker to read than versions."""
    found = []
    for folder in dict.fromkeys(Path(entry).absolute() for entry in sys.path):
        for pattern in ("*.dist-info/METADATA", "*.egg-info/PKG-INFO"):
            with suppress(OSError):
                for file in sorted(folder.glob(pattern)):
                    status = file.stat()
                    found.append((file.parent.name, status.st_size, status.st_mtime_ns))
    return found


def _code_of_readers(package: str) -> list[Path]:
    """All of a package's readers, since one may build on another. They are found without importing them."""
    spec, files = find_spec(package), set[Path]()
    if spec and spec.has_location and spec.origin and Path(spec.origin).is_file():
        files.add(Path(spec.origin))
    modules = [reader.partition(":")[0].split(".") for reader in registered("networks").values()]
    for folder in (spec.submodule_search_locations or []) if spec else []:
        files.update(Path(folder).glob("*.py"))  # what the readers share
        for place in (Path(folder, *module[1:]) for module in modules if module[0] == package):
            files.update(place.rglob("*.py") if place.is_dir() else place.parent.glob(f"{place.name}.py"))
            files.update(place.rglob("*.dyr"))  # bundled data
    return sorted(files)


def _file_digest(name: str) -> bytes:
    try:
        status = Path(name).stat()
        if not S_ISREG(status.st_mode):
            raise InputError(f"cannot read {name}: it is not an ordinary file")
        if status.st_size > MAX_NETWORK_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_NETWORK_BYTES // 2**20} MiB")
        with Path(name).open("rb") as file:
            return file_digest(file, "sha256").digest()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from error
