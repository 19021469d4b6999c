"""The lockstep loop on HELICS: a value federate for the grid and one for each agent, with no step of lag.

The job may choose among the settings that were tried; the first of each is the default.

- `core`: `tcp`, `tcp_ss`, `zmq`, `zmq_ss` or `ipc`. `ipc` was the quickest, and `tcp` the quickest that can join hosts.
  `udp` is left out because it opens a socket on every interface, and `inproc` because it cannot join processes.
- `order`: `offset` runs the agents half a step after the grid. `wait` sets `wait_for_current_time_update` on the grid
  instead, which only one federate may do. It was no faster.
- `timing`: `distributed` or `global`, the broker's time coordinator. `global` was a little quicker.
  `async` is not lockstep.
- `flags`: federate flags, joined by commas. `uninterruptible` spares a grant for each arriving value, and
  `single_thread_federate` spares locks. Adding `restrictive_time_policy` showed no gain.

The broker runs in the grid's process, on threads that need no interpreter lock, which spares one process.
Logging is off.
"""

import atexit
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import helics

from benchmarks.peers.job import Grid, finish, idroop, place, read_job, start_agents

STALL_S = 60
CORES = ("tcp", "tcp_ss", "zmq", "zmq_ss", "ipc")
QUIET = "--loglevel=no_print --timeout=60s --slowresponding"
# HELICS's clock counts steps: it holds whole nanoseconds, so a step in seconds would be rounded.
OFFSET = 0.5


def free_ports(count):
    """The first of a run of free ports: HELICS numbers its cores' ports upwards from the broker's."""
    for _ in range(100):
        first = 10_000 + int.from_bytes(os.urandom(2), "big") % 20_000  # Below the ports of outgoing connections.
        with suppress(OSError):
            for port in range(first, first + count):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
            return first
    raise SystemExit(f"Found no {count} free ports in a row.")


def watch(failed, end):
    """A wait inside HELICS cannot be interrupted, so a thread ends the process."""

    def run():
        while not (reason := failed()):
            time.sleep(1)
        print(reason, file=sys.stderr, flush=True)
        end()
        os._exit(1)

    threading.Thread(target=run, daemon=True).start()


def settings(name, core, address, flags):
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, core)
    if core == "ipc":
        address = f"--broker_address={address}_broker --name={address}_{name}"
    else:
        address = f"--broker_address=127.0.0.1 --brokerport={address} --local_interface=127.0.0.1"
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {address} {QUIET}")
    helics.helicsFederateInfoSetIntegerProperty(
        info, helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
    )
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    for flag in filter(None, flags.split(",")):
        helics.helicsFederateInfoSetFlagOption(info, getattr(helics, f"HELICS_FLAG_{flag.upper()}"), True)
    return info


def agent(parent, core, address, flags, order, steps, step_s, index):
    watch(lambda: os.getppid() != int(parent) and "The grid's process has gone.", lambda: None)
    update = idroop(float(step_s))
    info = settings(index, core, address, flags)
    offset = OFFSET if order == "offset" else 0.0
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_OFFSET, offset)
    federate = helics.helicsCreateValueFederate(f"agent{index}", info)
    power = helics.helicsFederateRegisterGlobalPublication(federate, f"p{index}", helics.HELICS_DATA_TYPE_DOUBLE)
    frequency = helics.helicsFederateRegisterSubscription(federate, f"f{index}")
    helics.helicsFederateEnterExecutingMode(federate)
    for step in range(1, int(steps) + 1):
        helics.helicsFederateRequestTime(federate, step + offset)
        helics.helicsPublicationPublishDouble(power, update(helics.helicsInputGetDouble(frequency)))
    helics.helicsFederateDisconnect(federate)
    helics.helicsCloseLibrary()


def server(job_file):
    job = read_job(job_file)
    place(job)
    grid, count, step = Grid(job), job["agents"], 0
    core, timing, order = job.get("core", "tcp"), job.get("timing", "distributed"), job.get("order", "offset")
    flags = job.get("flags", "uninterruptible,single_thread_federate")
    if core not in CORES:
        raise SystemExit(f"core is {core!r}; choose one of {', '.join(CORES)}.")
    if core == "ipc":
        address = f"helics_loop_{os.getpid()}"
        listen = f"--name={address}_broker --local_interface={address}_broker"
    else:
        address = free_ports(2 * count + 20)
        listen = f"--local_interface=127.0.0.1 --port={address} --portstart={address + 4}"
    broker = helics.helicsCreateBroker(core, "", f"--federates={count + 1} --timing={timing} {listen} {QUIET}")
    arguments = os.getpid(), core, address, flags, order, job["steps"], job["step_s"]
    agents = start_agents("benchmarks.peers.helics_loop", count, *arguments)
    seen_step, seen_s = step, time.monotonic()

    def failed():
        nonlocal seen_step, seen_s
        if any(agent.poll() for agent in agents):
            return "An agent failed."
        if step != seen_step:
            seen_step, seen_s = step, time.monotonic()
        return time.monotonic() - seen_s > STALL_S and f"HELICS made no step for {STALL_S} s."

    def clean_up():
        for agent in agents:
            agent.kill()
            agent.wait()
        for queue in Path("/dev/shm").glob(f"helics_loop_{os.getpid()}_*"):
            queue.unlink(missing_ok=True)

    atexit.register(clean_up)
    watch(failed, clean_up)
    own = ",wait_for_current_time_update" if order == "wait" else ""
    federate = helics.helicsCreateValueFederate("grid", settings("grid", core, address, flags + own))
    double = helics.HELICS_DATA_TYPE_DOUBLE
    frequencies = [helics.helicsFederateRegisterGlobalPublication(federate, f"f{i}", double) for i in range(count)]
    powers = [helics.helicsFederateRegisterSubscription(federate, f"p{i}") for i in range(count)]
    helics.helicsFederateEnterExecutingMode(federate)
    if order == "offset":
        helics.helicsFederateRequestTime(federate, 1.0)
    lead = 2.0 if order == "offset" else 1.0
    start_s = time.perf_counter()
    for step in range(job["steps"]):
        for frequency, f_hz in zip(frequencies, grid.frequencies_hz(), strict=True):
            helics.helicsPublicationPublishDouble(frequency, f_hz)
        helics.helicsFederateRequestTime(federate, step + lead)
        grid.advance([helics.helicsInputGetDouble(power) for power in powers])
    loop_wall_s = time.perf_counter() - start_s
    helics.helicsFederateDisconnect(federate)
    helics.helicsBrokerWaitForDisconnect(broker, 10_000)
    helics.helicsCloseLibrary()
    finish(agents, steps=job["steps"], loop_wall_s=loop_wall_s, missed_steps=0, final_hz=grid.final_hz())


if __name__ == "__main__":
    {"agent": agent, "server": server}[sys.argv[1]](*sys.argv[2:])
