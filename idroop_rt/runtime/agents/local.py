"""Controllers called inside the server's own process."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from idroop_rt.common.quantities import Measurement
from idroop_rt.common.text import plain
from idroop_rt.controller import Controller
from idroop_rt.plugins.host import ControllerHost, describe_failure
from idroop_rt.plugins.own_process import hosted_controller
from idroop_rt.protocol.registrations import MeasurementBatch
from idroop_rt.runtime.agents.deployment import Deployment
from idroop_rt.runtime.agents.interface import AgentStatusChange
from idroop_rt.runtime.event_printer import LOGGER
from idroop_rt.scenario.events import ControlLaw

_MAX_SLEEP_S = 0.05


def create_hosted(law: ControlLaw) -> Controller:
    return hosted_controller(law.controller or "", law.params)


class LocalAgents:
    """Implements ``Agents``. A controller that hangs here hangs the run: only a process can be timed out."""

    def __init__(
        self, inverter_count: int, check_stop: Callable[[], None], create: Callable[[ControlLaw], Controller]
    ) -> None:
        self.status_changes: deque[AgentStatusChange] = deque()
        self._check_stop, self._create = check_stop, create
        self._hosts: dict[Deployment, ControllerHost] = {}
        self._assigned: dict[int, Deployment] = {}
        self._assigned_hosts: list[ControllerHost | None] = [None] * inverter_count

    def prepare(self, deployments: Sequence[Deployment]) -> None:
        for deployment in deployments:
            host = ControllerHost(partial(self._create, deployment.law))
            self._hosts[deployment] = host
            if host.start(deployment.site):
                self.status_changes.append(AgentStatusChange("joined", deployment))
            self._report_failure(deployment)

    def wait_ready(self, deployments: Sequence[Deployment], stop_at_failure: bool) -> None:
        """They are ready as soon as they are prepared."""

    def expect(self, deployment: Deployment) -> None:
        """None is ever late."""

    def is_ready(self, deployment: Deployment) -> bool:
        return deployment in self._hosts

    def assign(self, deployment: Deployment, applied_p_mw: float | None) -> None:
        index, host = deployment.inverter_index, self._hosts[deployment]
        host.take_over(applied_p_mw)
        self._assigned[index], self._assigned_hosts[index] = deployment, host

    def release(self, deployment: Deployment, reason: str) -> None:
        if self._assigned.get(index := deployment.inverter_index) is deployment:
            del self._assigned[index]
            self._assigned_hosts[index] = None
        if (host := self._hosts.pop(deployment, None)) and (error := host.stop()) is not None:
            LOGGER.warning("bus %s: %s", plain(deployment.site.bus), plain(describe_failure(error)[1], keep_lines=True))

    def kill(self, deployment: Deployment, reason: str) -> None:
        self.release(deployment, reason)
        self.status_changes.append(AgentStatusChange("failed", deployment, reason))

    def set_frozen(self, deployment: Deployment, frozen: bool) -> bool:
        return False

    def ask(self, batch: MeasurementBatch, measurement: Measurement) -> list[int]:
        unanswered = ControllerHost.update_all(self._assigned_hosts, batch.indices, measurement, batch)
        if not unanswered:
            return batch.indices
        sent = [index for index in batch.indices if index in self._assigned]
        for index in unanswered:
            if index in self._assigned:
                self._report_failure(self._assigned[index])
        return sent

    def _report_failure(self, deployment: Deployment) -> None:
        if (error := self._hosts[deployment].error) is not None:
            self.status_changes.append(AgentStatusChange("failed", deployment, *describe_failure(error)))
            self.release(deployment, "")

    def collect(self, batches: Sequence[MeasurementBatch], deadline_s: float | None) -> None:
        """Every answer came during ``ask``."""

    def idle_until(self, time_s: float) -> None:
        self._check_stop()
        time.sleep(min(max(time_s - time.perf_counter(), 0.0), _MAX_SLEEP_S))

    def close(self) -> None:
        for deployment in list(self._hosts):
            self.release(deployment, "")
