"""The server's side of shared memory: it carries launched agents' measurements and answers.

Who has joined, who owes an answer and who has failed stays with the protocol, as it does for any other agent.
"""

import os
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from time import perf_counter

from idroop_rt.common.quantities import Measurement
from idroop_rt.common.units import MAX_SETPOINT_MW
from idroop_rt.protocol.registrations import AgentRegistration, MeasurementBatch
from idroop_rt.protocol.server import MAX_UNANSWERED, ServerProtocol
from idroop_rt.transport.shared_memory.channel import (
    ANSWER,
    FIRST_RECORD,
    GOODBYE,
    MEASUREMENT,
    MEASUREMENT_THEN_POLL,
    QUESTION,
    RECORD_BYTES,
    Channel,
    create_memory,
)

_MAX_POLLS = 100
_SLOW_STEP_S, _SLOW_STEP_S_PER_AGENT = 1e-3, 2e-5
_MIN_PAUSE_STEPS, _MAX_PAUSE_STEPS = 8, 8192


class _Ring:
    """A channel, with the records that are out."""

    __slots__ = ("end", "memory", "next_offset", "post", "take", "unread", "wait_for")

    def __init__(self, channel: Channel) -> None:
        channel.asked.initialise()
        channel.answered.initialise()
        self.memory, self.end, self.next_offset = channel.memory, channel.end, FIRST_RECORD
        self.post, self.take, self.wait_for = channel.asked.post, channel.answered.take, channel.answered.wait_for
        self.unread: deque[tuple[AgentRegistration, int, int]] = deque()
        """For each record: whose it is, its step, and where its answer will be."""


Route = tuple[AgentRegistration, _Ring, int]
"""With the bus's place in its process."""


@dataclass
class PollingRule:
    """Polling saves the time that waking takes. But if other work wants the core, each poll gives it a whole turn.

    So a slow step pauses the polling, and for twice as long if the next try is slow too.
    """

    paused_steps: int = 0
    next_pause_steps: float = _MIN_PAUSE_STEPS

    def observe(self, waited_s: float, agent_count: int) -> None:
        if self.paused_steps:
            self.paused_steps -= 1
        elif waited_s > _SLOW_STEP_S + _SLOW_STEP_S_PER_AGENT * agent_count:
            self.paused_steps = int(self.next_pause_steps)
            self.next_pause_steps = min(2 * self.next_pause_steps, _MAX_PAUSE_STEPS)
        elif self.next_pause_steps > _MIN_PAUSE_STEPS:
            self.next_pause_steps *= 0.99


class SharedMemory:
    """Only in lockstep does anything poll."""

    def __init__(self, protocol: ServerProtocol, lockstep: bool) -> None:
        self._protocol = protocol
        self._routes: dict[AgentRegistration, Route] = {}
        self.assigned: dict[int, Route] = {}
        """By inverter index."""
        self._asked: dict[MeasurementBatch, list[Route]] = {}
        self._rule = PollingRule() if lockstep else None
        self._kind = MEASUREMENT
        protocol.on_goodbye, protocol.before_free = self._say_goodbye, self._disconnect

    def open(self, registrations: Sequence[AgentRegistration]) -> int:
        """The memory for one process, as a file descriptor that the caller must close. May raise OSError."""
        descriptor = create_memory(len(registrations) * (MAX_UNANSWERED + 2))
        try:
            ring = _Ring(Channel(descriptor))
        except OSError:
            os.close(descriptor)
            raise
        self._routes |= {one: (one, ring, place) for place, one in enumerate(registrations)}
        return descriptor

    def assign(self, index: int, registration: AgentRegistration | None) -> None:
        if registration in self._routes:
            self.assigned[index] = self._routes[registration]
        else:
            self.assigned.pop(index, None)

    def forget(self, registration: AgentRegistration) -> None:
        """Answers that are on their way still count, so ``read_all`` forgets one that owes any."""
        if not registration.pending:
            self._routes.pop(registration, None)

    def _disconnect(self, registration: AgentRegistration) -> None:
        """What it answered before it failed counts. Whoever takes its place is an outside agent, on a socket."""
        if route := self._routes.pop(registration, None):
            self._read(route[1])

    def _say_goodbye(self, registration: AgentRegistration) -> None:
        """The agent is not reading its socket, so it is told here to do that."""
        if route := self._routes.get(registration):
            _, ring, place = route
            offset = ring.next_offset
            QUESTION.pack_into(ring.memory, offset, place, GOODBYE, nan, nan, nan)
            ring.unread.append((registration, -1, offset + QUESTION.size))
            ring.next_offset = offset + RECORD_BYTES if offset + RECORD_BYTES < ring.end else FIRST_RECORD
            ring.post()

    def ask(self, batch: MeasurementBatch, measurement: Measurement, now_s: float) -> list[int]:
        """Does what ``ServerProtocol.ask`` does, for a whole batch. Returns the indices that it was sent to."""
        step, t_s, f_hz, assigned, kind = batch.step, measurement.t_s, measurement.f_hz, self.assigned, self._kind
        write, to_answer, routes, sent = QUESTION.pack_into, QUESTION.size, [], []
        for position, index in enumerate(batch.indices):
            if (route := assigned.get(index)) is None:
                continue
            registration, ring, place = route
            pending = registration.pending
            if not registration.ready or len(pending) >= MAX_UNANSWERED:
                continue
            offset, applied_p_mw = ring.next_offset, registration.applied_p_mw
            if applied_p_mw is None:
                applied_p_mw = nan
            else:
                registration.applied_p_mw = None
            write(ring.memory, offset, place, kind, t_s[index], f_hz[index], applied_p_mw)
            ring.post()
            ring.unread.append((registration, step, offset + to_answer))
            offset += RECORD_BYTES
            ring.next_offset = offset if offset < ring.end else FIRST_RECORD
            pending[step], registration.last_asked = (batch, position, now_s), step
            if registration.waiting_since_s is None:
                registration.waiting_since_s = now_s
            routes.append(route)
            sent.append(index)
        if routes:
            batch.missing += len(routes)
            self._asked[batch] = routes
        return sent

    def collect(self, batch: MeasurementBatch, now_s: float, until_s: float) -> bool:
        """Read the batch's answers, waiting until then. False once nothing more of it can come this way."""
        if (routes := self._asked.get(batch)) is None:
            return False
        step, polls, complete = batch.step, _MAX_POLLS if self._kind == MEASUREMENT_THEN_POLL else 0, True
        read, answer, limit_mw = ANSWER.unpack_from, self._protocol.take_answer, MAX_SETPOINT_MW
        # The last one asked tends to run last, so the others have answered by then.
        for registration, ring, _ in reversed(routes):
            pending, unread = registration.pending, ring.unread
            while step in pending and unread:
                if ring.take():
                    if polls:
                        polls -= 1
                        os.sched_yield()
                        continue
                    if (left_s := until_s - perf_counter()) <= 0 or ring.wait_for(left_s):
                        complete = False
                        break
                owner, owner_step, offset = unread.popleft()
                p_mw, answered_s = read(ring.memory, offset)
                if -limit_mw < p_mw < limit_mw and 0 < answered_s < 1e10:
                    answer(owner, owner_step, p_mw, answered_s)
        if complete:
            del self._asked[batch]
        if rule := self._rule:
            rule.observe(perf_counter() - now_s, len(routes))
            self._kind = MEASUREMENT if rule.paused_steps else MEASUREMENT_THEN_POLL
        return True

    def give_up(self, batch: MeasurementBatch) -> None:
        self._asked.pop(batch, None)

    def read_all(self) -> None:
        """Every answer that is there, so that an agent is not taken for silent because nothing waited for it."""
        for registration, ring, _ in list(self._routes.values()):
            self._read(ring)
            if registration.closed:
                self.forget(registration)

    def _read(self, ring: _Ring) -> None:
        while ring.unread and not ring.take():
            owner, step, offset = ring.unread.popleft()
            p_mw, answered_s = ANSWER.unpack_from(ring.memory, offset)
            if -MAX_SETPOINT_MW < p_mw < MAX_SETPOINT_MW and 0 < answered_s < 1e10:
                self._protocol.take_answer(owner, step, p_mw, answered_s)

    def close(self) -> None:
        """Unmap every ring now: we are in a cycle with the protocol, which only a collection would free."""
        self._routes.clear()
        self.assigned.clear()
        self._asked.clear()
