"""The server's side of ``ctl``: status, stop, and events that are not in the scenario."""

import os
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, error_context
from idroop_rt.plan.build import prepare_outages
from idroop_rt.plan.plan import MAX_INVERTERS, Plan, check_place, outages_after
from idroop_rt.plugins.loading import controller_class, create_controller, installed_code_params
from idroop_rt.protocol.message_types import FromServer, OutageStatus, ResultMessage, StatusMessage
from idroop_rt.protocol.messages import ProtocolError, Unchecked, brief
from idroop_rt.protocol.rate_limit import RateLimit
from idroop_rt.protocol.registrations import Rights
from idroop_rt.protocol.server import ServerProtocol
from idroop_rt.runtime.engine import Engine
from idroop_rt.runtime.fleet.fleet import Fleet
from idroop_rt.runtime.plant import Plant
from idroop_rt.scenario.events import AgentEvent, AnyEvent, Deploy, Switching
from idroop_rt.scenario.paths import anchor_params
from idroop_rt.scenario.schema import control_laws, folder_of
from idroop_rt.scenario.validation import validate_event

MAX_COMMANDS_PER_S = 50
MAX_WAITING_EVENTS = 100


class CtlHandler:
    """An event acts at the start of a step, as a scheduled one does, and is then confirmed to its sender."""

    def __init__(
        self,
        protocol: ServerProtocol,
        plan: Plan,
        plant: Plant,
        fleet: Fleet,
        engine: Engine,
        *,
        stop: Callable[[str], None],
        waiting_for: Callable[[], list[Bus]],
        allow_code: bool,
    ) -> None:
        self._protocol, self._plan, self._plant, self._fleet, self._engine = protocol, plan, plant, fleet, engine
        self._stop, self._waiting_for, self._allow_code = stop, waiting_for, allow_code
        self._waiting = 0
        self._limit = RateLimit(MAX_COMMANDS_PER_S)
        protocol.handlers["control"] = self._handle

    def _handle(self, address: bytes, message: Unchecked, rights: Rights) -> FromServer:
        if not rights.operator:
            raise ProtocolError("forbidden", "this key may not use ctl; pass an operator's key, such as operator.key")
        if not self._limit.allow(monotonic()):
            raise ProtocolError("too_fast", f"the server takes {MAX_COMMANDS_PER_S} commands in a second")
        command = message.get("command")
        if command == "status":
            return self.status()
        if command == "stop":
            self._stop("stopped by ctl")
            return self._confirmation()
        if command != "event":
            raise ProtocolError("bad_command", f"the commands are status, event and stop, not {brief(command)}")
        if self._waiting >= MAX_WAITING_EVENTS:
            raise ProtocolError("too_fast", f"{MAX_WAITING_EVENTS} events are already waiting to act")
        try:
            event = self._checked(message.get("event"))
        except InputError as error:
            raise ProtocolError("bad_event", str(error)) from None
        self._waiting += 1
        self._engine.timers.add(self._engine.steps, partial(self._start, address, event))
        return {"type": "accepted", "notes": self._rounding_notes(event)}

    def _rounding_notes(self, event: AnyEvent) -> list[str]:
        note = self._plan.rounding_note(getattr(event, "duration_s", 0.0), "duration_s")
        return [note] if note else []

    def status(self) -> StatusMessage:
        plan, plant, engine = self._plan, self._plant, self._engine
        inverter_hz = plant.grid.bus_frequencies_hz(list(plant.inverter_index)).tolist()
        return {
            "type": "result",
            "scenario": plan.scenario.name,
            "clock": plan.scenario.run.clock,
            "t_s": plan.time_s(engine.steps),
            "duration_s": plan.time_s(plan.step_count),
            "mean_hz": sum(engine.machine_hz) / len(engine.machine_hz),
            "missed_steps": self._fleet.missed_steps,
            "waiting_for": self._waiting_for(),
            "outages": self._outages(),
            "agents": [
                self._fleet.describe(index)
                | self._fleet.latest_round_trips(index)
                | {"f_hz": f_hz, "p_mw": plant.applied_mw[index]}
                for index, f_hz in enumerate(inverter_hz)
            ],
        }

    def _outages(self) -> OutageStatus:
        outages, network = self._plant.disturbances.outages, self._plan.network
        tripped, nodes = [network.machine_buses[index] for index in sorted(outages.machines)], dict(outages.units)
        partly = [bus for bus in network.machine_buses if bus not in tripped and network.node(bus) in nodes]
        return {
            "open_branches": sorted(outages.branches),
            "tripped_machines": tripped,
            "partly_tripped_machines": partly,
        }

    def _checked(self, data: object) -> AnyEvent:
        if not isinstance(data, dict) or "at_s" in data:
            raise InputError("'event' must be a map with the keys of an [[event]], without at_s: it acts at once")
        event = validate_event(data | {"at_s": 0.0})
        check_place(self._plan, event)
        if isinstance(event, Switching):
            return event
        index = self._plant.inverter_index.get(event.bus)
        if isinstance(event, Deploy):
            if index is None and len(self._plant.inverter_index) >= MAX_INVERTERS:
                raise InputError(f"the run is at its limit of {MAX_INVERTERS:,} inverters")
            if event.controller and not event.external:
                params = anchor_params(event.controller, event.params, folder_of(self._plan.scenario))
                self._check_controller(event.controller, params)
                # Users' code is left to the agent: importing it here could stall the clock, or hang it.
                if ":" not in event.controller and not installed_code_params(event.controller):
                    create_controller(event.controller, params)
                return event.model_copy(update={"params": params})
        elif isinstance(event, AgentEvent) and (index is None or self._fleet.describe(index)["health"] == "idle"):
            raise InputError(f"bus {event.bus} has no controller")
        return event

    def _check_controller(self, name: str, params: dict[str, Any]) -> None:
        if self._allow_code:
            return
        scenario = self._plan.scenario
        laws = [law for _, _, law in control_laws(scenario)]
        named = [law.params for law in laws if law.controller == name and not law.external]
        if ":" in name and not named:
            raise _not_allowed(f"import '{name}'")
        # The class is asked only about text that is new, so that it is seldom imported here.
        for key, value in params.items():
            new = isinstance(value, str) and not any(_same_path(value, known.get(key)) for known in named)
            if new and key in controller_class(name).code_params:
                raise _not_allowed(f"run '{value}'")

    def _start(self, address: bytes, event: AnyEvent) -> None:
        if isinstance(event, Deploy):
            self._engine.add_inverter(event.bus)
            self._fleet.prepare_deployment(event, partial(self._finish, address, event))
        elif isinstance(event, Switching):  # judged after the step's other events, on the grid that they leave
            self._engine.timers.add(self._engine.steps, partial(self._switch, address, event))
        else:
            self._finish(address, event, None)

    def _switch(self, address: bytes, event: Switching) -> None:
        self._waiting -= 1
        plan = self._plan
        try:
            outages = after = outages_after(plan.network, self._plant.disturbances.outages, event)
            for step, later in plan.timeline:
                if step > self._engine.steps and isinstance(later, Switching):
                    with error_context(f"the scenario's {later.kind} at {later.at_s:g} s could then not act"):
                        outages = outages_after(plan.network, outages, later)
            prepare_outages(plan, after)
        except InputError as error:
            self._protocol.tell(address, ProtocolError("bad_event", str(error)).as_message())
        else:
            self._engine.apply(event, "ctl")
            self._protocol.tell(address, self._confirmation())

    def _finish(self, address: bytes, event: AnyEvent, failure: str | None) -> None:
        self._waiting -= 1
        if failure is None:
            self._engine.schedule(self._engine.steps, event, "ctl")
            self._engine.timers.add(self._engine.steps, lambda: self._protocol.tell(address, self._confirmation()))
        else:
            self._protocol.tell(address, ProtocolError("deploy_failed", failure).as_message())

    def _confirmation(self) -> ResultMessage:
        return {"type": "result", "step": self._engine.steps, "t_s": self._plan.time_s(self._engine.steps)}


def _same_path(path: str, other: object) -> bool:
    return isinstance(other, str) and "\0" not in path + other and os.path.realpath(path) == os.path.realpath(other)


def _not_allowed(action: str) -> InputError:
    return InputError(
        f"the server does not {action} at a client's request; start it with --allow-code, "
        "or deploy with --external and start that agent yourself"
    )
