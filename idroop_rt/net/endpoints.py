"""Addresses: checking the user's, and making private ones."""

import ipaddress
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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
    host = url.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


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
    if not zmq.has("ipc"):
        yield _FREE_LOOPBACK_PORT
        return
    with tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX) as folder:
        path = Path(folder, _SOCKET_NAME)
        yield f"ipc://{path}" if len(bytes(path)) <= zmq.IPC_PATH_MAX_LEN else _FREE_LOOPBACK_PORT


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
