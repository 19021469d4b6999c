"""Each device model, the events, the loads, an inverter and the PLL against ANDES, on two machines."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from support import REFERENCE, ROOT
from support.detailed import run_detailed, write_dyr

FOLDER = REFERENCE / "devices"
DATA = tomllib.loads((FOLDER / "cases.toml").read_text(encoding="utf-8"))
STEP_CONTROLLER = """
from idroop_rt import Controller

class Step(Controller):
    def __init__(self, at_s: float, p_mw: float):
        self.at_s, self.p_mw = at_s, p_mw

    def update(self, t_s, f_hz):
        return self.p_mw if t_s > self.at_s - 1e-9 else 0.0
"""


def simulate(case, step_s=0.01):
    tables = {"load": [case["load"]]} if "load" in case else {}
    if step := case.get("step"):
        Path("step.py").write_text(STEP_CONTROLLER)
        params = {"at_s": step["at_s"], "p_mw": step["p_mw"]}
        tables["inverter"] = [{"buses": [step["bus"]], "controller": "step.py:Step", "params": params}]
    if pll := case.get("pll"):
        settings = {f"pll_{key}": value for key, value in pll.items() if key != "bus"}
        tables["inverter"] = [{"buses": [pll["bus"]], "controller": "constant", "sensor": "pll", **settings}]
    files = FOLDER / "two_machines.raw", write_dyr({1: [case["machine"], *case["controls"]], 2: case["other"]})
    events, options = DATA["events"][case["events"]], {"record_voltages": [1], "step_s": step_s}
    result = run_detailed(files, *events, duration_s=case["duration_s"], run=options, **tables)
    assert result.ok
    assert not [note for note in result.summary["notes"] if "limit is moved" in note]
    return result.trace(all_columns=True).iloc[:: round(case["row_s"] / step_s)].reset_index(drop=True)


def stored(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def gaps(trace, reference):
    """The largest differences: of a frequency in mHz, and of the voltage in thousandths of a per unit."""
    gap = 1e3 * (trace[reference.columns] - reference).abs().max(skipna=False)
    assert gap["t_s"] < 1e-6
    return gap.filter(like="_hz_").max(skipna=False), gap["v_pu_1"]


def tolerances(name):
    """In the units of ``gaps``. The frequency moves by about 1,000 mHz in most cases."""
    if name in ("IEEET1_limits", "ESDC1A_limits", "ESDC2A_limits"):
        # While the regulator is at a limit, ANDES's field voltage drifts from the integral of its own equation: by
        # 0.01 per unit in IEEET1_limits, even at 0.5 ms. Our step makes no difference to the gap.
        return 1.5, 0.4
    if name in ("IEEEST_limits", "ST2CUT_limits"):  # the cut-out is a jump, which each program finds within its step
        return 0.8, 0.25
    return 0.3, 0.1


@pytest.mark.parametrize(
    "name",  # a controller from a file starts a process
    [pytest.param(name, marks=[pytest.mark.process] if "step" in case else []) for name, case in DATA["cases"].items()],
)
def test_a_case_follows_andes(name):
    gap_mhz, gap_voltage = gaps(simulate(DATA["defaults"] | DATA["cases"][name]), stored(name))
    assert gap_mhz < tolerances(name)[0]
    assert gap_voltage < tolerances(name)[1]


@pytest.mark.slow
@pytest.mark.process
def test_andes_still_gives_a_stored_trace():
    script = ROOT / "benchmarks" / "peers" / "andes_devices.py"
    subprocess.run([sys.executable, script, "inverter_step", "--out", "."], check=True)
    assert max(gaps(pd.read_csv("inverter_step.csv"), stored("inverter_step"))) < 0.01
