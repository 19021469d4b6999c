"""A droop controller written for mosaik, at bus 30 of the grid: python mosaik_droop.py SCENARIO OUT

The scenario needs a 60 Hz grid and a step of 10 ms.
"""

import sys
from math import tau

import mosaik
import mosaik_api_v3

import idroop_rt

STEP_S = 0.01
MW_PER_HZ = tau * 100 / 15  # r = 15 rad/s per unit, on 100 MVA


class Droop(mosaik_api_v3.Simulator):
    def __init__(self):
        inverter = {"public": True, "params": [], "attrs": ["f_hz", "p_mw"]}
        super().__init__({"type": "time-based", "models": {"Inverter": inverter}})

    def create(self, num, model):
        return [{"eid": "inverter", "type": model}]

    def step(self, time, inputs, max_advance):
        (f_hz,) = inputs["inverter"]["f_hz"].values()
        self.p_mw = -MW_PER_HZ * (f_hz - 60)
        return time + 1

    def get_data(self, outputs):
        return {"inverter": {"p_mw": self.p_mw}}


def simulate(controller, shift_frequency=False, **grid_options):
    """The one time shift that mosaik needs in a loop adds no lag. Shifting the frequency too adds one step."""
    simulators = {"Grid": {"python": "idroop_adapters.mosaik:Grid"}, "Droop": controller}
    with mosaik.World(simulators, {"addr": ("127.0.0.1", 0)}, time_resolution=STEP_S, skip_greetings=True) as world:
        grid = world.start("Grid", **grid_options)
        bus, inverter = grid.Bus(bus=30), world.start("Droop").Inverter()
        shift = {"time_shifted": True, "initial_data": {"f_hz": 60.0}} if shift_frequency else {}
        world.connect(bus, inverter, "f_hz", **shift)
        world.connect(inverter, bus, "p_mw", time_shifted=True, initial_data={"p_mw": 0.0})
        world.run(until=grid.until(), print_progress=False)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    simulate({"python": "__main__:Droop"}, scenario=sys.argv[1], out=sys.argv[2])
    result = idroop_rt.open_run(sys.argv[2])
    if result.summary["degraded"] or not result.ok:
        raise SystemExit(f"not a clean run: {result.status}, {result.summary['degraded'] or 'see summary.json'}")
