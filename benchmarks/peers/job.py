"""The work that every peer does: the same grid matrices and the same iDroop law as ours."""

import json
import os
import subprocess
import sys
from math import exp, tau
from pathlib import Path

F_NOMINAL_HZ = 60.0
R, NU, DELTA = 15.0, 0.9, 6.0


def read_job(path):
    return json.loads(Path(path).read_text())


def idroop(step_s):
    """A function from a frequency in Hz to a power in MW."""
    decay = exp(-DELTA * step_s)
    gain, z = (1 - decay) * (NU - 1 / R), 0.0

    def update(f_hz):
        nonlocal z
        omega = tau * (f_hz - F_NOMINAL_HZ)
        q, z = z - NU * omega, decay * z + gain * omega
        return 100.0 * q

    return update


class Grid:
    """Two matrix products for each step. Nothing is recorded."""

    def __init__(self, job):
        import numpy as np

        self._array = np.array
        for name in ("phi", "gamma", "disturbance", "to_port_hz", "to_machine_hz"):
            setattr(self, name, np.array(job[name]))
        self._state = np.zeros(len(self.phi))

    def frequencies_hz(self):
        return (self.to_port_hz @ self._state + F_NOMINAL_HZ).tolist()

    def advance(self, p_mw):
        self._before = self._state
        self._state = self.phi @ self._state + self.gamma @ self._array(p_mw) + self.disturbance

    def final_hz(self):
        """The machines' mean at the last step."""
        return float((self.to_machine_hz @ self._before).mean() + F_NOMINAL_HZ)


def place(job):
    """Pin this process, and so its children, to one core if the job says so."""
    if job.get("pin") and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def start_agents(module, count, *args):
    command = [sys.executable, "-m", module, "agent", *map(str, args)]
    return [subprocess.Popen([*command, str(index)]) for index in range(count)]


def finish(agents, **figures):
    for agent in agents:
        try:
            agent.wait(10)
        except subprocess.TimeoutExpired:
            agent.kill()
    print(json.dumps(figures))
