"""The lockstep loop on mosaik: the grid inside mosaik's own process, and a remote simulator for each agent.

The agents' powers return over a time-shifted connection, and the grid applies them before it measures again, so there
is no step of lag. A weak connection would give the same values but step the grid twice at each time, so it is not used.

The job may choose among the settings that were tried; the first of each is the default.

- `kind`: `time-based` agents step themselves. `hybrid` agents are triggered by the frequency, and were far slower.
- `cache`: false pushes each output to its reader; true keeps outputs to be pulled, and prunes them after every step.
- `lazy`: false or true, mosaik's `lazy_stepping`. The loop already keeps any simulator from running ahead.

`cache` and `lazy` made no difference beyond the noise, so the defaults are those that give the scheduler least to do.
The progress bar, the greeting, logging and the debug graph are off.
"""

import asyncio
import os
import shlex
import sys
import threading
import time

import mosaik_api_v3

from benchmarks.peers.job import Grid, finish, idroop, place, read_job

START_S, STALL_S = 60, 10


def meta(kind, model, **attributes):
    return {"type": kind, "models": {model: {"public": True, "params": [], "attrs": ["f_hz", "p_mw"], **attributes}}}


class Agent(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({})

    def init(self, sid, time_resolution, kind):
        self._update, self._steps_itself = idroop(time_resolution), kind == "time-based"
        self.meta |= meta(kind, "Inverter", **({} if self._steps_itself else {"trigger": ["f_hz"]}))
        return self.meta

    def create(self, num, model):
        return [{"eid": "i", "type": model}]

    def step(self, step, inputs, max_advance):
        (f_hz,) = inputs["i"]["f_hz"].values()
        self._p_mw = self._update(f_hz)
        return step + 1 if self._steps_itself else None

    def get_data(self, outputs):
        return {"i": {"p_mw": self._p_mw}}


class Network(mosaik_api_v3.Simulator):
    """Runs inside mosaik's process. Its step k + 1 begins by applying the agents' answers to step k."""

    def __init__(self):
        super().__init__(meta("time-based", "Port"))

    def init(self, sid, time_resolution, grid, clock_s):
        self._grid, self._clock_s = grid, clock_s
        return self.meta

    def create(self, num, model):
        self._ports = [str(index) for index in range(num)]
        return [{"eid": port, "type": model} for port in self._ports]

    def step(self, step, inputs, max_advance):
        if step:
            self._grid.advance([p_mw for port in self._ports for p_mw in inputs[port]["p_mw"].values()])
        self._clock_s.append(time.perf_counter())
        return step + 1

    def get_data(self, outputs):
        return {port: {"f_hz": f_hz} for port, f_hz in zip(self._ports, self._grid.frequencies_hz(), strict=True)}


def agent(address):
    host, port = address.split(":")
    asyncio.run(mosaik_api_v3.run_as_client(Agent(), host, int(port)))


async def simulate(job, grid, clock_s):
    import mosaik

    simulators = {
        "Network": {"python": f"{__name__}:Network"},
        "Agent": {
            "cmd": f"{shlex.quote(sys.executable)} -m benchmarks.peers.mosaik_loop agent %(addr)s",
            "posix": True,
        },
    }
    world = mosaik.AsyncWorld(
        simulators,
        {"addr": ("127.0.0.1", 0), "start_timeout": START_S},
        time_resolution=job["step_s"],
        cache=job.get("cache", False),
        skip_greetings=True,
        configure_logging=False,
    )
    async with world:
        network = await world.start("Network", grid=grid, clock_s=clock_s)
        ports, kind = await network.Port.create(job["agents"]), job.get("kind", "time-based")
        agents = await asyncio.gather(*(world.start("Agent", f"agent{port.eid}", kind=kind) for port in ports))
        for port, simulator in zip(ports, agents, strict=True):
            inverter = await simulator.Inverter()
            world.connect(port, inverter, "f_hz")
            world.connect(inverter, port, "p_mw", time_shifted=True, initial_data={"p_mw": 0.0})
        # The last answers reach the grid one step later; the clock stops there.
        await world.run(job["steps"] + 1, print_progress=False, lazy_stepping=job.get("lazy", False))


def watch(steps, clock_s):
    """mosaik can wait on and on for a dead agent. The others end when this process's connections close."""
    seen, seen_s = 0, time.monotonic()
    while time.monotonic() - seen_s < (STALL_S if 0 < seen <= steps else START_S):
        time.sleep(1)
        if seen != len(clock_s):
            seen, seen_s = len(clock_s), time.monotonic()
    print("mosaik has stopped stepping.", file=sys.stderr, flush=True)
    os._exit(1)


def server(job_file):
    job = read_job(job_file)
    place(job)
    grid, clock_s = Grid(job), []
    threading.Thread(target=watch, args=(job["steps"], clock_s), daemon=True).start()
    asyncio.run(simulate(job, grid, clock_s))
    finish([], steps=job["steps"], loop_wall_s=clock_s[-1] - clock_s[0], missed_steps=0, final_hz=grid.final_hz())


if __name__ == "__main__":
    {"agent": agent, "server": server}[sys.argv[1]](*sys.argv[2:])
