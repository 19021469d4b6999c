"""Scenarios for the tests of commands on the detailed model."""

from importlib.util import find_spec
from pathlib import Path

from support import require, scenario, write_files

DETAILED = {"model": "detailed", "backend": "numpy"}
OWN_GOVERNOR = """
from pathlib import Path

from idroop_rt.devices import Governor, parameter
from gains import LAG_S

Path("imported").touch()


class MYGOV(Governor):
    R: float = parameter("pu", "droop", positive=True)

    def torque(self, blocks, machine):
        return blocks.lag("valve_pu", machine.electrical_torque.rest - machine.slip / self.R, LAG_S)
"""


def detailed(buses=(30, 32), *, controller="idroop", grid=None, run=None, **more):
    """IEEE-39 for 1 s, with 50 MW lost at 0.2 s."""
    more.setdefault("event", [{"kind": "power_step", "at_s": 0.2, "bus": 30, "p_mw": -50.0}])
    return scenario(
        controller, list(buses), grid=DETAILED | (grid or {}), run={"duration_s": 1.0} | (run or {}), **more
    )


def with_own_governor(**more):
    """Importing its file leaves the file ``imported`` in the working folder."""
    write_files({"code/own.py": OWN_GOVERNOR, "code/gains.py": "LAG_S = 0.2\n"})
    device = [{"buses": [30, 31], "model": "MYGOV", "params": {"R": 0.05}}]
    return detailed(grid={"device_models": ["code/own.py:MYGOV"]}, device=device, **more)


def andes_grid(raw="kundur/kundur.raw", dyr="kundur/kundur_full.dyr"):
    require(spec := find_spec("andes"), "ANDES, for its PSS/E cases")
    cases = Path(spec.origin).parent / "cases"
    return {"network": str(cases / raw), "dyr_file": str(cases / dyr)}
