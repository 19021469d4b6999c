"""The server: its transport, its keys, and the launcher of its own agents."""

import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.plugins.entry_points import load_for_scheduler
from idroop_rt.protocol.registrations import Rights
from idroop_rt.runtime.agents.launcher import Launcher, LocalLauncher
from idroop_rt.runtime.agents.policy import Policy
from idroop_rt.runtime.agents.remote import RemoteAgents
from idroop_rt.runtime.server.agent_command import agent_command
from idroop_rt.runtime.server.cluster import ClusterLauncher
from idroop_rt.scenario.events import ControlLaw
from idroop_rt.transport import listen
from idroop_rt.transport.addresses import is_local, with_host
from idroop_rt.transport.interface import Target
from idroop_rt.transport.keys import ServerKey, read_server_key

_SERVER_SILENCE_S = 10.0
"""A server on another machine can vanish without closing its connections."""


@dataclass(frozen=True)
class Access:
    """Who can reach the server, and what they may ask. The default is this user, on this machine."""

    bind: str | None = None
    key_file: Path | None = None
    insecure: bool = False
    allow_code: bool = False
    scheduler: str | None = None
    """A Dask scheduler, on whose workers the agents are launched."""


class Server:
    """Everything that it opens is closed by ``stack``."""

    def __init__(self, access: Access, policy: Policy, check_stop: Callable[[], None], stack: ExitStack) -> None:
        self._key = read_server_key(access.key_file) if access.key_file else None
        self._cluster_url: str | None = None
        launcher: Launcher
        if access.scheduler is None:
            self._listen(access.bind or None, access, stack)
            launcher = LocalLauncher(self._agent_target)
        else:
            launcher = self._join_cluster(access.scheduler, access, stack)
        stack.callback(launcher.close)
        self.agents = RemoteAgents(self._transport, launcher, policy, check_stop)

    def _listen(self, url: str | None, access: Access, stack: ExitStack) -> None:
        self._transport = stack.enter_context(listen(url, self._key, insecure=access.insecure))
        self.url = self._transport.url
        self.local_url = with_host(self.url, "127.0.0.1")

    def _join_cluster(self, scheduler: str, access: Access, stack: ExitStack) -> Launcher:
        if access.insecure:
            raise InputError("a run on a cluster is always encrypted and needs no key files; leave out --insecure")
        self._key = self._key or ServerKey.generate()
        launcher: ClusterLauncher = load_for_scheduler("launchers", scheduler)(scheduler, self._agent_target)
        stack.callback(launcher.close)  # in case the address is refused; it may be closed twice
        self._listen(access.bind or f"tcp://{launcher.local_host}:*", access, stack)
        self._cluster_url = with_host(self.url, launcher.local_host)
        launcher.check_reach(self._cluster_url)
        return launcher

    def target(self, rights: Rights) -> Target:
        """For a process that we start on this machine. Its key exists only in memory."""
        return Target(self.local_url, timeout_s=0, key=self._key.issue(rights) if self._key else None, insecure=True)

    def _agent_target(self, buses: Iterable[Bus]) -> Target:
        target = self.target(Rights(frozenset(buses), operator=False))
        if self._cluster_url is None:
            return target
        return replace(target, url=self._cluster_url, timeout_s=_SERVER_SILENCE_S)

    def command_for(self, bus: Bus, law: ControlLaw) -> str:
        """The shell command that connects an outside agent to this server."""
        url = with_host(self.url, socket.gethostname())
        return agent_command(url, bus, law, needs_key=self._key is not None, insecure=not is_local(url))

    def metrics(self) -> dict[str, object]:
        refused = dict(self.agents.protocol.refused)
        if self._transport.refused_keys:
            refused["unknown_key"] = self._transport.refused_keys
        return {"bad_messages": sum(refused.values()), "bad_messages_by_code": refused}
