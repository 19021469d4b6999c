"""Buses whose controller is the program that steps the run."""

from collections.abc import Collection, Iterable, Sequence

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Measurement
from idroop_rt.errors import InputError, list_choices
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import Plan
from idroop_rt.protocol.registrations import MeasurementBatch
from idroop_rt.runtime.agents.deployment import Deployment
from idroop_rt.runtime.agents.interface import Agents, AgentStatusChange
from idroop_rt.scenario.events import Deploy
from idroop_rt.scenario.schema import Scenario

PROGRAM = "program"
"""The controller's name in the event log and the summary."""


def with_controlled_buses(scenario: Scenario, buses: Collection[Bus]) -> Scenario:
    """Each keeps its link and its limits, and takes an outside agent in place of its controller."""
    placed = {inverter.bus: inverter.entry for inverter in make_plan(scenario, launching=False).inverters}
    entries = scenario.to_dict()["inverter"]
    for bus in buses:
        if any(isinstance(event, Deploy) and event.bus == bus for event in scenario.event):
            raise InputError(f"controlled: a deploy event would take bus {bus} from your program; remove that event")
        if bus not in placed:
            advice = list_choices(placed) if placed else "add an [[inverter]] with external = true"
            raise InputError(f"controlled: there is no inverter at bus {bus}; {advice}")
        equipment = placed[bus].model_dump(exclude_none=True, exclude={"controller", "params"})
        entries.append(equipment | {"buses": [bus], "external": True})
    return scenario.with_overrides({"inverter": entries})


class ControlledAgents:
    """Implements ``Agents``. It answers for the controlled buses from ``setpoint_mw``, and passes on the rest."""

    def __init__(self, others: Agents, plan: Plan, buses: Iterable[Bus]) -> None:
        self.status_changes = others.status_changes
        self.setpoint_mw = dict.fromkeys(buses, 0.0)
        self._others = others
        self._laws = [law for bus, law in plan.laws() if bus in self.setpoint_mw]
        self._ready: list[Deployment] = []
        self._assigned: dict[int, Bus] = {}  # by inverter index

    def _is_ours(self, deployment: Deployment) -> bool:
        """Not by the bus alone, since ``ctl`` may put another controller there."""
        return any(deployment.law is law for law in self._laws)

    def _theirs(self, deployments: Sequence[Deployment]) -> list[Deployment]:
        return [deployment for deployment in deployments if not self._is_ours(deployment)]

    def prepare(self, deployments: Sequence[Deployment]) -> None:
        for deployment in filter(self._is_ours, deployments):
            deployment.stats.name = PROGRAM
            self._ready.append(deployment)
        self._others.prepare(self._theirs(deployments))

    def wait_ready(self, deployments: Sequence[Deployment], stop_at_failure: bool) -> None:
        self._others.wait_ready(self._theirs(deployments), stop_at_failure)

    def expect(self, deployment: Deployment) -> None:
        if not self._is_ours(deployment):
            self._others.expect(deployment)

    def is_ready(self, deployment: Deployment) -> bool:
        return deployment in self._ready if self._is_ours(deployment) else self._others.is_ready(deployment)

    def assign(self, deployment: Deployment, applied_p_mw: float | None) -> None:
        if self._is_ours(deployment):
            self._assigned[deployment.inverter_index] = deployment.site.bus
        else:
            self._others.assign(deployment, applied_p_mw)

    def release(self, deployment: Deployment, reason: str) -> None:
        if not self._is_ours(deployment):
            self._others.release(deployment, reason)
        elif deployment in self._ready:
            self._ready.remove(deployment)
            self._assigned.pop(deployment.inverter_index, None)

    def kill(self, deployment: Deployment, reason: str) -> None:
        if self._is_ours(deployment):
            self.release(deployment, reason)
            self.status_changes.append(AgentStatusChange("failed", deployment, reason))
        else:
            self._others.kill(deployment, reason)

    def set_frozen(self, deployment: Deployment, frozen: bool) -> bool:
        return not self._is_ours(deployment) and self._others.set_frozen(deployment, frozen)

    def ask(self, batch: MeasurementBatch, measurement: Measurement) -> list[int]:
        sent = list(self._others.ask(batch, measurement))
        for position, index in enumerate(batch.indices):
            if index in self._assigned:
                batch.p_mw[position] = self.setpoint_mw[self._assigned[index]]
                sent.append(index)
        return sent

    def collect(self, batches: Sequence[MeasurementBatch], deadline_s: float | None) -> None:
        self._others.collect(batches, deadline_s)

    def idle_until(self, time_s: float) -> None:
        self._others.idle_until(time_s)
