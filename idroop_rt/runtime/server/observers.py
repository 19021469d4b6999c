"""The server's side of ``watch``: a read-only stream of the grid's state, which never waits for its readers."""

from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, time

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.grid.classical import Collapse
from idroop_rt.plan.plan import Plan
from idroop_rt.protocol import messages
from idroop_rt.protocol.message_types import NetworkLayout, StateMessage, WatchingMessage
from idroop_rt.protocol.messages import WATCH_LEASE_S, ProtocolError, Unchecked
from idroop_rt.protocol.rate_limit import RateLimit
from idroop_rt.protocol.registrations import Rights
from idroop_rt.protocol.server import ServerProtocol
from idroop_rt.results.records import LoggedEvent
from idroop_rt.runtime.engine import Engine
from idroop_rt.runtime.plant import Plant

MAX_OBSERVERS = 8
MAX_WATCHES_PER_S = 20


@dataclass(eq=False)
class _Observer:
    address: bytes
    rights: Rights
    buses: list[Bus]
    every_steps: int
    angles: bool
    voltages: bool
    renewed_s: float
    expired: bool = False
    paused: bool = False
    """Its queue was full, so nothing is prepared for it until it renews."""


class Observers:
    def __init__(self, protocol: ServerProtocol, plan: Plan, plant: Plant, engine: Engine) -> None:
        self._protocol, self._plan, self._plant, self._engine = protocol, plan, plant, engine
        self._observers: dict[bytes, _Observer] = {}
        self._ticking = False
        self._limit = RateLimit(MAX_WATCHES_PER_S)
        self._start_unix_s: float | None = None
        engine.timers.add(0, self._note_start)
        protocol.handlers["watch"] = self._watch
        protocol.handlers["renew"] = self._renew
        protocol.on_gone = self._forget

    def announce(self, event: LoggedEvent) -> None:
        for observer in list(self._observers.values()):  # telling one may show that it has gone
            if observer.rights.operator and not observer.paused:
                observer.paused = not self._protocol.tell(observer.address, {"type": "event", "event": event})

    def close(self, reason: str) -> None:
        for address in list(self._observers):
            self._protocol.tell(address, {"type": "bye", "reason": reason})

    def _note_start(self) -> None:
        self._start_unix_s = time()

    def _forget(self, address: bytes) -> None:
        """A peer may choose its routing id, so the next one to use this must not inherit the stream."""
        self._observers.pop(address, None)

    def _renew(self, address: bytes, message: Unchecked, rights: Rights) -> None:
        observer = self._observers.get(address)
        if observer is None or observer.rights != rights:
            raise ProtocolError("not_watching", "this connection is not watching; send watch again")
        observer.renewed_s, observer.expired, observer.paused = monotonic(), False, False

    def _watch(self, address: bytes, message: Unchecked, rights: Rights) -> WatchingMessage:
        if not self._limit.allow(monotonic()):
            raise ProtocolError("too_fast", f"the server takes {MAX_WATCHES_PER_S} requests to watch in a second")
        plan, network, now_s = self._plan, self._plan.network, monotonic()
        buses, every_s = (
            self._buses(message.get("buses", "generators"), rights),
            messages.read_number(message, "every_s"),
        )
        if not 0 <= every_s <= 1e6:
            raise ProtocolError("bad_command", "'every_s' must be from 0 to 1,000,000")
        every_steps = max(1, plan.steps_in(every_s))
        self._make_room(address, now_s)
        angles = message.get("angles") is True
        voltages = message.get("voltages") is True and self._plant.detailed is not None
        self._observers[address] = _Observer(address, rights, buses, every_steps, angles, voltages, now_s)
        if not self._ticking:
            self._ticking = True
            self._engine.timers.add(self._engine.steps, self._tick)
        reply: WatchingMessage = {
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
        if voltages:
            reply["voltages"] = True
        if message.get("network") is True and rights.operator:
            reply["network"] = self._layout()
        return reply

    def _make_room(self, address: bytes, now_s: float) -> None:
        if address in self._observers or len(self._observers) < MAX_OBSERVERS:
            return
        for observer in self._observers.values():
            if observer.paused or now_s - observer.renewed_s > WATCH_LEASE_S:
                del self._observers[observer.address]
                return
        raise ProtocolError("too_many", f"the server takes {MAX_OBSERVERS} observers")

    def _buses(self, selection: object, rights: Rights) -> list[Bus]:
        network = self._plan.network
        if selection in ("generators", "all"):
            buses = network.machine_buses if selection == "generators" else network.buses
        elif type(selection) is list and selection:
            buses = list(dict.fromkeys(map(messages.read_bus, selection)))
        else:
            raise ProtocolError("malformed", '\'buses\' must be "generators", "all" or an array of buses')
        if not rights.operator and rights.buses is not None and not rights.buses.issuperset(buses):
            raise ProtocolError("forbidden", "an agent's key may watch only its own buses")
        try:
            for bus in buses:
                network.node(bus)
        except InputError as error:
            raise ProtocolError("unknown_bus", str(error)) from None
        return buses

    def _layout(self) -> NetworkLayout:
        network = self._plan.network
        return {
            "buses": network.buses,
            "bus_node": network.bus_node.tolist(),
            "bus_xy": network.bus_xy.tolist(),
            "branch_from": network.branch_from.tolist(),
            "branch_to": network.branch_to.tolist(),
            "machine_buses": network.machine_buses,
        }

    def _tick(self) -> None:
        """Go to the back of this step's timers, so that the state follows the step's events, as the trace does."""
        self._engine.timers.add(self._engine.steps, self._publish)

    def _publish(self) -> None:
        step, now_s = self._engine.steps, monotonic()
        for observer in list(self._observers.values()):
            if observer.expired:
                del self._observers[observer.address]
                continue
            # One step's grace: if it was the server that stood still, a renewal is waiting to be read.
            observer.expired = now_s - observer.renewed_s > WATCH_LEASE_S
            if step % observer.every_steps == 0 and not observer.paused:
                observer.paused = not self._protocol.tell(observer.address, self._state(observer, step))
        self._ticking = bool(self._observers)
        if self._ticking:
            self._engine.timers.add(step + 1, self._tick)

    def _state(self, observer: _Observer, step: int) -> StateMessage:
        plant, indices = self._plant, self._plant.inverter_index
        state: StateMessage = {
            "type": "state",
            "step": step,
            "t_s": self._plan.time_s(step),
            "start_unix_s": self._start_unix_s,
            "f_hz": plant.grid.bus_frequencies_hz(observer.buses).tolist(),
            "p_mw": [plant.applied_mw[indices[bus]] if bus in indices else None for bus in observer.buses],
        }
        with suppress(Collapse):  # the step itself is about to report it
            if observer.voltages and plant.detailed:  # one solution of the network gives both
                magnitudes_pu, angles_rad = plant.detailed.bus_voltages(observer.buses)
                state["v_pu"] = magnitudes_pu.tolist()
                if observer.angles:
                    state["angle_rad"] = angles_rad.tolist()
            elif observer.angles:
                state["angle_rad"] = plant.grid.bus_angles_rad(observer.buses).tolist()
        return state
