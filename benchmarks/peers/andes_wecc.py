"""WECC-179 in ANDES at a 10 ms step, with the machine at bus 8 tripping at 1 s. Prints one line of JSON."""

import json
import sys
import time
from contextlib import redirect_stdout

import andes
import numpy as np

STEP_S, DURATION_S = 0.01, 15.0
# The quickest of the settings tried: Newton tolerances of 1e-4 to 1e-1, and numba on or off.
FASTEST = {"criteria": 0, "linesearch": 0, "tol": 1e-1}


def simulate(settings, numba=1):
    raw, dyr = andes.get_case("wecc/wecc.raw"), andes.get_case("wecc/wecc_full.dyr")
    options = {"setup": False, "no_output": True, "default_config": True, "config_option": [f"Runtime.numba={numba}"]}
    system = andes.load(raw, addfile=dyr, **options)
    machines, governors = system.GENROU, system.IEEEG1
    tripped = machines.bus.v.index(8)
    system.add("Toggle", {"model": "SynGen", "dev": machines.idx.v[tripped], "t": 1.0})
    system.setup()
    for rate in (governors.UO, governors.UC):  # ANDES leaves these on 100 MVA
        rate.v[:] *= np.array(machines.get("Sn", governors.syn.v, "v")) / 100
    assert system.PFlow.run(), "the power flow did not converge"
    system.TDS.config.update({"tf": DURATION_S, "tstep": STEP_S, "fixt": 1, "shrinkt": 0, "no_tqdm": 1, **settings})
    system.TDS.init()
    start_s = time.perf_counter()
    assert system.TDS.run(no_summary=True), "the simulation failed"
    loop_wall_s = time.perf_counter() - start_s
    f_hz = 60 * np.delete(system.dae.ts.x[:, machines.omega.a], tripped, axis=1)
    final_hz = float(np.interp(DURATION_S - STEP_S, system.dae.ts.t, f_hz.mean(axis=1)))
    return {"steps": round(DURATION_S / STEP_S), "loop_wall_s": loop_wall_s, "final_hz": final_hz}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        result = simulate(FASTEST)
    print(json.dumps(result))
