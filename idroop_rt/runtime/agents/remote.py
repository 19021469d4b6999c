"""Controllers in other processes, reached through the server's socket or through shared memory."""

import secrets
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from time import perf_counter

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Measurement
from idroop_rt.plugins.loading import controller_target
from idroop_rt.protocol.agent import ControllerSpec
from idroop_rt.protocol.registrations import AgentRegistration, MeasurementBatch
from idroop_rt.protocol.server import ServerProtocol
from idroop_rt.runtime.agents.deployment import Deployment
from idroop_rt.runtime.agents.interface import AgentStatusChange
from idroop_rt.runtime.agents.launcher import GRACE_S, AgentProcess, Launcher, LocalLauncher
from idroop_rt.runtime.agents.policy import Policy
from idroop_rt.runtime.agents.shared_memory import SharedMemory
from idroop_rt.transport.interface import MAX_WAIT_S, ServerTransport

_CHECK_EVERY_S = 0.05
_LAST_MESSAGES_S = 0.1
"""How long a dead agent's last messages, which may say why it died, are waited for."""
_OWN_STALL_S = 1.0
_SLOW_ANSWER_S = 1.0
MAX_UNREAD_CHANGES = 1000
"""Beyond this, an outside agent's repeated joins and failures are merged."""


class RemoteAgents:
    """Implements ``Agents``."""

    def __init__(
        self, transport: ServerTransport, launcher: Launcher, policy: Policy, check_stop: Callable[[], None]
    ) -> None:
        self.status_changes: deque[AgentStatusChange] = deque()
        self.protocol = ServerProtocol(transport.send)
        self._transport, self._launcher, self._policy, self._check_stop = transport, launcher, policy, check_stop
        self._registrations: dict[Deployment, AgentRegistration] = {}
        self._deployments: dict[AgentRegistration, Deployment] = {}
        self._assigned: dict[int, AgentRegistration] = {}
        self._processes: dict[Deployment, AgentProcess] = {}
        self._expected_since_s: dict[Deployment, float] = {}
        self._arrived: set[Deployment] = set()
        self._awaited: Sequence[Deployment] = ()
        self._slow: list[AgentRegistration] = []
        self._closed_at_s: dict[bytes, float] = {}
        self._exited: list[tuple[float, AgentProcess, str]] = []
        self._checked_s = self._listening_since_s = self._last_arrival_s = perf_counter()
        transport.on_closed = self._on_closed
        self._shared: SharedMemory | None = None
        if policy.shared_memory and isinstance(launcher, LocalLauncher):
            self._shared = SharedMemory(self.protocol, policy.lockstep)

    def prepare(self, deployments: Sequence[Deployment]) -> None:
        for deployment in deployments:
            token = None if deployment.external else secrets.token_hex(8)
            registration = AgentRegistration(deployment.site, deployment.stats, token)
            self._registrations[deployment], self._deployments[registration] = registration, deployment
            self.protocol.open_registration(registration)
        launched = [deployment for deployment in deployments if not deployment.external]
        apart, size = self._policy.unshared_buses, self._policy.per_process
        sharing = [deployment for deployment in launched if deployment.site.bus not in apart]
        groups = [sharing[start : start + size] for start in range(0, len(sharing), size)]
        for group in groups + [[deployment] for deployment in launched if deployment.site.bus in apart]:
            self._processes |= dict.fromkeys(group, self._launch(group))

    def _launch(self, group: Sequence[Deployment]) -> AgentProcess:
        specs = list(map(self._spec, group))
        if not (self._shared and isinstance(self._launcher, LocalLauncher)):
            return self._launcher.launch(specs)
        try:
            return self._launcher.launch(specs, self._shared.open([self._registrations[one] for one in group]))
        except OSError as error:
            process = AgentProcess(specs)
            self._launcher.exits.append((process, f"its shared memory could not be made: {error}"))
            return process

    def _spec(self, deployment: Deployment) -> ControllerSpec:
        target = controller_target(deployment.law.controller or "")
        return ControllerSpec(deployment.site.bus, target, deployment.law.params, self._registrations[deployment].token)

    def local_pids(self) -> set[int]:
        """Of the agents that we launched on this machine, once they are ready. Any thread may ask."""
        ready = {process for deployment, process in self._processes.copy().items() if deployment in self._arrived}
        return {process.popen.pid for process in ready if process.popen and process.popen.returncode is None}

    def waiting_for(self) -> list[Bus]:
        """The buses that must join, or in lockstep answer, before the run goes on. Any thread may ask."""
        absent = [deployment.site.bus for deployment in self._awaited if deployment in self._expected_since_s]
        return list(dict.fromkeys(absent + [registration.bus for registration in self._slow]))

    def wait_ready(self, deployments: Sequence[Deployment], stop_at_failure: bool) -> None:
        self._awaited = deployments
        for deployment in deployments:
            self.expect(deployment)
        wanted, seen, began_s = set(deployments), 0, perf_counter()
        while any(deployment in self._expected_since_s for deployment in deployments):
            self.idle_until(perf_counter() + MAX_WAIT_S)
            fresh, seen = list(self.status_changes)[seen:], len(self.status_changes)
            for change in fresh:
                if change.kind != "failed" or change.deployment not in wanted:
                    continue
                if change.deployment.external and change.reason != self._join_timeout_reason():
                    # Nothing has been asked of it yet, so it may try again, in the time that is left.
                    self.status_changes.remove(change)
                    seen -= 1
                    if not self.is_ready(change.deployment):
                        self._expected_since_s[change.deployment] = began_s
                elif stop_at_failure:
                    return

    def expect(self, deployment: Deployment) -> None:
        if deployment in self._registrations:
            self._registrations[deployment].due = True
        if not self.is_ready(deployment):
            self._expected_since_s.setdefault(deployment, perf_counter())

    def is_ready(self, deployment: Deployment) -> bool:
        return deployment in self._registrations and self._registrations[deployment].ready

    def assign(self, deployment: Deployment, applied_p_mw: float | None) -> None:
        registration = self._registrations[deployment]
        self._route(deployment.inverter_index, registration)
        registration.applied_p_mw, registration.due = applied_p_mw, True
        deployment.stats.pid, deployment.stats.name = registration.pid, registration.name

    def _route(self, index: int, registration: AgentRegistration | None) -> None:
        """Who gets an inverter's measurements."""
        if registration:
            self._assigned[index] = registration
        else:
            del self._assigned[index]
        if self._shared:
            self._shared.assign(index, registration)

    def release(self, deployment: Deployment, reason: str) -> None:
        registration = self._registrations.pop(deployment, None)
        if registration is None:
            return
        del self._deployments[registration]
        self._expected_since_s.pop(deployment, None)
        self._arrived.discard(deployment)
        if self._assigned.get(deployment.inverter_index) is registration:
            self._route(deployment.inverter_index, None)
        self.protocol.close_registration(registration, reason, perf_counter())
        if self._shared:
            self._shared.forget(registration)
        self._stop_process(deployment, GRACE_S if registration.peer and not registration.silent else 0.0)

    def kill(self, deployment: Deployment, reason: str) -> None:
        if deployment in self._processes:
            self._launcher.kill(self._processes[deployment])
            self.protocol.free(self._registrations[deployment], reason)
        elif deployment in self._registrations:
            self.protocol.evict(self._registrations[deployment], reason)
        self._forward_changes()

    def set_frozen(self, deployment: Deployment, frozen: bool) -> bool:
        return deployment in self._processes and self._launcher.set_frozen(self._processes[deployment], frozen)

    def ask(self, batch: MeasurementBatch, measurement: Measurement) -> list[int]:
        ask, assigned, now_s = self.protocol.ask, self._assigned, perf_counter()
        sent: list[int] = []
        if shared := self._shared:
            sent = shared.ask(batch, measurement, now_s)
            if len(shared.assigned) == len(assigned):
                return sent
            assigned = {index: one for index, one in assigned.items() if index not in shared.assigned}
        # A link's delay is lookahead: lockstep can send all the steps that it covers in one message.
        hold = batch.ahead and self._policy.lockstep
        for position, index in enumerate(batch.indices):
            if index in assigned and ask(assigned[index], batch, position, measurement, now_s, hold):
                sent.append(index)
        return sent

    def collect(self, batches: Sequence[MeasurementBatch], deadline_s: float | None) -> None:
        now_s = perf_counter()
        if deadline_s is not None:
            self.protocol.flush(now_s)
        receive, handle, shared = self._transport.receive, self.protocol.receive, self._shared
        for batch in batches:
            if batch.missing:
                self.protocol.flush(now_s)
            while batch.missing:
                wait_s = MAX_WAIT_S if deadline_s is None else min(deadline_s - now_s, MAX_WAIT_S)
                if shared and shared.collect(batch, now_s, now_s + wait_s) and (wait_s > 0 or not batch.missing):
                    received = None
                elif wait_s <= 0:
                    self._read_queued(len(self._assigned))
                    break
                else:
                    received = receive(wait_s)
                now_s = perf_counter()
                if received is not None:
                    handle(received[0], received[1], received[2], now_s)
                if now_s - self._checked_s >= _CHECK_EVERY_S:
                    self._check_agents(now_s)
            if shared:
                shared.give_up(batch)
        for batch in batches:
            batch.closed = True
        if now_s - self._checked_s >= _CHECK_EVERY_S:
            self._check_agents(now_s)
        if self.protocol.changes:
            self._forward_changes()

    def idle_until(self, time_s: float) -> None:
        received = self._transport.receive(time_s - perf_counter())
        now_s = perf_counter()
        if received is not None:
            self.protocol.receive(*received, now_s)
        if now_s - self._checked_s >= _CHECK_EVERY_S:
            self._check_agents(now_s)
        if self.protocol.changes:
            self._forward_changes()

    def close(self, reason: str) -> None:
        for deployment in list(self._registrations):
            self.release(deployment, reason)
        if self._shared:
            self._shared.close()

    def _read_queued(self, expected: int) -> None:
        """Bounded, so that a flood cannot keep us here."""
        for _ in range(2 * expected + 8):
            if (received := self._transport.receive(0.0)) is None:
                return
            self.protocol.receive(*received, perf_counter())

    def _on_closed(self, address: bytes) -> None:
        self.protocol.mark_gone(address)
        self._closed_at_s.setdefault(address, perf_counter())

    def _check_agents(self, now_s: float) -> None:
        """Find the agents that have exited, stopped answering, or not joined in time."""
        self._check_stop()
        if now_s - self._checked_s > _OWN_STALL_S:  # the server stalled, which must not count against the agents
            self._listening_since_s = now_s
        self._checked_s = now_s
        self._transport.check_connections()
        self._read_queued(len(self._assigned))
        if self._shared:
            self._shared.read_all()
        self._handle_exits(now_s)
        self._slow = self.protocol.overdue(now_s - _SLOW_ANSWER_S) if self._policy.lockstep else []
        timeout_s = self._policy.timeout_s
        if timeout_s and now_s - self._listening_since_s > timeout_s:
            for registration in self.protocol.overdue(now_s - timeout_s):
                refusal = registration.last_refusal and f"; its last message was refused: {registration.last_refusal}"
                act = self.protocol.evict if self._policy.lockstep else self.protocol.mark_silent
                act(registration, f"no answer for {timeout_s:g} s (agents.timeout_s){refusal}")
        self._forward_changes()
        join_timeout_s = self._policy.join_timeout_s
        for deployment, since_s in list(self._expected_since_s.items()) if join_timeout_s else ():
            if now_s - max(since_s, self._last_arrival_s, self._listening_since_s) > join_timeout_s:
                self.protocol.evict(self._registrations[deployment], self._join_timeout_reason())
        self._forward_changes()

    def _join_timeout_reason(self) -> str:
        return f"it did not join within {self._policy.join_timeout_s:g} s (agents.join_timeout_s)"

    def _handle_exits(self, now_s: float) -> None:
        while self._launcher.exits:
            self._exited.append((now_s, *self._launcher.exits.popleft()))
        while self._exited and now_s - self._exited[0][0] >= _LAST_MESSAGES_S:
            _, process, reason = self._exited.pop(0)
            for deployment in [deployment for deployment, other in self._processes.items() if other is process]:
                if self._registrations[deployment].token:  # else it has already been reported
                    self.protocol.free(self._registrations[deployment], reason)
        # Longer than for an exit, whose status says more.
        for address in [it for it, at_s in self._closed_at_s.items() if now_s - at_s >= 4 * _LAST_MESSAGES_S]:
            del self._closed_at_s[address]
            self.protocol.drop_peer(address)

    def _forward_changes(self) -> None:
        while self.protocol.changes:
            change = self.protocol.changes.popleft()
            deployment = self._deployments.get(change.registration)
            if deployment is None:
                continue
            if change.kind == "joined" or change.kind == "recovered":
                self._report(AgentStatusChange(change.kind, deployment))
            else:
                self._report(AgentStatusChange("failed", deployment, change.reason, change.traceback))
            if change.kind == "lost":
                self._stop_process(deployment, GRACE_S)
                if self._assigned.get(deployment.inverter_index) is change.registration:
                    self._route(deployment.inverter_index, None)
            was_expected = self._expected_since_s.pop(deployment, None) is not None
            # Only a first arrival gives the others more time, or one that comes and goes would do so for ever.
            if was_expected and change.kind == "joined" and deployment not in self._arrived:
                self._arrived.add(deployment)
                self._last_arrival_s = perf_counter()

    def _report(self, change: AgentStatusChange) -> None:
        deployment = change.deployment
        if len(self.status_changes) >= MAX_UNREAD_CHANGES and deployment.external:
            # Whoever reads "joined" asks whether the agent is ready now, so it stands for all that came after.
            latest = list(islice((it.kind for it in reversed(self.status_changes) if it.deployment is deployment), 2))
            if change.kind == "joined" and latest[:1] == ["joined"]:
                return
            if latest == ["joined", "failed"] and deployment not in self._expected_since_s:
                return  # but not while it is expected: wait_ready needs each failure
        self.status_changes.append(change)

    def _stop_process(self, deployment: Deployment, grace_s: float) -> None:
        process = self._processes.pop(deployment, None)
        if process is not None and process not in self._processes.values():
            self._launcher.stop(process, grace_s)
