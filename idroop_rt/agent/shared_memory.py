"""An agent's loop on shared memory. Only goodbyes and crashes still use its connection."""

from collections.abc import Sequence
from math import nan
from os import sched_yield
from time import perf_counter

from idroop_rt.agent.agent import Agent
from idroop_rt.common.buses import Bus
from idroop_rt.plugins.host import ControllerHost
from idroop_rt.transport.interface import ClientTransport
from idroop_rt.transport.shared_memory.channel import (
    ANSWER,
    FIRST_RECORD,
    GOODBYE,
    MEASUREMENT_THEN_POLL,
    QUESTION,
    RECORD_BYTES,
    Channel,
)

_MAX_POLLS = 100
"""Each lets any other process go first. On an idle core they take a fraction of a millisecond in all."""


def serve_channel(
    channel: Channel, agent: Agent, connection: ClientTransport, buses: Sequence[Bus], hosts: Sequence[ControllerHost]
) -> None:
    """Until every bus has ended."""
    memory, take, wait, post = channel.memory, channel.asked.take, channel.asked.wait, channel.answered.post
    read, write, running = QUESTION.unpack_from, ANSWER.pack_into, agent.protocol.running
    offset, end, to_answer, kind = FIRST_RECORD, channel.end, QUESTION.size, GOODBYE
    while running:
        polls = _MAX_POLLS if kind == MEASUREMENT_THEN_POLL else 0
        while polls:
            sched_yield()
            if not take():
                break
            polls -= 1
        else:
            while wait():  # a signal came
                pass
        place, kind, t_s, f_hz, applied_p_mw = read(memory, offset)
        host, p_mw = hosts[place], nan
        if kind != GOODBYE:
            if applied_p_mw == applied_p_mw:
                host.take_over(applied_p_mw)
            p_mw = host.answer(t_s, f_hz)
        write(memory, offset + to_answer, p_mw, perf_counter())
        post()
        offset += RECORD_BYTES
        if offset == end:
            offset = FIRST_RECORD
        if p_mw != p_mw:
            agent.report_crash(buses[place])
            while kind == GOODBYE and buses[place] in running:
                if (frame := connection.receive()) is not None:
                    agent.receive(frame)
