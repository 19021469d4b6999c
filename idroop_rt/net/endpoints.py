"""Addresses: checking the user's, and making private ones."""

import ipaddress
import os
import re
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq

from idroop_rt.errors import InputError

_FREE_LOOPBACK_PORT = "tcp://127.0.0.1:*"
_FOLDER_PREFIX = "idroop-rt-"
_SOCKET_NAME = "grid"


def check_url(url: str) -> None:
    scheme, _, place = url.partition("://")
    host, _, port = place.rpartition(":")
    if scheme == "ipc" and place:
        if not zmq.has("ipc"):
            raise InputError(f"{url}: this system has no ipc; use tcp://127.0.0.1:PORT")
        if len(os.fsencode(place)) > zmq.IPC_PATH_MAX_LEN:
            raise InputError(f"{url}: an ipc path may hold at most {zmq.IPC_PATH_MAX_LEN} bytes")
    elif scheme != "tcp" or not host or not (port == "*" or (port.isdecimal() and int(port) < 65_536)):
        raise InputError(f"'{url}' is not an address; write tcp://HOST:PORT or ipc://PATH")


def is_local(url: str) -> bool:
    if url.startswith("ipc://"):
        return True
    if ";" in url:  # ZeroMQ's SOURCE;DESTINATION
        return False
    host = url.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_protection(url: str, *, protected: bool) -> None:
    check_url(url)
    if not protected and not is_local(url):
        raise InputError(
            f"{url} reaches beyond this machine, so it needs --key ('idroop-rt keys' makes them); "
            "or pass --insecure to accept that anyone on the network can read and steer the run"
        )


def with_host(url: str, host: str) -> str:
    """A server's address as a client can use it: with ``host`` in place of "every interface"."""
    return re.sub(r"^tcp://(0\.0\.0\.0|\[::\]|\*):", f"tcp://{host}:", url)


def refuse_occupied_path(url: str) -> None:
    """ZeroMQ would silently take over a live ipc socket, and delete an ordinary file."""
    path = Path(url.removeprefix("ipc://"))
    if url.startswith("ipc://") and path.exists():
        if not path.is_socket():
            raise InputError(f"cannot bind {url}: that path is an existing file")
        if _is_listening(path):
            raise InputError(f"cannot bind {url}: another server is listening there")


@contextmanager
def private_endpoint() -> Iterator[str]:
    """An ipc address in a folder that only this user can enter, or else a free loopback port."""
    if not zmq.has("ipc") or os.name != "posix":
        yield _FREE_LOOPBACK_PORT
        return
    _remove_stale_folders()
    with tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX) as folder, _lock(Path(folder)):
        path = Path(folder, _SOCKET_NAME)
        yield f"ipc://{path}" if len(bytes(path)) <= zmq.IPC_PATH_MAX_LEN else _FREE_LOOPBACK_PORT


def _remove_stale_folders() -> None:
    """A server that was killed outright could not remove its own: a folder with a dead socket in it."""
    for path in Path(tempfile.gettempdir()).glob(f"{_FOLDER_PREFIX}*/{_SOCKET_NAME}"):
        with suppress(OSError):
            ours = path.lstat().st_uid == os.getuid() and path.is_socket() and not path.parent.is_symlink()
            if ours and _owner_is_dead(path.parent):
                path.unlink()
                path.parent.rmdir()


def _owner_is_dead(folder: Path) -> bool:
    with _lock(folder) as acquired:
        return acquired


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """The system drops the lock when its holder dies, however it dies."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            yield False
        else:
            yield True
    finally:
        os.close(descriptor)


def _is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1.0)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return False
        except OSError:
            pass
    return True
