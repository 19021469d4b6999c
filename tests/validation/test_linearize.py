"""``linearize`` against runs, python-control and closed forms."""

from math import tau

import control
import numpy as np
import pytest

import idroop_rt
from idroop_rt import InputError, Simulation, linearize, load_scenario
from support import scenario
from support.detailed import detailed, lone_machine
from support.low_inertia import SOUND_GAINS, low_inertia, opaque

HARDWARE = {"measurement_filter_s": 0.03, "response_lag_s": 0.02}
GAINS = {"r": 15.0, "nu": 0.1, "delta": 0.5}


def nudged(model, link, controller="idroop", params=GAINS, **run):
    """A step so small that every model is linear."""
    step = {"kind": "power_step", "at_s": 0.0, "bus": 16, "p_mw": -0.01}
    data = scenario(controller, [30, 16], params=params, link=link, event=[step], run=run)
    return data | {"grid": {"model": model}}


def step_response(system, name, size, t_s):
    inputs = np.zeros((len(system.inputs), len(t_s)))
    inputs[system.inputs.index(name)] = size
    return dict(zip(system.outputs, control.forced_response(system.to_control(), t_s, inputs).outputs, strict=True))


def assert_follows(response, trace, within):
    for name, predicted in response.items():
        run = trace[name].to_numpy() - (0 if name.startswith("p_mw") else 60)
        assert np.abs(predicted - run).max() <= within * max(np.abs(run).max(), 1e-9), name


@pytest.mark.parametrize(("model", "within"), [("linear", 1e-6), ("ac", 2e-3), ("detailed", 2e-3)])
@pytest.mark.parametrize("sample_steps", [1, 3])
def test_the_sampled_loop_steps_as_a_run_does(model, within, sample_steps):
    data = nudged(model, HARDWARE | {"delay_s": 0.04, "sample_s": sample_steps / 100})
    system, trace = linearize(data, sampled=True), idroop_rt.run(data, in_process=True).trace()[::sample_steps]
    assert system.dt_s == sample_steps / 100
    assert_follows(step_response(system, "input_mw_16", -0.01, trace["t_s"].to_numpy()), trace, within)


@pytest.mark.parametrize("model", ["linear", "detailed"])
def test_the_sampled_open_loop_answers_a_setpoint_as_a_run_does(model):
    data = nudged(model, HARDWARE | {"delay_s": 0.04}) | {"event": []}
    with Simulation(data, in_process=True, controlled=[30, 16]) as simulation:
        while not simulation.done:
            simulation.step(setpoint_mw={16: 0.01})
        trace = simulation.close().trace(all_columns=True)
    system = linearize(data, loop="open", sampled=True)
    assert system.outputs[-4:] == ["p_mw_16", "p_mw_30", "measured_hz_16", "measured_hz_30"]
    response = step_response(system, "setpoint_mw_16", 0.01, trace["t_s"].to_numpy())
    assert_follows(response, trace, 1e-6 if model == "linear" else 2e-3)


@pytest.mark.parametrize("model", ["linear", "detailed"])
def test_the_ideal_loop_is_the_limit_of_short_steps(model):
    data = nudged(model, HARDWARE, step_s=0.0002, duration_s=1.0)
    trace = idroop_rt.run(data, in_process=True).trace()
    assert_follows(step_response(linearize(data), "input_mw_16", -0.01, trace["t_s"].to_numpy()), trace, 1e-2)


@pytest.mark.parametrize("link", [{}, HARDWARE, {"response_lag_s": 0.02}])
@pytest.mark.parametrize(
    ("controller", "params", "law"),
    [
        ("idroop", GAINS, lambda s: -(0.1 * s + 0.5 / 15) / (s + 0.5)),
        ("virtual_inertia", {"r": 15.0, "mv": 0.02, "filter_s": 0.0}, lambda s: -(0.02 * s + 1 / 15)),
    ],
)
def test_closing_the_open_loop_by_hand_gives_the_closed_loop(link, controller, params, law):
    data = nudged("linear", link, controller, params)
    opened, closed = linearize(data, loop="open"), linearize(data)
    for s in (0.3j, 5j, 40j):
        whole, gain_mw_per_hz = opened.to_control()(s), law(s) * 100 * tau
        (a, b), (c, d) = (np.hsplit(rows, [-2]) for rows in np.vsplit(whole, [-2]))
        setpoints = np.linalg.solve(np.eye(2) - gain_mw_per_hz * d, gain_mw_per_hz * c)
        np.testing.assert_allclose(closed.to_control()(s)[:, : a.shape[1]], a + b @ setpoints, rtol=1e-7, atol=1e-12)


def test_the_noise_inputs_give_the_papers_h2_norm():
    """Σ (k_p² + (k_ω/r)²) / (2·M·(D + 1/R + 1/r)), which holds where every machine has the same droop controller."""
    machines = [{"buses": "generators", "h_s": 50.0}]
    grid = {"damping": 0.0014, "governor_r": 15.0}
    system = linearize(scenario("droop", params={"r": 15.0}, machine=machines, grid=grid)).to_control()
    speeds, noise = ([name for name in system.output_labels if name.startswith("f_hz")], system.input_labels[10:])
    inertia = 2 * 50.0 / (tau * 60)
    expected = 10 * (1 / 15) ** 2 / (2 * inertia * (0.0014 + 2 / 15))
    assert control.norm(system[speeds, noise], 2) ** 2 == pytest.approx(expected, rel=1e-8)


def test_the_common_angle_is_no_mode_and_every_angle_has_its_factor():
    system = linearize(scenario(buses=[30]) | {"inverter": []})
    factors, modes = system.participation(), system.modes()
    assert (len(system.states), system.reference_states) == (19, ["machine 30 angle_rad"])
    assert len(modes) == 10 and np.allclose(factors.sum(axis=1), 1)
    # In a lightly damped swing, each machine's angle and speed take part equally.
    swings = factors[modes["f_hz"] > 0]
    np.testing.assert_allclose(swings.filter(like="angle"), swings.filter(like="speed"), atol=2e-3)


def test_a_factor_is_how_fast_the_pole_moves_with_that_states_own_term():
    system = linearize(low_inertia("idroop", [30, 37], SOUND_GAINS), loop="open", sampled=False)
    mode, factors = system.modes().iloc[0], system.participation().iloc[0]
    pole, slopes = complex(mode["growth_per_s"], tau * mode["f_hz"]), {}
    for index, name in enumerate(system.states):
        if "angle" not in name:  # these are relative in A
            poles = np.linalg.eigvals(system.A + 1e-6 * np.diag(np.arange(len(system.A)) == index))
            slopes[name] = np.abs(poles - pole).min() / 1e-6
    expected = np.array(list(slopes.values()))
    np.testing.assert_allclose(
        factors[list(slopes)] / factors[list(slopes)].sum(), expected / expected.sum(), atol=1e-4
    )


def test_the_delayed_loop_names_the_mode_that_grows_in_a_run(caplog):
    data = low_inertia("idroop", [30, 37, 39], SOUND_GAINS, {"delay_s": 0.16, "rating_mw": 1e5, "energy_mwh": 1e5})
    data = load_scenario(data, {"event": [{"kind": "power_step", "at_s": 0.0, "bus": 30, "p_mw": -1e-6}]})
    assert linearize(data).modes()["growth_per_s"].max() < 0 and "use sampled=True" in caplog.text
    system = linearize(data, sampled=True)
    mode = system.modes().iloc[0]
    f_hz = idroop_rt.run(data.with_overrides({"run.duration_s": 40.0}), in_process=True).trace()["f_hz_30"]
    swing = np.diff(f_hz, 2)
    early, late = swing[1000:1500], swing[1498:]
    assert np.log(late.std() / early.std()) / 9.96 == pytest.approx(mode["growth_per_s"], rel=0.1)
    assert np.sum(np.diff(np.sign(late)) != 0) / 2 / 10 == pytest.approx(mode["f_hz"], abs=0.06)
    assert system.participation().iloc[0].filter(like="link").sum() > 0.01
    assert "modes grow" in system._repr_html_()


def test_long_delays_add_no_false_modes():
    """39 inverters act through 10 machines, so most of their delay lines have only poles at 0."""
    link, params = {"delay_s": 0.3}, {"r": 150.0}
    every = linearize(scenario("droop", "all", params=params, link=link), sampled=True)
    poles = every.modes()["growth_per_s"] + 1j * tau * every.modes()["f_hz"]
    opened = linearize(scenario("droop", "all", params=params), loop="open", sampled=True, buses=[]).to_control()
    for pole in poles:
        z = np.exp(pole / 100)
        loop_gain = opened(z)[-39:] * (-100 * tau / 150) / z**30
        assert np.abs(np.linalg.eigvals(loop_gain) - 1).min() < 1e-3
    assert len(poles) >= 10 + 10 * 30 // 2  # each machine has a swing, and a delay line


def test_one_machine_has_the_pole_of_its_swing_equation():
    system = linearize(detailed(lone_machine("GENCLS 4 2")))
    assert system.modes()["growth_per_s"].tolist() == pytest.approx([-2 / (2 * 4)])
    assert system.A.shape == (1, 1) and system.A[0, 0] == pytest.approx(-0.25)


def test_it_is_of_one_moment_and_says_which():
    data = low_inertia("idroop", [30], SOUND_GAINS, {"rating_mw": 5.0})
    before, after = linearize(data, at_s=0.5), linearize(data)
    assert "f_hz_38" in before.outputs and "f_hz_38" not in after.outputs
    assert "the ideal closed loop at t = 10 s" in repr(after)
    assert any("rating_mw" in warning for warning in after.warnings) and not before.warnings


@pytest.mark.process
def test_what_has_no_linear_model_is_refused_by_name():
    data = opaque(SOUND_GAINS)
    with pytest.raises(InputError, match=r'bus 30 has no linear model.*loop="open"'):
        linearize(data)
    assert "setpoint_mw_30" in linearize(data, loop="open").inputs
    for options, message in [({"loop": "half"}, "closed"), ({"buses": [99]}, "99"), ({"at_s": 11}, "within the run")]:
        with pytest.raises(InputError, match=message):
            linearize(data, **({"loop": "open"} | options))
    with pytest.raises(InputError, match="playback"):
        linearize("playback-step")


FAULT = {"kind": "bus_fault", "bus": 8, "duration_s": 1.5}


@pytest.mark.parametrize(
    ("data", "options", "warning"),
    [
        (scenario("droop", params={"deadband_hz": 0.036}, event=[]), {}, "has a deadband"),
        (scenario("droop", link={"headroom_mw": 0.0}, event=[]), {}, "no headroom"),
        (scenario("droop", [30], link={"sample_s": 0.7}), {"sampled": True}, "wrong f_hz and damping_ratio"),
        (detailed("ieee14"), {}, "touch a limit"),
        (detailed("kundur", FAULT, duration_s=8.0), {}, "loss of synchronism"),
        (scenario(link={"external": True}, controller=None, grid={"model": "ac"}), {"loop": "open"}, "no power from"),
    ],
)
def test_a_model_that_would_mislead_says_why(data, options, warning):
    assert any(warning in text for text in linearize(data, **options).warnings)


def test_a_model_that_holds_has_no_warning():
    assert linearize(detailed("kundur"), sampled=True).warnings == linearize("ieee39-idroop").warnings == []
