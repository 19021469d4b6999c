"""The server's side of ``watch``: a read-only stream of the grid's state, which never waits for its readers."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

from idroop_rt.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.grid.classical import Collapse
from idroop_rt.plan import Plan
from idroop_rt.protocol import messages
from idroop_rt.protocol.messages import WATCH_LEASE_S, Message, ProtocolError
from idroop_rt.protocol.seats import Rights
from idroop_rt.protocol.server import ServerProtocol
from idroop_rt.runtime.engine import Engine
from idroop_rt.runtime.plant import Plant
from idroop_rt.runtime.rate_limit import RateLimit

MOST_OBSERVERS = 8
MOST_WATCHES_PER_S = 20


@dataclass(eq=False)
class _Observer:
    address: bytes
    rights: Rights
    buses: list[Bus]
    every_steps: int
    angles: bool
    heard_s: float


class Observers:
    def __init__(self, protocol: ServerProtocol, plan: Plan, plant: Plant, engine: Engine) -> None:
        self._protocol, self._plan, self._plant, self._engine = protocol, plan, plant, engine
        self._observers: dict[bytes, _Observer] = {}
        self._limit = RateLimit(MOST_WATCHES_PER_S, "requests to watch")
        protocol.handlers["watch"] = self._watch
        protocol.handlers["renew"] = self._renew

    def announce(self, event: dict[str, Any]) -> None:
        for observer in self._observers.values():
            if observer.rights.operator:
                self._protocol.tell(observer.address, {"type": "event", "event": event})

    def close(self, reason: str) -> None:
        for address in self._observers:
            self._protocol.tell(address, {"type": "bye", "reason": reason})

    def _renew(self, address: bytes, message: Message, rights: Rights) -> None:
        if address not in self._observers or self._observers[address].rights is not rights:
            raise ProtocolError("not_watching", "this connection is not watching; send watch again")
        self._observers[address].heard_s = monotonic()

    def _watch(self, address: bytes, message: Message, rights: Rights) -> Message:
        self._limit.count()
        plan, network, now_s = self._plan, self._plan.network, monotonic()
        self._observers = {key: one for key, one in self._observers.items() if now_s - one.heard_s < WATCH_LEASE_S}
        if address not in self._observers and len(self._observers) >= MOST_OBSERVERS:
            raise ProtocolError("too_many", f"the server takes {MOST_OBSERVERS} observers")
        buses, every_s = self._buses(message.get("buses", "generators")), messages.read_number(message, "every_s")
        if not rights.operator and rights.buses is not None and not rights.buses.issuperset(buses):
            raise ProtocolError("forbidden", "an agent's key may watch only its own buses")
        if not 0 <= every_s <= 1e6:
            raise ProtocolError("bad_command", "'every_s' must be from 0 to 1,000,000")
        every_steps = max(1, plan.steps_in(every_s))
        observer = _Observer(address, rights, buses, every_steps, message.get("angles") is True, now_s)
        self._observers[address] = observer
        self._schedule(observer, self._engine.steps)
        reply = {
            "type": "watching",
            "scenario": plan.scenario.name,
            "clock": plan.scenario.run.clock,
            "speed": plan.scenario.run.speed,
            "step_s": plan.scenario.run.step_s,
            "duration_s": plan.time_s(plan.step_count),
            "f_nominal_hz": network.f_nominal_hz,
            "every_s": plan.time_s(every_steps),
            "buses": buses,
        }
        return reply | ({"network": self._layout()} if message.get("network") is True and rights.operator else {})

    def _buses(self, selection: object) -> list[Bus]:
        network = self._plan.network
        if selection in ("generators", "all"):
            return network.machine_buses if selection == "generators" else network.buses
        if type(selection) is not list or not selection:
            raise ProtocolError("malformed", '\'buses\' must be "generators", "all" or an array of buses')
        buses = list(dict.fromkeys(map(messages.read_bus, selection)))
        try:
            for bus in buses:
                network.node(bus)
        except InputError as error:
            raise ProtocolError("unknown_bus", str(error)) from None
        return buses

    def _layout(self) -> dict[str, Any]:
        network = self._plan.network
        return {
            "buses": network.buses,
            "bus_node": network.bus_node.tolist(),
            "bus_xy": network.bus_xy.tolist(),
            "branch_from": network.branch_from.tolist(),
            "branch_to": network.branch_to.tolist(),
            "machine_buses": network.machine_buses,
        }

    def _schedule(self, observer: _Observer, after_step: int) -> None:
        step = (after_step // observer.every_steps + 1) * observer.every_steps if after_step else 0
        self._engine.timers.add(step, partial(self._publish, observer))

    def _publish(self, observer: _Observer) -> None:
        if self._observers.get(observer.address) is not observer:
            return
        if monotonic() - observer.heard_s > WATCH_LEASE_S:
            del self._observers[observer.address]
            return
        step, plant = self._engine.steps, self._plant
        state = {
            "type": "state",
            "step": step,
            "t_s": self._plan.time_s(step),
            "f_hz": plant.grid.bus_frequencies_hz(observer.buses).tolist(),
            "p_mw": [plant.applied_mw[plant.slots[bus]] if bus in plant.slots else None for bus in observer.buses],
        }
        if observer.angles:
            with suppress(Collapse):  # the step itself is about to report it
                state["angle_rad"] = plant.grid.bus_angles_rad(observer.buses).tolist()
        self._protocol.tell(observer.address, state)
        self._engine.timers.add(step + observer.every_steps, partial(self._publish, observer))
