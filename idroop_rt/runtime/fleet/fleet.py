"""The inverters' controllers over a run: who serves each bus, and what happens when one fails."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import cast

from idroop_rt.common.buses import Bus
from idroop_rt.common.histogram import Histogram
from idroop_rt.common.quantities import Measurement
from idroop_rt.errors import RunError
from idroop_rt.plan.plan import Plan
from idroop_rt.protocol.message_types import AgentStatus
from idroop_rt.runtime.agents.deployment import Deployment, State
from idroop_rt.runtime.agents.interface import Agents, AgentStatusChange
from idroop_rt.runtime.agents.policy import Policy
from idroop_rt.runtime.engine import Log, SourceMetrics
from idroop_rt.runtime.fleet.faults import Faults
from idroop_rt.runtime.fleet.links import Links
from idroop_rt.runtime.plant import Plant
from idroop_rt.runtime.timers import Timers
from idroop_rt.scenario.events import AgentEvent, ControlLaw, CutLink, Deploy, FreezeAgent, KillAgent, Withdraw

LAUNCH_LEAD_S = 3.0
"""A scheduled agent is started this long before its event, so that it is ready in time."""
MAX_BACKOFF_DOUBLINGS = 5
HEALTHY_AFTER_S = 10.0


class Fleet:
    """The source of setpoints in a live run. With ``all_external`` it launches none of the scenario's agents."""

    def __init__(
        self, plan: Plan, plant: Plant, agents: Agents, policy: Policy, log: Log, *, all_external: bool = False
    ) -> None:
        self._plan, self._plant, self._agents, self._policy, self._log = plan, plant, agents, policy, log
        self._all_external = all_external
        self._links = Links(plan.scenario.run.seed, plan.steps_in(plan.scenario.agents.hold_s))
        self.command, self.answered_step = self._links.command, self._links.answered_step
        self.missed_steps = 0
        self._step = 0
        self._changes = agents.status_changes
        self._timers = Timers()
        self._current: dict[int, Deployment] = {}  # by inverter index
        self._standby: dict[int, Deployment] = {}  # by the id of the event that will activate it
        self._faults = Faults(agents, self._links, self._current, policy.lockstep)
        self._failures_in_a_row: Counter[int] = Counter()
        self._last_controller: dict[int, str] = {}
        self.adopt_new_inverters()

    def adopt_new_inverters(self) -> None:
        for inverter in self._plant.inverters[len(self.answered_step) :]:
            self._links.add(inverter)

    def reseed(self, seed: int) -> None:
        self._links.reseed(seed)

    def start(self) -> None:
        """Wait for every agent that is due at t = 0."""
        first = [
            self._new_deployment(inverter.bus, inverter.law, self._all_external)
            for inverter in self._plant.inverters
            if inverter.law
        ]
        self._agents.prepare(first)
        awaited = first + self._prepare_scheduled()
        abort = self._policy.on_failure == "abort"
        # During the wait, the status shows the deployments that are waited for.
        self._current |= {one.inverter_index: one for one in [one for one in awaited if one.external] + first}
        try:
            self._agents.wait_ready(awaited, stop_at_failure=abort)
        finally:
            self._current.clear()
        self._read_changes()
        for deployment in awaited:
            if abort and deployment.failure is not None:
                self._handle_failure(deployment)
        for deployment in first:
            self._activate(deployment)

    def _prepare_scheduled(self) -> list[Deployment]:
        """Return the deployments that come so soon that the start must wait for them."""
        soon = []
        lead_steps = self._plan.steps_in(LAUNCH_LEAD_S * self._plan.scenario.run.speed)
        for step, event in self._plan.timeline:
            if not isinstance(event, Deploy):
                continue
            deployment = self._standby[id(event)] = self._new_deployment(event.bus, event, self._all_external)
            if deployment.external or step <= lead_steps:
                self._agents.prepare([deployment])
                if step == 0 or not deployment.external:
                    soon.append(deployment)
            else:
                self._timers.add(step - lead_steps, partial(self._agents.prepare, [deployment]))
        return soon

    def _new_deployment(self, bus: Bus, law: ControlLaw, external: bool = False) -> Deployment:
        index = self._plant.inverter_index[bus]
        site = self._plant.inverters[index].site
        return Deployment(index, site, law, self._links.stats[index], external or law.external)

    def prepare_deployment(self, event: Deploy, on_ready: Callable[[str | None], None]) -> None:
        """Start an agent for an event from ``ctl``. ``on_ready`` gets None, or the reason why it failed."""
        deployment = self._standby[id(event)] = self._new_deployment(event.bus, event)
        deployment.on_ready = on_ready
        self._agents.prepare([deployment])
        self._agents.expect(deployment)

    def apply(self, step: int, event: AgentEvent) -> None:
        self._step = step
        if self._policy.lockstep:  # so that what was in flight does not depend on the machine's speed
            self._agents.collect(self._links.in_flight(), None)
        self._read_changes()
        index = self._plant.inverter_index[event.bus]
        deployment = self._current.get(index)
        if isinstance(event, Deploy):
            self._hand_over(self._standby.pop(id(event)))
        elif deployment is None:
            return
        elif isinstance(event, Withdraw):
            self._retire(self._current.pop(index), "the inverter was withdrawn")
            self._links.switch_off(index, step)
        elif isinstance(event, KillAgent):
            self._agents.kill(deployment, "it was killed by a kill_agent event")
        elif isinstance(event, FreezeAgent | CutLink):
            frozen = isinstance(event, FreezeAgent)
            change = partial(self._faults.freeze, deployment) if frozen else partial(self._faults.cut, index)
            change(+1)
            self._timers.add(step + self._plan.steps_in(event.duration_s), partial(change, -1))

    def exchange(self, step: int, measurement: Measurement, deadline_s: float | None) -> None:
        """Send this step's measurements, and put the answers that are due into force."""
        self._step = step
        if self._changes:
            self._read_changes()
        if step >= self._timers.next_step:
            self._timers.run_due(step)
        links, agents = self._links, self._agents
        if direct := links.open_direct_batch(step):
            sent = agents.ask(direct, measurement)
            if sent is direct.indices:
                links.deliver_direct(direct, True)
                return
            agents.collect((direct,), deadline_s)
            missed = links.deliver_direct(direct, False)
        else:
            sent = []
            for batch in links.open_batches(step):
                sent += agents.ask(batch, measurement)
            agents.collect(links.take_awaited(step), deadline_s)
            missed = links.deliver(step)
        if len(sent) < len(measurement.t_s):
            measurement.keep_only(sent)
        if missed:
            self._count_misses(missed)

    def _count_misses(self, indices: list[int]) -> None:
        self.missed_steps += 1
        self._read_changes(failures_only=True)
        for index in indices:
            self._links.stats[index].missed += 1
        for index in indices:
            # A failure is handled at its first miss, because that step does not depend on the machine's speed.
            if (deployment := self._current.get(index)) and deployment.failure_pending:
                self._handle_failure(deployment)

    def _read_changes(self, *, failures_only: bool = False) -> None:
        """Within a step only failures are read: an agent starts at the beginning of one."""
        for _ in range(len(self._changes)):
            change = self._changes.popleft()
            if change.deployment.state is State.RETIRED:
                continue
            if change.kind == "failed":
                self._note_failure(change)
            elif failures_only:
                self._changes.append(change)
            elif self._agents.is_ready(change.deployment):
                self._note_ready(change)

    def _note_ready(self, change: AgentStatusChange) -> None:
        deployment = change.deployment
        if self._policy.on_failure == "abort" and deployment.failure_pending and deployment.state is State.SERVING:
            self._handle_failure(deployment)  # a quick return does not undo the failure
        if deployment.failure is not None and change.kind == "recovered":
            self._log("agent_recovered", bus=deployment.site.bus)
        deployment.failure, deployment.failure_pending = None, False
        if on_ready := deployment.on_ready:
            deployment.on_ready = None
            on_ready(None)
        elif change.kind == "joined" and deployment.active:
            self._start_serving(deployment)

    def _note_failure(self, change: AgentStatusChange) -> None:
        deployment = change.deployment
        if deployment.failure is not None:
            return
        deployment.stats.failures += 1
        traceback = {"traceback": change.traceback} if change.traceback else {}
        self._log("agent_failed", bus=deployment.site.bus, reason=change.reason, **traceback)
        deployment.failure, deployment.failure_pending = change.reason, True
        if deployment.on_ready:
            deployment.on_ready(f"{change.reason}\n{change.traceback[-400:]}".strip())
            del self._standby[id(deployment.law)]
            self._retire(deployment, "the deployment was abandoned")

    def _handle_failure(self, deployment: Deployment) -> None:
        index, deployment.failure_pending = deployment.inverter_index, False
        if self._policy.on_failure == "abort":
            raise RunError(f"the agent at bus {deployment.site.bus} failed: {deployment.failure}")
        if self._policy.on_failure == "restart" and not deployment.external:
            served_s = self._plan.time_s(self._step - deployment.started_step)
            if deployment.state is State.SERVING and served_s >= HEALTHY_AFTER_S:
                self._failures_in_a_row[index] = 0
            doublings = min(self._failures_in_a_row[index], MAX_BACKOFF_DOUBLINGS)
            self._failures_in_a_row[index] += 1
            self._agents.release(deployment, "the agent is being restarted")
            backoff_steps = self._plan.steps_in(self._plan.scenario.agents.restart_backoff_s) * 2**doublings
            self._timers.add(self._step + backoff_steps, partial(self._restart, deployment))

    def _restart(self, failed: Deployment) -> None:
        if failed.active:
            failed.stats.restarts += 1
            self._log("agent_restarted", bus=failed.site.bus)
            deployment = self._new_deployment(failed.site.bus, failed.law)
            self._agents.prepare([deployment])
            self._hand_over(deployment)

    def _hand_over(self, deployment: Deployment) -> None:
        if self._policy.lockstep and (deployment.external or deployment.failure is None):
            self._agents.wait_ready([deployment], stop_at_failure=True)
        self._read_changes()
        if previous := self._current.get(deployment.inverter_index):
            self._retire(previous, "another controller took over")
        self._activate(deployment)

    def _activate(self, deployment: Deployment) -> None:
        index, deployment.state = deployment.inverter_index, State.JOINING
        self._current[index] = deployment
        self._last_controller[index] = deployment.law.controller or "external"
        self._links.switch_on(index)
        if self._agents.is_ready(deployment):
            self._start_serving(deployment)
        elif deployment.failure is None:
            self._agents.expect(deployment)

    def _start_serving(self, deployment: Deployment) -> None:
        index, stats = deployment.inverter_index, deployment.stats
        # With no answer in force the power is zero, even if it was withdrawn only at this step.
        applied_mw = self._plant.applied_mw[index] if self.answered_step[index] >= 0 else 0.0
        takeover = {"applied_p_mw": applied_mw} if self._step else {}
        self._agents.assign(deployment, takeover.get("applied_p_mw"))
        deployment.state, deployment.started_step = State.SERVING, self._step
        if deployment.external:  # the name in its hello replaces the one in the scenario
            self._last_controller[index] = stats.name or "external"
        controller = self._last_controller[index]
        self._log("agent_started", bus=deployment.site.bus, controller=controller, pid=stats.pid, **takeover)

    def _retire(self, deployment: Deployment, reason: str) -> None:
        self._faults.forget(deployment)
        self._agents.release(deployment, reason)
        deployment.state = State.RETIRED

    def describe(self, index: int) -> AgentStatus:
        """A bus's entry in the summary and in the status."""
        deployment, stats = self._current.get(index), self._links.stats[index]
        controller = self._last_controller.get(index)
        if deployment is None:
            health = "idle"
        elif deployment.state is State.STANDBY:  # the run has not started
            health = "running" if self._agents.is_ready(deployment) else "joining"
            controller = deployment.law.controller or "external"
        elif deployment.failure is not None:
            health = "failed"
        else:
            health = "joining" if deployment.state is State.JOINING else self._faults.describe(deployment) or "running"
        return {
            "bus": self._plant.inverters[index].bus,
            "controller": controller,
            "health": health,
            "pid": stats.pid,
            "missed": stats.missed,
            "late": stats.late,
            "lost": stats.lost,
            "failures": stats.failures,
            "restarts": stats.restarts,
        }

    def latest_round_trips(self, index: int) -> dict[str, float | None]:
        """Percentiles take too long to compute within a step."""
        times = self._links.stats[index].round_trips
        return {"round_trip_last_ms": times.last_s * 1e3 or None, "round_trip_max_ms": times.longest_s * 1e3 or None}

    def metrics(self) -> SourceMetrics:
        """The fleet's part of the summary."""
        self._read_changes(failures_only=True)
        stats = self._links.stats
        metrics = {
            "missed_steps": self.missed_steps,
            "lost_answers": sum(one.lost for one in stats),
            "agent_failures": sum(one.failures for one in stats),
            **Histogram.merged(one.round_trips for one in stats).metrics("round_trip"),
            "agents": [self.describe(index) | one.round_trips.metrics("round_trip") for index, one in enumerate(stats)],
        }
        return cast(SourceMetrics, metrics)
