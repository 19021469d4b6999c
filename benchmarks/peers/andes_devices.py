"""Runs the cases of tests/reference/devices/cases.toml in ANDES, and writes their traces beside it.

Name some cases to run only those. All of them take about ten minutes.
"""

import argparse
import tempfile
import tomllib
from math import tau
from pathlib import Path

import andes
import numpy as np

FOLDER = Path(__file__).parents[2] / "tests" / "reference" / "devices"
F_HZ = 60.0
ESAC1A_ORDER = "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN"


def add_event(system, event):
    at_s = event["at_s"]
    if event["kind"] == "impedance_step":
        shunt = system.add("Shunt", {"bus": event["bus"], "g": -event["p_mw"] / 100, "u": 0, "Vn": 138.0})
        system.add("Toggle", {"model": "Shunt", "dev": shunt, "t": at_s})
    elif event["kind"] == "bus_fault":
        impedance = {"rf": event.get("r_pu", 0.0), "xf": event["x_pu"]}
        system.add("Fault", {"bus": event["bus"], "tf": at_s, "tc": at_s + event["duration_s"], **impedance})
    else:
        ends = list(zip(system.Line.bus1.v, system.Line.bus2.v, strict=True))
        system.add("Toggle", {"model": "Line", "dev": system.Line.idx.v[ends.index(tuple(event["buses"]))], "t": at_s})


def add_loads(system, case):
    """Each load becomes a ZIP, so that a plain PQ is left to stand for the inverter's constant power."""
    load, shares = case.get("load", {}), {}
    for part, prefix in (("p", ""), ("q", "q_")):
        current, power = (load.get(f"{prefix}{name}_percent", 0.0) for name in ("current", "power"))
        shares |= {f"k{part}p": power, f"k{part}i": current, f"k{part}z": 100 - power - current}
    for index in list(system.PQ.idx.v):
        system.add("ZIP", {"pq": index, **shares})
    system.PQ.config.update({"p2p": 1.0, "p2z": 0.0})
    if step := case.get("step"):
        inverter = system.add("PQ", {"bus": step["bus"], "p0": -step["p_mw"] / 100, "u": 0, "Vn": 138.0})
        system.add("Toggle", {"model": "PQ", "dev": inverter, "t": step["at_s"]})


def repair(system, case):
    """ANDES 2.0.0 reads ESAC1A's record in another order than PSS/E, and leaves ESDC1A's limits unconnected."""
    for model, *values in map(str.split, case["controls"]):
        if model == "ESAC1A":
            for name, value in zip(ESAC1A_ORDER.split(), values, strict=True):
                getattr(system.ESAC1A, name).v[0] = float(value)
    limiter = system.ESDC1A.LA.lim
    limiter.upper, limiter.lower = system.ESDC1A.VRMAX, system.ESDC1A.VRMIN


def build(case):
    records = [(1, text) for text in (case["machine"], *case["controls"])] + [(2, text) for text in case["other"]]
    with tempfile.TemporaryDirectory() as folder:
        dyr = Path(folder) / "case.dyr"
        dyr.write_text("".join("{} '{}' 1 {} /\n".format(bus, *text.split(" ", 1)) for bus, text in records))
        raw = str(FOLDER / "two_machines.raw")
        system = andes.load(raw, addfile=str(dyr), setup=False, no_output=True, default_config=True)
    repair(system, case)
    add_loads(system, case)
    for event in case["events"]:
        add_event(system, event)
    if pll := case.get("pll"):
        natural = tau * pll["natural_hz"]
        gains = {"Kp": 2 * pll["damping_ratio"] * natural / (tau * F_HZ), "Ki": natural**2 / (tau * F_HZ)}
        system.add("PLL2", {"bus": pll["bus"], **gains})
    system.setup()
    return system


def low_pass(t_s, values, lag_s):
    """By the trapezoidal rule, on ANDES's own steps. Its PLL has no such filter."""
    output = [values[0]]
    for half, before, after in zip(np.diff(t_s) / (2 * lag_s), values, values[1:], strict=False):
        output.append((output[-1] * (1 - half) + half * (before + after)) / (1 + half))
    return np.array(output)


def simulate(case):
    """The columns of its trace."""
    system = build(case)
    system.PFlow.config.tol = 1e-10
    assert system.PFlow.run(), "the power flow did not converge"
    system.TDS.config.update({"tf": case["duration_s"], "tstep": case["andes_step_s"]})
    system.TDS.config.update({"tol": 1e-7, "criteria": 0, "no_tqdm": 1})
    system.TDS.init()
    assert system.TDS.test_ok, "it does not start at rest"
    assert system.TDS.run(no_summary=True), "the simulation failed"
    series, columns = system.dae.ts, {}
    for model in (system.GENROU, system.GENCLS):
        for bus, address in zip(model.bus.v, model.omega.a, strict=True):
            columns[f"f_hz_{bus}"] = series.x[:, address] * F_HZ
    columns["v_pu_1"] = series.y[:, system.Bus.v.a[0]]
    if pll := case.get("pll"):
        slip = low_pass(series.t, series.y[:, system.PLL2.PI_y.a[0]], pll["filter_s"])
        columns[f"measured_hz_{pll['bus']}"] = (1 + slip) * F_HZ
    t_s = np.arange(round(case["duration_s"] / case["row_s"])) * case["row_s"]
    return {"t_s": t_s} | {name: np.interp(t_s, series.t, values) for name, values in columns.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--out", type=Path, default=FOLDER, help="the folder to write to")
    options = parser.parse_args()
    andes.config_logger(40, file=False)
    data = tomllib.loads((FOLDER / "cases.toml").read_text(encoding="utf-8"))
    for name in options.names or data["cases"]:
        case = data["defaults"] | data["cases"][name]
        columns = simulate(case | {"events": data["events"][case["events"]]})
        rows, formats = np.column_stack(list(columns.values())), ["%.2f"] + ["%.6f"] * (len(columns) - 1)
        np.savetxt(options.out / f"{name}.csv", rows, formats, ",", header=",".join(columns), comments="")


if __name__ == "__main__":
    main()
