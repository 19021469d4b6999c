"""IEEE 14 in andes.rl, with the machine at bus 2 tripping at 1 s. Takes the action period, and prints JSON."""

import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import andes
import numpy as np
from andes.rl import AndesEnv

from benchmarks.peers.andes_wecc import FASTEST

DURATION_S, EPISODES = 10.0, 2


def one_file(folder):
    """The environment reads one file. The .dyr file's own line trip is left out, as idroop-rt leaves it out."""
    raw, dyr = andes.get_case("ieee14/ieee14.raw"), andes.get_case("ieee14/ieee14.dyr")
    system = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
    system.Toggle.u.v[:] = [0] * system.Toggle.n
    system.add("Toggle", {"model": "SynGen", "dev": system.GENROU.idx.v[system.GENROU.bus.v.index(2)], "t": 1.0})
    system.setup()
    andes.io.json.write(system, file := str(Path(folder) / "ieee14.json"), overwrite=True)
    return file


def episodes(file, period_s):
    def reward(observation, action, env):
        return -float(np.sum((observation - 1) ** 2))

    settings = FASTEST | {"tstep": period_s, "fixt": 1}
    env = AndesEnv(file, [("GENROU", "omega")], [("SynGen", "paux")], reward, period_s, DURATION_S, tds_config=settings)
    action, steps, start_s = np.zeros(env.action_space.shape), 0, time.perf_counter()
    for _ in range(EPISODES):
        env.reset()
        truncated = False
        while not truncated:
            _, _, terminated, truncated, _ = env.step(action)
            assert not terminated, "the simulation failed"
            steps += 1
    loop_wall_s, machines = time.perf_counter() - start_s, env.ss.GENROU
    return {"steps": steps, "loop_wall_s": loop_wall_s, "final_hz": 60 * machines.omega.v[machines.bus.v.index(1)]}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr), tempfile.TemporaryDirectory() as folder:
        result = episodes(one_file(folder), float(sys.argv[1]))
    print(json.dumps(result))
