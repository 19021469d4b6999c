"""``analyze`` on the detailed model, against ANDES's eigenvalues and against runs."""

from math import sqrt, tau
from pathlib import Path

import numpy as np
import pytest

import idroop_rt
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.sampled import SampledLoop
from idroop_rt.analysis.spectrum import Spectrum
from idroop_rt.models.governors.ggov1 import GGOV1
from idroop_rt.plan.build import make_plan
from support import cli, write_scenario
from support.detailed import case_files, detailed

# From ANDES 2.0.0's EIG routine on Kundur's files: every eigenvalue with a positive imaginary part.
KUNDUR_POLES = [
    *(-0.139534 + 4.064576j, -0.604719 + 6.960471j, -0.637573 + 7.171634j, -0.8615 + 1.134591j, -0.52944 + 0.727737j),
    *(
        -0.313812 + 0.430899j,
        -0.359354 + 0.384571j,
        -0.359914 + 0.37877j,
        -49.199107 + 0.464497j,
        -49.203391 + 0.341428j,
    ),
]
# Of the first of those, from the eigenvectors of ANDES's state matrix: each machine's speed and angle.
INTER_AREA_FACTORS = {1: (0.11291, 0.10724), 2: (0.05437, 0.05162), 3: (0.10981, 0.10395), 4: (0.19261, 0.18244)}
MORE_LOAD = {"kind": "power_step", "bus": 8, "p_mw": -20.0}


def poles_of(modes):
    return np.array(
        [tau * it["f_hz"] * (1j - it["damping_ratio"] / sqrt(1 - it["damping_ratio"] ** 2)) for it in modes]
    )


def inverters(sensor, delay_s=0.0, nu=0.5):
    law = {"controller": "idroop", "params": {"r": 6.0, "nu": nu, "delta": 1.0}}
    return [{"buses": [7, 9], "sensor": sensor, "delay_s": delay_s, **law}]


def test_kundurs_modes_and_participation_factors_are_those_of_andes():
    modes = idroop_rt.analyze(detailed("kundur"))["ideal"]["modes"]
    assert np.sort(poles_of(modes)) == pytest.approx(np.sort(KUNDUR_POLES), abs=1e-5)
    factors = {(part["device"], part["state"]): part["factor"] for part in modes[0]["participation"]}
    for bus, expected in INTER_AREA_FACTORS.items():
        found = [factors[f"GENROU {bus} '1'", state] for state in ("slip_pu", "angle_rad")]
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_npccs_modes_are_those_of_andes():
    import andes

    raw, dyr = map(str, case_files("npcc"))
    system = andes.load(raw, addfile=dyr, no_output=True, default_config=True)
    assert system.PFlow.run() and system.EIG.run()
    theirs, ours = (
        system.EIG.mu[system.EIG.mu.imag > 1e-4],
        poles_of(idroop_rt.analyze(detailed("npcc"))["ideal"]["modes"]),
    )
    assert len(ours) == len(theirs)
    assert max(np.abs(ours - pole).min() for pole in theirs) < 1e-4


@pytest.mark.parametrize("sensor", ["ideal", "pll"])
def test_the_linear_model_follows_a_run_through_a_small_step(sensor):
    """With every kind of load, a stabiliser that reads a remote bus's frequency, and a delay."""
    stabiliser = {"ICS": 2, "IB": 5, "T5": 10.0, "T6": 10.0, "KS": 5.0, "LSMAX": 0.1, "LSMIN": -0.1}
    case = detailed(
        "kundur",
        {"kind": "power_step", "at_s": 0.0, "bus": 8, "p_mw": -0.1},
        load=[{"current_percent": 30.0, "power_percent": 40.0, "frequency_gain": 2.0, "q_frequency_gain": -1.0}],
        device=[{"buses": [1], "model": "IEEEST", "params": stabiliser}],
        inverter=inverters(sensor, 0.03),
    )
    trace = idroop_rt.run(case, in_process=True).trace()
    loop = Prediction(make_plan(idroop_rt.load_scenario(case))).loop
    model, size = SampledLoop(loop), len(loop.grid.a)
    step = loop.grid.channels([make_plan(idroop_rt.load_scenario(case)).inverter_at(8)], with_noise=False).gamma[:, 0]
    vector, omegas = np.zeros(model.phases[0].shape[1]), []
    for _ in range(len(trace)):
        omegas.append(loop.grid.c @ vector[:size])
        vector[: model.size] = (model.phases[0] @ vector)[: model.size]
        vector[:size] -= 0.001 * step
    run_hz = trace[[f"f_hz_{bus}" for bus in (1, 2, 3, 4)]].to_numpy() - 60
    assert np.abs(np.array(omegas) / tau - run_hz).max() < 1e-3 * np.abs(run_hz).max()


@pytest.mark.parametrize(
    ("case", "event"),
    [
        ("ieee14", {"kind": "power_step", "bus": 9, "p_mw": 60.0}),  # two valves close to their limits
        ("case39", {"kind": "generator_trip", "bus": 38}),  # one opens to its limit
        ("kundur", {"kind": "impedance_step", "bus": 8, "p_mw": -200.0}),
        ("case39", {"kind": "line_trip", "buses": [21, 22]}),
    ],
)
def test_the_steady_state_is_where_a_run_ends(case, event):
    droop = [{"buses": [4], "controller": "droop", "params": {"r": 10.0}}]
    scenario = detailed(case, event, duration_s=200.0, run={"step_s": 0.05}, inverter=droop)
    found, result = idroop_rt.analyze(scenario), idroop_rt.run(scenario, in_process=True)
    assert found["steady_state_hz"] == pytest.approx(result.summary["final_hz"], abs=1e-6)
    assert found["inverters"][0]["steady_p_mw"] == pytest.approx(result.trace()["p_mw_4"].iloc[-1], abs=1e-3)
    assert found["sampled"]["nadir_hz"] == pytest.approx(result.summary["nadir_hz"], abs=1e-6)


def test_the_governors_share_is_their_droop():
    found = idroop_rt.analyze(detailed("kundur", MORE_LOAD))
    mw_per_hz = 4 * 900 / 0.05 / 60
    assert found["sharing"]["governors_mw"] == pytest.approx(mw_per_hz * (60 - found["steady_state_hz"]), rel=1e-6)


@pytest.mark.process
def test_an_integrator_brings_the_frequency_back():
    Path("pi.py").write_text(
        "from idroop_rt import Controller, TransferFunction\n"
        "class Integral(Controller):\n"
        "    total = 0.0\n"
        "    def update(self, t_s, f_hz):\n"
        "        before, self.total = self.total, self.total - 0.1 * self.site.omega(f_hz) * self.site.sample_s\n"
        "        return before * self.site.base_mva\n"
        "    def linear_form(self):\n"
        "        return TransferFunction([-0.1], [1.0, 0.0])\n"
    )
    scenario = detailed("kundur", MORE_LOAD, duration_s=400.0, run={"step_s": 0.05})
    scenario["inverter"] = [{"buses": [7], "controller": "pi.py:Integral"}]
    found, trace = idroop_rt.analyze(scenario), idroop_rt.run(scenario, in_process=True).trace()
    assert found["steady_state_hz"] == 60
    assert Prediction(make_plan(idroop_rt.load_scenario(scenario))).steady_p_mw[7] == pytest.approx(
        trace["p_mw_7"].iloc[-1], abs=1e-3
    )


@pytest.mark.process
@pytest.mark.parametrize(("sensor", "nu"), [("ideal", 2.0), ("pll", 0.8)])
def test_agent_processes_are_stable_at_the_delay_margin_and_not_one_step_beyond(sensor, nu):
    kick = [{"kind": "power_step", "at_s": at_s, "bus": 8, "p_mw": p_mw} for at_s, p_mw in ((0.0, -0.1), (0.1, 0.1))]

    def case(delay_s):
        return detailed("kundur", *kick, duration_s=40.0, run={"step_s": 0.02}, inverter=inverters(sensor, delay_s, nu))

    def growth(delay_s):
        p_mw = idroop_rt.run(case(delay_s)).trace()["p_mw_9"].to_numpy()
        return np.ptp(p_mw[1700:2000]) / np.ptp(p_mw[1000:1300])

    margin_s = idroop_rt.analyze(case(0.0))["throughout"]["delay_margin_s"]
    assert growth(margin_s) < 1 < growth(margin_s + 0.02)


def test_the_spectrum_and_the_state_space_agree_on_the_variance():
    case = detailed("kundur", inverter=inverters("pll", 0.05), noise={"power": 0.01, "frequency": 0.01})
    loop = Prediction(make_plan(idroop_rt.load_scenario(case))).loop
    assert Spectrum(loop).stable
    assert Spectrum(loop).summed_variance() == pytest.approx(SampledLoop(loop).summed_variance(), rel=1e-3)


def test_the_variance_is_that_of_a_run():
    noise, metrics = {"power": 0.01, "frequency": 0.02}, {"variance_from_s": 20.0}
    case = detailed(
        "kundur", duration_s=3000.0, run={"step_s": 0.05}, inverter=inverters("ideal"), noise=noise, metrics=metrics
    )
    measured = idroop_rt.run(case, in_process=True).summary["variance_hz2"]
    assert measured == pytest.approx(idroop_rt.analyze(case)["sampled"]["variance_hz2"], rel=3 * sqrt(2 * 3 / 3000))


def test_a_stabiliser_of_the_wrong_sign_is_found_to_be_unstable():
    wrong = {"ICS": 1, "T5": 10.0, "T6": 10.0, "T1": 0.5, "T2": 0.02, "KS": -30.0, "LSMAX": 0.1, "LSMIN": -0.1}
    case = detailed(
        "kundur", MORE_LOAD, duration_s=30.0, device=[{"buses": "generators", "model": "IEEEST", "params": wrong}]
    )
    assert idroop_rt.analyze(case)["throughout"]["stable"] is False
    summary = idroop_rt.run(case, in_process=True).summary
    assert summary["nadir_hz"] < 59
    assert summary["oscillating"] is not False  # each swing lasts half the run


def test_a_mode_of_the_grid_itself_that_grows_without_swinging_is_named():
    found = idroop_rt.analyze(detailed("npcc"))
    assert found["ideal"]["growth_per_s"] == pytest.approx(0.0112285839, abs=1e-8)  # as in ANDES
    assert (
        "(at 0.011 per second without delays, most of all in IEEEX1 23 '2' and IEEEX1 23 '1')"
        in found["throughout"]["reason"]
    )


def test_without_reserve_there_is_no_steady_state():
    full = [{"buses": "generators", "model": "TGOV1", "params": {"VMAX": 0.5}}]
    found = idroop_rt.analyze(
        detailed("kundur", {**MORE_LOAD, "p_mw": -200.0}, device=full, load=[{"power_percent": 100.0}])
    )
    assert (found["steady_state_hz"], found["throughout"]["stable"]) == (None, None)
    assert any("no equilibrium" in note for note in found["notes"])


def test_two_integrators_that_hold_one_voltage_are_no_instability():
    """NPCC has two units at bus 23. How they share the reactive power is then free, and moves no frequency."""
    gains = {"TR": 0.02, "KPR": 4.0, "KIR": 4.0, "TA": 0.02, "KPM": 1.0, "KIM": 0.0, "KG": 0.0, "KP": 6.0, "KI": 0.0}
    limits = {"VRMAX": 1.0, "VRMIN": -1.0, "VMMAX": 1.0, "VMMIN": -1.0, "VBMAX": 8.0}
    case = detailed("npcc", device=[{"buses": [23], "model": "ESST4B", "params": gains | limits}])
    assert idroop_rt.analyze(case)["ideal"]["growth_per_s"] < -0.01


def test_a_classical_machine_on_an_infinite_bus_swings_as_the_formula_says():
    infinite = [{"buses": [1, 2, 3], "model": "GENCLS", "params": {"H": 0.0}}]
    machine = [{"buses": [4], "model": "GENCLS", "params": {"H": 4.0, "D": 2.0}}]
    off = [{"buses": "all", "model": model, "enabled": False} for model in ("TGOV1", "EXDC2")]
    found = idroop_rt.analyze(detailed("kundur", MORE_LOAD, device=infinite + machine + off))
    (pole,) = poles_of(found["ideal"]["modes"])
    assert pole.real == pytest.approx(-2.0 / (4 * 4.0), rel=1e-6)
    assert 0.5 < pole.imag / tau < 3
    assert found["steady_state_hz"] == pytest.approx(60, abs=1e-9)


@pytest.mark.process
def test_the_certificate_says_that_it_does_not_cover_this_model():
    printed = cli("analyze", "ieee39-detailed", "--set", "run.duration_s=2", "--set", "grid.backend=numpy").stdout
    assert "does not cover the detailed model" in printed
    assert "GENROU" in printed.partition("largest participation")[2]


def test_a_governor_inside_its_deadband_is_out_of_the_loop():
    values = "1 1 .04 1 .05 -.05 10 2 0 1 1 .15 .5 1.5 .2 .1 0 0 3 2 .67 1 0 .1 -.1 0 .01 10 .1 0 .002 4 5 99 -99"
    params = dict(zip(GGOV1.parameters(), map(float, values.split()), strict=True)) | {"Flag": 0.0}
    banded, without = (
        idroop_rt.analyze(detailed("kundur", device=[{"buses": [1], **device}]))["ideal"]
        for device in ({"model": "GGOV1", "params": params}, {"model": "TGOV1", "enabled": False})
    )
    assert banded["stable"]
    assert poles_of(banded["modes"])[:3] == pytest.approx(poles_of(without["modes"])[:3])


BANDED = """
from idroop_rt.devices import Governor, clip, maximum, minimum, parameter

class CLIPPED(Governor):
    DB: float = parameter("pu", "deadband")

    def outside(self, slip):
        return slip - clip(slip, -self.DB, self.DB)

    def torque(self, blocks, machine):
        return blocks.lag("valve_pu", machine.electrical_torque.rest - self.outside(machine.slip) / 0.05, 0.49)

class TWOSIDED(CLIPPED):
    def outside(self, slip):
        return maximum(slip - self.DB, 0.0) + minimum(slip + self.DB, 0.0)
"""


def with_band(model, width_pu, *events, **tables):
    Path("banded.py").write_text(BANDED)
    tables["device"] = [{"buses": "all", "model": model, "params": {"DB": width_pu}}, *tables.get("device", [])]
    return detailed("kundur", *events, grid={"device_models": [f"banded.py:{model}"]}, **tables)


@pytest.mark.parametrize("model", ["CLIPPED", "TWOSIDED"])
def test_a_deadband_of_no_width_is_no_deadband(model):
    plain = detailed("kundur", device=[{"buses": "all", "model": "TGOV1", "params": {"T2": 0.0, "T3": 0.0}}])
    ours, expected = (poles_of(idroop_rt.analyze(case)["ideal"]["modes"]) for case in (with_band(model, 0.0), plain))
    assert ours == pytest.approx(expected, abs=1e-6)


def test_the_variance_has_a_caveat_if_the_noise_reaches_a_deadband_or_a_limit():
    noise, at_limit = {"power": 0.03}, [{"buses": [2], "model": "TGOV1", "params": {"VMAX": 0.5}}]
    for case in (detailed("kundur", noise=noise), with_band("CLIPPED", 0.0, noise=noise)):
        assert idroop_rt.analyze(case)["caveats"]["variance"] == []
    for case in (with_band("CLIPPED", 2e-4, noise=noise), detailed("kundur", noise=noise, device=at_limit)):
        assert "a limit or a deadband acts" in idroop_rt.analyze(case)["caveats"]["variance"][0]


def test_governors_inside_their_deadbands_are_not_called_unstable():
    fixed_field = [
        {"buses": "all", "model": "EXDC2", "enabled": False},
        {"buses": "all", "model": "GENCLS", "params": {"H": 6.0}},
    ]
    droop = [{"buses": [7, 9], "controller": "virtual_inertia", "params": {"r": 1e12, "mv": 0.1, "filter_s": 1.0}}]
    verdict = idroop_rt.analyze(with_band("CLIPPED", 2e-4, device=fixed_field, inverter=droop))["throughout"]
    assert verdict["stable"] is None
    assert "inside a deadband" in verdict["reason"]


@pytest.mark.process
def test_a_run_whose_frequency_runs_away_says_so():
    no_governors = [{"buses": "all", "model": "TGOV1", "enabled": False}]
    step = {"kind": "impedance_step", "bus": 8, "p_mw": -300.0}
    case = detailed("kundur", step, duration_s=25.0, grid={"backend": "numpy"}, device=no_governors)
    case["load"] = [{"power_percent": 50.0}]
    case["device"] += [
        {"buses": [1], "model": "TGOV1", "params": {"R": 0.05, "T1": 0.5, "T2": 0, "T3": 0, "VMIN": 0, "VMAX": 0.82}}
    ]
    printed = " ".join(cli("run", write_scenario(case), "--in-process", "--no-figure").stdout.split())
    assert "A real grid's protection would have acted" in printed
    assert "Stability unknown: from t = 1 s" in printed
