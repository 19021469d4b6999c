"""The detailed model's method, its events, and how it ends when the grid is lost."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import idroop_rt
from idroop_rt import InputError
from idroop_rt.grid.detailed import grid, injections
from idroop_rt.network.data import Network
from support.detailed import case_files, detailed, run_detailed

FAULT = {"kind": "bus_fault", "bus": 8, "duration_s": 0.1}
DROOP = {"controller": "droop", "params": {"r": 6.0}}
WAVES = """
from idroop_rt.devices import Governor, cos, exp, parameter, select, sqrt

class WAVES(Governor):
    K: float = parameter("pu", "gain")

    def torque(self, blocks, machine):
        slip = blocks.lag("slip_pu", machine.slip, 0.1) * self.K
        return machine.electrical_torque.rest * select(slip, exp(-slip), cos(slip) * sqrt(1 - slip) / (1 + abs(slip)))
"""


def frequencies(result):
    return result.trace().filter(like="f_hz_").to_numpy()


@pytest.mark.parametrize("dense_nodes", [1000, 0])
def test_numba_and_numpy_agree(dense_nodes, monkeypatch, tmp_path):
    """With every operation, every kind of load, limits that act, and both ways of solving the network."""
    monkeypatch.setattr(injections, "MAX_DENSE_NODES", dense_nodes)
    (tmp_path / "waves.py").write_text(WAVES)
    events = FAULT, {"kind": "generator_trip", "at_s": 1.5, "bus": 2}, {"kind": "power_step", "bus": 9, "p_mw": -5.0}
    tables = {
        "load": [{"current_percent": 20.0, "power_percent": 50.0, "frequency_gain": 1.0}],
        "device": [{"buses": [1], "model": "WAVES", "params": {"K": 20.0}}],
        "inverter": [{"buses": [4, 13], "sensor": "pll", "rating_mw": 10.0, **DROOP}],
        "noise": {"power": 0.001},
        "run": {"record_voltages": "all"},
    }
    results = [
        run_detailed(
            "ieee14", *events, duration_s=3.0, grid={"backend": name, "device_models": ["waves.py:WAVES"]}, **tables
        )
        for name in ("numba", "numpy")
    ]
    assert [(result.status, result.summary["backend"]) for result in results] == [
        ("completed", "numba"),
        ("completed", "numpy"),
    ]
    compiled, plain = (result.trace() for result in results)
    assert np.ptp(frequencies(results[0])) > 0.2
    assert np.abs(compiled - plain).to_numpy().max() < 1e-5


def test_the_error_falls_with_the_fourth_power_of_the_step():
    def f_hz(step_s):
        result = run_detailed(
            "kundur",
            {"kind": "impedance_step", "at_s": 0.0, "bus": 8, "p_mw": -50.0},
            duration_s=1.0,
            run={"step_s": step_s},
        )
        return frequencies(result)[:: round(0.01 / step_s)]

    exact = f_hz(0.000625)
    coarse, fine = (np.abs(f_hz(step_s) - exact).max() for step_s in (0.005, 0.0025))
    assert 12 < coarse / fine < 22


def test_a_long_step_is_cut_into_substeps():
    trip = {"kind": "generator_trip", "bus": 2}
    short, long = (frequencies(run_detailed("ieee14", trip, run={"step_s": step_s})) for step_s in (0.01, 0.5))
    assert long == pytest.approx(short[::50], abs=1e-12)


def test_a_very_short_lag_gets_substeps_or_is_named():
    def case(lag_s):
        device = [{"buses": [1], "model": "EXDC2", "params": {"TR": lag_s}}]
        return detailed("kundur", {"kind": "power_step", "bus": 8, "p_mw": -50.0}, duration_s=2.0, device=device)

    short, none = (frequencies(idroop_rt.run(case(lag_s), in_process=True)) for lag_s in (1e-4, 0.0))
    assert short == pytest.approx(none, abs=1e-6)
    with pytest.raises(InputError, match="EXDC2 1 '1' sensed_voltage_pu has a time constant of 1e-07 s"):
        idroop_rt.run(case(1e-7), in_process=True)


def test_classical_machines_give_the_ac_model():
    """Two separate programs for the same equations."""
    events = [
        {"kind": "impedance_step", "at_s": 0.5, "bus": 16, "p_mw": -100.0},
        {"kind": "line_trip", "at_s": 1.0, "buses": [21, 22]},
        {"kind": "load_ramp", "at_s": 1.5, "bus": 4, "p_mw": 50.0, "duration_s": 1.0},
        {"kind": "generator_trip", "at_s": 2.0, "bus": 30},
    ]
    shared = {"run": {"duration_s": 4.0, "step_s": 0.002}, "event": events, "inverter": [{"buses": [3, 31], **DROOP}]}
    ac = idroop_rt.run({"grid": {"model": "ac", "damping": 0.0, "governor_r": 1e9}, **shared}, in_process=True)
    saved = str(ac.path / "network.npz")  # which has H and x'd, and no devices
    classical = idroop_rt.run({"grid": {"model": "detailed", "network": saved}, **shared}, in_process=True)
    assert any("classical (GENCLS)" in note for note in classical.summary["notes"])
    assert np.abs(frequencies(classical) - frequencies(ac)).max() < 2e-5


def test_in_the_linear_model_an_impedance_step_is_a_power_step():
    step = {"at_s": 0.1, "bus": 16, "p_mw": -100.0}
    one, other = (
        frequencies(idroop_rt.run({"run": {"duration_s": 1.0}, "event": [{"kind": kind, **step}]}, in_process=True))
        for kind in ("impedance_step", "power_step")
    )
    assert one == pytest.approx(other, abs=1e-12)


def test_a_fault_holds_the_voltage_down_for_its_duration_only():
    trace = run_detailed("kundur", FAULT, duration_s=2.0, run={"record_voltages": [8]}).trace()
    assert trace["t_s"][trace["v_pu_8"] < 0.05].tolist() == pytest.approx(np.arange(100, 110) / 100)


def test_a_line_that_opens_during_a_fault_leaves_the_fault_on():
    trip = {"kind": "line_trip", "at_s": 1.05, "buses": [8, 9], "circuit": 1}
    trace = run_detailed("kundur", FAULT, trip, duration_s=1.2, run={"record_voltages": [8]}).trace()
    assert (trace["v_pu_8"] < 0.05).sum() == 10


def test_a_long_fault_ends_in_loss_of_synchronism():
    case = detailed("case39", {**FAULT, "bus": 29, "duration_s": 0.5})
    summary = idroop_rt.run(case, in_process=True).summary
    assert summary["status"] == "diverged"
    assert "loss of synchronism: the machine at bus 38" in summary["reason"]
    assert idroop_rt.analyze(case)["throughout"]["stable"] is False


def test_a_power_that_the_network_cannot_carry_is_not_passed_off_as_delivered():
    summary = run_detailed("ieee14", {"kind": "power_step", "bus": 14, "p_mw": -150.0}).summary
    assert summary["status"] == "diverged"
    assert "the voltage collapsed at bus 14" in summary["reason"]


def test_a_fault_at_an_inverter_is_survived_and_reported():
    summary = run_detailed("kundur", FAULT, inverter=[{"buses": [8], **DROOP}]).summary
    assert summary["status"] == "completed"
    assert any("fell under 0.7 per unit, most of all at bus 8" in note for note in summary["notes"])


def test_one_unit_of_a_bus_trips_and_then_the_other():
    first, second = ({"kind": "generator_trip", "bus": 23, "unit": unit} for unit in ("1", 2))
    both, whole = (
        frequencies(run_detailed("npcc", *events, duration_s=2.0))
        for events in ((first, second), ({"kind": "generator_trip", "bus": 23},))
    )
    assert np.array_equal(both, whole)
    one = frequencies(run_detailed("npcc", first, duration_s=2.0))
    assert 0.3 < (60 - one[-1].mean()) / (60 - whole[-1].mean()) < 0.7
    with pytest.raises(InputError, match="bus 23 has no unit '3'; choose from 1, 2"):
        run_detailed("npcc", {**first, "unit": 3})
    with pytest.raises(InputError, match="unit 23 '1' has already tripped"):
        run_detailed("npcc", first, first)


@pytest.mark.parametrize(
    "tables",
    [
        {"event": [{**FAULT, "at_s": 1.0}]},
        {"event": [{"kind": "generator_trip", "at_s": 1.0, "bus": 30, "unit": "1"}]},
        {"inverter": [{"buses": [30], "sensor": "pll", **DROOP}]},
        {"run": {"record_voltages": "all"}},
    ],
)
def test_the_simpler_models_refuse_what_they_cannot_do(tables):
    with pytest.raises(InputError, match=r'needs grid.model = "detailed"'):
        idroop_rt.run({"grid": {"model": "ac"}, **tables}, in_process=True)


def test_without_numba_it_runs_on_numpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(grid, "find_spec", lambda name: None)
    assert run_detailed("kundur", duration_s=0.1).summary["backend"] == "numpy"
    with pytest.raises(InputError, match="needs the 'numba' extra"):
        run_detailed("kundur", grid={"backend": "numba"})


@pytest.mark.parametrize("held", ["power", "impedance"])
def test_a_converter_plant_is_a_load_of_the_opposite_sign(held, tmp_path):
    """IEEE 14 with a converter at bus 3, against the same grid with that power taken off the bus's load."""
    raw, dyr = case_files("ieee14")
    others = [record for record in dyr.read_text().split("/") if record.split()[:1] not in (["3"], [])]
    (tmp_path / "case.dyr").write_text("/\n".join([*others, "3 'REGCA1' 1 0 ", ""]))
    step, keys = {"kind": "impedance_step", "bus": 4, "p_mw": -30.0}, {"converters": held, "reactive_limits": "stored"}
    mix = {"load": [{"buses": [3], "power_percent": 100.0}] if held == "power" else []}
    with_plant = run_detailed((raw, tmp_path / "case.dyr"), step, grid=keys, **mix)
    assert any(f"each is a constant {held}" in note and "REGCA1" in note for note in with_plant.summary["notes"])

    network = Network.load(with_plant.path / "network.npz")
    with (tmp_path / "merged.npz").open("wb") as file:
        replace(network, units=[unit for unit in network.units if not unit.is_converter]).write(file)
    as_load = run_detailed(str(tmp_path / "merged.npz"), step, **mix)
    assert frequencies(with_plant) == pytest.approx(frequencies(as_load), abs=1e-7)


def test_the_order_of_a_buss_units_changes_no_frequency(tmp_path):
    raw, dyr = case_files("npcc")
    lines = raw.read_text().splitlines()
    start = next(number for number, line in enumerate(lines) if "begin generator" in line.lower())
    first = next(number for number in range(start, len(lines)) if lines[number].split(",")[0].strip() == "23")
    lines[first : first + 2] = lines[first + 1], lines[first]
    (tmp_path / "swapped.raw").write_text("\n".join(lines))
    given, swapped = (
        run_detailed((file, dyr), {**FAULT, "bus": 22}, duration_s=2.0) for file in (raw, tmp_path / "swapped.raw")
    )
    assert frequencies(swapped) == pytest.approx(frequencies(given), abs=1e-9)
