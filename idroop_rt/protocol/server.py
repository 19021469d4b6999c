"""The server's side of the protocol, as a state machine. The caller gives it the frames and the time."""

from collections import Counter, deque
from collections.abc import Callable

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Measurement
from idroop_rt.common.units import MAX_SETPOINT_MW
from idroop_rt.errors import list_choices
from idroop_rt.protocol import messages
from idroop_rt.protocol.message_types import FromServer, MeasurementMessage
from idroop_rt.protocol.messages import MAX_BATCH_ITEMS, ProtocolError, Unchecked, brief
from idroop_rt.protocol.rate_limit import RateLimit
from idroop_rt.protocol.registrations import AgentRegistration, MeasurementBatch, Peer, RegistrationChange, Rights

MAX_UNANSWERED = 1000
MAX_ERRORS_PER_S = 1000
MAX_ERRORS_TO_A_PEER_PER_S = 200

Send = Callable[[bytes, bytes], bool]
RequestHandler = Callable[[bytes, Unchecked, Rights], FromServer | None]


class ServerProtocol:
    """``send(address, frame)`` must not block, and says whether the frame was accepted."""

    def __init__(self, send: Send) -> None:
        self.changes: deque[RegistrationChange] = deque()
        self.refused: Counter[str] = Counter()
        self.handlers: dict[str, RequestHandler] = {}
        """Message types from peers that are not agents."""
        self.on_gone: Callable[[bytes], None] = lambda address: None
        """Called for every closed connection, so that the handlers can forget it."""
        self.on_goodbye: Callable[[AgentRegistration], None] = lambda registration: None
        """Called after an agent has been sent ``bye``."""
        self.before_free: Callable[[AgentRegistration], None] = lambda registration: None
        """Called when a registration is about to lose its agent, and with it the answers that it is owed."""
        self._send = send
        self._encode = messages.encoder()
        self._registrations: dict[Bus, list[AgentRegistration]] = {}
        self._peers: dict[bytes, Peer] = {}
        self._unflushed: list[Peer] = []
        # Each peer has a share, so that one peer's flood leaves errors for the others.
        self._errors = RateLimit(MAX_ERRORS_PER_S, MAX_ERRORS_TO_A_PEER_PER_S)

    def open_registration(self, registration: AgentRegistration) -> None:
        self._registrations.setdefault(registration.bus, []).append(registration)

    def close_registration(self, registration: AgentRegistration, reason: str, now_s: float) -> None:
        """Say goodbye. Answers already on their way still count."""
        self._registrations[registration.bus].remove(registration)
        registration.closed = True
        if registration.peer:
            self._flush_peer(registration.peer, now_s)
            self.tell(registration.peer.address, {"type": "bye", "reason": reason, "bus": registration.bus})
            self.on_goodbye(registration)

    def evict(self, registration: AgentRegistration, reason: str) -> None:
        """Free a registration whose agent may still be there, and tell it that it may come back."""
        if peer := registration.peer:
            self.tell(peer.address, {"type": "bye", "reason": reason, "bus": registration.bus, "retry": True})
            self.on_goodbye(registration)
        self.free(registration, reason)

    def free(self, registration: AgentRegistration, reason: str, traceback: str = "") -> None:
        self.before_free(registration)
        for batch, _, _ in registration.pending.values():
            batch.missing -= 1
        registration.pending.clear()
        if peer := registration.peer:
            del peer.registrations[registration.bus]
            peer.outbox = [item for item in peer.outbox if item[0] is not registration]
            if not peer.registrations:
                del self._peers[peer.address]
        registration.peer = registration.token = registration.waiting_since_s = None
        registration.ready = registration.silent = False
        registration.last_asked, registration.last_refusal = -1, ""
        if not registration.closed:
            self.changes.append(RegistrationChange("lost", registration, reason, traceback))

    def mark_gone(self, address: bytes) -> None:
        """The connection closed. Its last messages may be unread, so ``drop_peer`` comes later."""
        if address in self._peers:
            self._peers[address].gone = True
        self.on_gone(address)

    def drop_peer(self, address: bytes) -> None:
        peer = self._peers.get(address)
        for registration in list(peer.registrations.values()) if peer and peer.gone else ():
            self.free(registration, "its connection closed")

    def tell(self, address: bytes, message: FromServer) -> bool:
        return self._send(address, self._encode(message))

    def ask(
        self,
        registration: AgentRegistration,
        batch: MeasurementBatch,
        position: int,
        measurement: Measurement,
        now_s: float,
        hold: bool,
    ) -> bool:
        """Send one inverter its row. With ``hold``, keep that for ``flush`` if the agent takes batches."""
        peer = registration.peer
        if peer is None or not registration.ready:
            return False
        step, pending, row = batch.step, registration.pending, batch.indices[position]
        t_s, f_hz = measurement.t_s[row], measurement.f_hz[row]
        if len(pending) >= MAX_UNANSWERED:
            pending.pop(next(iter(pending)))[0].missing -= 1
        pending[step] = (batch, position, now_s)
        batch.missing += 1
        registration.last_asked = step
        if registration.applied_p_mw is None and peer.batches and (hold or len(peer.registrations) > 1):
            if not peer.outbox:
                self._unflushed.append(peer)
            peer.outbox.append((registration, step, t_s, f_hz))
            return True
        message: MeasurementMessage = {"type": "measurement", "step": step, "t_s": t_s, "f_hz": f_hz}
        if peer.batches:
            if peer.outbox:
                self._flush_peer(peer, now_s)
            message["bus"] = registration.bus
        if registration.applied_p_mw is not None:
            message["applied_p_mw"], registration.applied_p_mw = registration.applied_p_mw, None
        if registration.waiting_since_s is None:
            registration.waiting_since_s = now_s
        return self._send(peer.address, self._encode(message))

    def flush(self, now_s: float) -> None:
        for peer in self._unflushed:
            self._flush_peer(peer, now_s)
        self._unflushed.clear()

    def _flush_peer(self, peer: Peer, now_s: float) -> None:
        outbox, peer.outbox = peer.outbox, []
        for start in range(0, len(outbox), MAX_BATCH_ITEMS):
            registrations, steps, t_s, f_hz = zip(*outbox[start : start + MAX_BATCH_ITEMS], strict=True)
            buses = [registration.bus for registration in registrations]
            self.tell(peer.address, {"type": "measurements", "bus": buses, "step": steps, "t_s": t_s, "f_hz": f_hz})
        for registration in peer.registrations.values() if outbox else ():
            if registration.waiting_since_s is None and registration.pending:
                registration.waiting_since_s = now_s

    def overdue(self, since_s: float) -> list[AgentRegistration]:
        """The registrations that have not answered anything since ``since_s``, although they were asked."""
        return [
            one
            for peer in self._peers.values()
            for one in peer.registrations.values()
            if one.waiting_since_s is not None
            and one.waiting_since_s < since_s
            and not one.silent
            and (one.last_asked in one.pending or any(not batch.closed for batch, _, _ in one.pending.values()))
        ]

    def mark_silent(self, registration: AgentRegistration, reason: str) -> None:
        registration.silent = True
        if not registration.closed:
            self.changes.append(RegistrationChange("silent", registration, reason))

    def receive(self, address: bytes, frame: bytes, rights: Rights, now_s: float) -> None:
        """Take one frame. This never raises, and changes only the sender's own registrations."""
        peer = self._peers.get(address)
        try:
            if peer is not None and peer.rights is not rights:
                peer = None
                raise ProtocolError("forbidden", "this routing id is in use with another key; choose another id")
            message = messages.decode(frame)
            if message["type"] == "setpoint" and peer is not None:
                registration = self._registration_of(peer, message.get("bus"))
                self._answer(registration, message.get("step"), message.get("p_mw"), now_s)
            else:
                self._handle(address, peer, message, rights, now_s)
        except ProtocolError as error:
            self._refuse(address, peer, error, now_s)

    def _handle(self, address: bytes, peer: Peer | None, message: Unchecked, rights: Rights, now_s: float) -> None:
        kind = str(message["type"])
        if kind == "setpoints" and peer is not None:
            for bus, step, p_mw in zip(*messages.read_columns(message, "bus", "step", "p_mw"), strict=True):
                try:
                    self._answer(self._registration_of(peer, bus), step, p_mw, now_s)
                except ProtocolError as error:
                    self._refuse(address, peer, error, now_s)
        elif kind == "hello":
            self._hello(address, message, rights, now_s)
        elif kind == "bye":
            self._bye(peer, message)
        elif kind in self.handlers:
            self._serve_request(self.handlers[kind], address, message, rights)
        elif kind not in ("setpoint", "setpoints", "ready"):
            raise ProtocolError("unknown_type", f"unknown message type {brief(kind)}")
        elif peer is None:
            raise ProtocolError("no_hello", f"send 'hello' before sending '{kind}'")
        else:
            self._make_ready(self._registration_of(peer, message.get("bus")))

    def _serve_request(self, handler: RequestHandler, address: bytes, message: Unchecked, rights: Rights) -> None:
        messages.check_version(message)
        try:
            if (reply := handler(address, message, rights)) is not None:
                self.tell(address, reply)
        except ProtocolError:
            raise
        except Exception as error:  # a request reaches plug-ins' code, and must not end the run
            raise ProtocolError("bad_command", f"the server failed to handle the request: {error!r}") from None

    def _registration_of(self, peer: Peer, bus: object) -> AgentRegistration:
        if bus is None and len(peer.registrations) == 1:
            (only,) = peer.registrations.values()
            return only
        registration = peer.registrations.get(bus if type(bus) is int else messages.read_bus(bus))
        if registration is None:
            raise ProtocolError("wrong_bus", f"this connection has not joined bus {brief(bus)}")
        return registration

    def _answer(self, registration: AgentRegistration, step: object, p_mw: object, now_s: float) -> None:
        if type(step) is not int:
            raise ProtocolError("malformed", f"'step' must be an integer, not {brief(step)}")
        if (type(p_mw) is not float and type(p_mw) is not int) or not -MAX_SETPOINT_MW < p_mw < MAX_SETPOINT_MW:
            raise ProtocolError("bad_setpoint", f"'p_mw' must be a finite number of MW, not {brief(p_mw)}")
        if not self.take_answer(registration, step, float(p_mw), now_s):
            raise ProtocolError("unexpected_step", f"step {step} was already answered, or was never sent")

    def take_answer(self, registration: AgentRegistration, step: int, p_mw: float, now_s: float) -> bool:
        """A usable setpoint, however it came. False if it was not owed."""
        pending = registration.pending
        if (entry := pending.pop(step, None)) is None:
            return False
        batch, position, sent_s = entry
        batch.missing -= 1
        if batch.closed:
            registration.stats.late += 1
        else:
            batch.p_mw[position] = p_mw
        registration.stats.round_trips.add(now_s - sent_s)
        registration.waiting_since_s = now_s if pending else None
        registration.last_refusal = ""
        if registration.silent:
            registration.silent = False
            self.changes.append(RegistrationChange("recovered", registration))
        return True

    def _hello(self, address: bytes, message: Unchecked, rights: Rights, now_s: float) -> None:
        messages.check_version(message)
        bus = messages.read_bus(message.get("bus"))
        if rights.buses is not None and bus not in rights.buses:
            raise ProtocolError("forbidden", f"this key is not allowed to control bus {brief(bus)}")
        features = messages.read_features(message)
        self.drop_peer(address)
        peer = self._peers.get(address)
        held = peer.registrations.get(bus) if peer else None
        if peer and held and not held.closed:
            self._welcome(peer, held, features)
            return
        if peer and not peer.batches and not held:
            raise ProtocolError("wrong_bus", "this connection has joined another bus; open one for each bus")
        registration = self._claimable(bus, message.get("token"))
        if not registration.joins.allow(now_s):
            limit = registration.joins.max_per_s
            raise ProtocolError("too_fast", f"a bus accepts at most {limit} joins in a second; wait and try again")
        if held:
            self.free(held, "")
        if previous := registration.peer:
            self.evict(registration, "its connection closed" if previous.gone else "another agent replaced it")
        peer = self._peers.setdefault(address, Peer(address, rights, "batch" in features))
        peer.registrations[bus], registration.peer = registration, peer
        registration.name = messages.read_text(message, "name", 100)
        registration.pid = pid if type(pid := message.get("pid")) is int else None
        self._welcome(peer, registration, features)

    def _claimable(self, bus: Bus, token: object) -> AgentRegistration:
        registrations = self._registrations.get(bus)
        if not registrations:
            expected = [label for label, others in self._registrations.items() if others]
            raise ProtocolError("unknown_bus", f"no agent is expected at bus {brief(bus)}; {list_choices(expected)}")
        for registration in sorted(registrations, key=lambda registration: not registration.due):
            abandoned = registration.peer is not None and (registration.silent or registration.peer.gone)
            if (registration.peer is None and registration.token == token) or (abandoned and token is None):
                return registration
        raise ProtocolError("bus_taken", f"bus {brief(bus)} already has a live agent")

    def _welcome(self, peer: Peer, registration: AgentRegistration, features: list[str]) -> None:
        # A connection's first hello settles whether it takes batches.
        granted = ["batch"] * peer.batches + ["ready"] * ("ready" in features)
        self.tell(peer.address, messages.welcome(registration.site, granted))
        if "ready" not in features:
            self._make_ready(registration)

    def _make_ready(self, registration: AgentRegistration) -> None:
        if not registration.ready and not registration.closed:
            registration.ready = True
            self.changes.append(RegistrationChange("joined", registration))

    def _bye(self, peer: Peer | None, message: Unchecked) -> None:
        if peer is None:
            return
        reason = messages.read_text(message, "reason") or "it said goodbye"
        leaving = [self._registration_of(peer, message["bus"])] if "bus" in message else [*peer.registrations.values()]
        for registration in leaving:
            self.free(registration, reason, messages.read_text(message, "traceback", 8000))

    def _refuse(self, address: bytes, peer: Peer | None, error: ProtocolError, now_s: float) -> None:
        self.refused[error.code] += 1
        if peer is not None and len(peer.registrations) == 1:
            self._registration_of(peer, None).last_refusal = str(error)
        if self._errors.allow(now_s, address):
            self.tell(address, error.as_message())
