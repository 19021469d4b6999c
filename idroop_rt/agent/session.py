"""Connecting controllers to a server, and staying with it until the end."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NoReturn

from idroop_rt.agent.agent import Agent
from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, RunError
from idroop_rt.plugins.host import ControllerHost
from idroop_rt.plugins.loading import sole_controller
from idroop_rt.plugins.own_process import hosted_controller
from idroop_rt.protocol.agent import ControllerSpec, Ending
from idroop_rt.protocol.messages import ProtocolError
from idroop_rt.transport import connect
from idroop_rt.transport.interface import POLL_S, ConnectionLost, Target


class NoServer(RunError):
    pass


def _host_for(spec: ControllerSpec, lifetime: ExitStack, *, alone: bool, first: bool) -> ControllerHost:
    try:
        if not (alone and first):
            controller = hosted_controller(spec.controller, spec.params)
            if not alone or controller.needs_own_process:
                return ControllerHost.of(controller)
        return ControllerHost.of(lifetime.enter_context(sole_controller(spec.controller, spec.params)))
    except InputError as error:
        if spec.token is None:
            raise
        return ControllerHost(partial(_raise, error))  # it fails as it starts, so that the server learns why


def _raise(error: InputError) -> NoReturn:
    raise error


def run_session(
    target: Target,
    specs: Sequence[ControllerSpec],
    wait_s: float,
    on_welcome: Callable[[], None] = lambda: None,
    *,
    first: bool = True,
    memory: int | None = None,
) -> dict[Bus, Ending]:
    """Serve the buses over one connection, and say how each ended. ``wait_s`` of 0 waits for ever.

    ``first`` says that no controller has run in this process yet. With the file descriptor ``memory``, the
    measurements come through shared memory.
    """
    with ExitStack() as lifetime:
        if memory is not None:  # before any controller runs, so that no process that it starts gets the descriptor
            from idroop_rt.agent.shared_memory import serve_channel
            from idroop_rt.transport.shared_memory.channel import Channel

            channel = Channel(memory)
            os.close(memory)
        hosts = [_host_for(one, lifetime, alone=len(specs) == 1, first=first) for one in specs]
        connection = lifetime.enter_context(connect(target))
        agent = Agent(connection.send)
        protocol = agent.protocol
        try:
            for spec, host in zip(specs, hosts, strict=True):
                agent.hello(spec, host)
            give_up_s = time.monotonic() + wait_s
            while protocol.waiting:
                if (frame := connection.receive()) is not None:
                    agent.receive(frame)
                if protocol.waiting and wait_s and time.monotonic() > give_up_s:
                    raise NoServer(f"no server answered at {target.url} in time; check the address, or wait longer")
            if protocol.running:
                on_welcome()
            if memory is not None:
                serve_channel(channel, agent, connection, [spec.bus for spec in specs], hosts)
            while protocol.running:
                if (frame := connection.receive()) is not None:
                    agent.receive(frame)
        except ProtocolError as error:
            raise RunError(f"the server at {target.url} broke the protocol: {error}") from None
        finally:
            protocol.leave("the agent was stopped")
    return agent.endings


def run_agent(
    target: Target, spec: ControllerSpec, *, wait_s: float, reconnect: bool, say: Callable[[str], None]
) -> None:
    """Serve one bus until the server says goodbye. Each new connection gets a fresh controller."""
    give_up_s = time.monotonic() + wait_s
    welcomed, first = False, True

    def on_welcome() -> None:
        nonlocal welcomed, first
        welcomed, first = True, False
        say(f"bus {spec.bus}: connected to {target.url}")

    while True:
        welcomed = False
        remaining_s = max(give_up_s - time.monotonic(), POLL_S) if wait_s else 0
        try:
            ending = run_session(target, [spec], remaining_s, on_welcome, first=first)[spec.bus]
        except ConnectionLost as error:
            ending = Ending("disconnected", str(error))
        message = f"bus {spec.bus}: {ending.reason}"
        if ending.code == "finished":
            say(message)
            return
        if ending.code == "unknown_bus":
            raise InputError(message)
        if welcomed:
            give_up_s = time.monotonic() + wait_s
        can_retry = ending.code in ("disconnected", "evicted", "bus_taken")
        if not (reconnect and can_retry) or (wait_s and time.monotonic() > give_up_s):
            raise RunError(f"{message}\n{ending.traceback}".rstrip())
        if welcomed:
            say(f"{message}; connecting again")
        time.sleep(POLL_S)


def serve_bus(
    target: Target,
    bus: Bus,
    controller: type[Controller],
    params: dict[str, Any],
    *,
    wait_s: float,
    say: Callable[[str], None],
) -> None:
    """Be the agent of an ``external`` bus until the run ends. Raises RunError if the server is lost or refuses it.

    ``controller`` is a class at the top level of its module. It is created in this process, so ``params`` may hold
    any objects. ``wait_s`` is how long to wait for the server; 0 is for ever. ``say`` gets the progress messages.
    """
    spec = ControllerSpec(bus_label(bus), f"{controller.__module__}:{controller.__name__}", params)
    run_agent(target, spec, wait_s=wait_s, reconnect=False, say=say)
