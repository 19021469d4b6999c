"""Governors and frequency-dependent loads, on one machine that feeds a constant power with no losses.

The frequency then obeys 2·H·ω' = Tm − P, so closed forms and plain loops give it without our network or blocks.
"""

from collections import deque
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from idroop_rt.models.catalogue import built_in_models
from support.detailed import lone_machine, record, run_detailed

H_S, REST_PU, STEP_S = 5.0, 0.6, 0.001
SWING_PU = {0.5: 0.08, 6.0: -0.2}
GGOV1 = {
    **{"Rselect": 1, "Flag": 0, "R": 0.05, "Tpelec": 0.8, "maxerr": 0.05, "minerr": -0.05, "Kpgov": 10, "Kigov": 2},
    **{"Kdgov": 0, "Tdgov": 1, "Vmax": 1, "Vmin": 0.15, "Tact": 0.4, "Kturb": 1.5, "Wfnl": 0.2, "Tb": 0.3, "Tc": 0.1},
    **{"Teng": 0, "Tfload": 3, "Kpload": 2, "Kiload": 0.67, "Ldref": 1.1, "Dm": 0, "Ropen": 1, "Rclose": -1},
    **{"Kimw": 0, "Aset": 1, "Ka": 10, "Ta": 0.1, "Trate": 0, "db": 0, "Tsa": 4, "Tsb": 5, "Rup": 99, "Rdown": -99},
}
HYGOV = {
    **{"R": 0.05, "r": 0.4, "Tr": 5, "Tf": 0.06, "Tg": 0.4, "VELM": 1, "GMAX": 1, "GMIN": 0, "TW": 1, "At": 1.15},
    **{"Dturb": 0.4, "qNL": 0.08},
}


def clip(value, low, high):
    return min(max(value, low), high)


def run_slip(*governor, steps_pu, duration_s, damping=0.0, rating_mva=100.0, load=None):
    """``steps_pu`` gives more load by its time, on the machine's rating."""
    files = lone_machine(f"GENCLS {H_S} {damping}", *governor, p_mw=REST_PU * rating_mva, rating_mva=rating_mva)
    events = [{"kind": "power_step", "at_s": t, "bus": 1, "p_mw": -p * rating_mva} for t, p in steps_pu.items()]
    loads = [{"power_percent": 100.0, **(load or {})}]
    result = run_detailed(files, *events, duration_s=duration_s, run={"step_s": 0.1}, load=loads)
    assert result.ok
    return result.trace()["f_hz_1"].to_numpy() / 60 - 1


def plain_slip(governor, steps_pu, duration_s):
    """By Euler's method. ``governor`` is a generator: it is sent the slip and the power, and gives the torque."""
    slip, power, slips = 0.0, REST_PU, []
    steps_pu = {round(t_s / STEP_S): p_pu for t_s, p_pu in steps_pu.items()}
    next(governor)
    for step in range(round(duration_s / STEP_S)):
        slips.append(slip)
        power += steps_pu.get(step, 0.0)
        slip += STEP_S * (governor.send((slip, power)) - power) / (2 * H_S)
    return np.array(slips[::100])


def plain_ggov1(g):
    """As drawn: with a true dead time, and with the demand of the last step."""
    base, dt, torque = g.Trate / 100 or 1.0, STEP_S, None
    sensed = power_set = turbine = REST_PU / base
    valve = demand = integral = shield = heat = turbine / g.Kturb + g.Wfnl
    load_integral = valve if g.Kpload else 1.0
    reset = slow_error = slow_slip = 0.0
    engine, reference = deque([turbine] * round(g.Teng / dt)), None
    while True:
        slip, power = yield torque
        droop = g.R * {1: sensed, 0: 0.0, -1: valve, -2: demand}[g.Rselect]
        reference = droop if reference is None else reference
        error = reference + reset - droop - slip
        error = clip(error - clip(error, -g.db, g.db), g.minerr, g.maxerr)
        error_rate, acceleration = (error - slow_error) / g.Tdgov, (slip - slow_slip) / g.Ta
        room = g.Ldref / g.Kturb + g.Wfnl - heat
        demands = (
            integral + g.Kpgov * error + g.Kdgov * error_rate,
            demand + g.Ka * dt * (g.Aset - acceleration),
            min(load_integral + g.Kpload * room, 1.0),
        )
        demand = clip(min(demands), g.Vmin, g.Vmax)
        fuel = valve * (1 + g.Flag * slip)
        engine.append(g.Kturb * (fuel - g.Wfnl))
        burnt, exhaust = engine.popleft(), fuel * (1 + slip) ** min(g.Dm, 0)
        torque = base * (turbine + (burnt - turbine) * g.Tc / g.Tb - max(g.Dm, 0) * slip)

        integral += dt * (g.Kigov / g.Kpgov * (demand - integral) if g.Kpgov else g.Kigov * error)
        load_integral += dt * (g.Kiload / g.Kpload * (demand - load_integral) if g.Kpload else 0.0)
        reset = clip(reset + dt * g.Kimw * (power_set - sensed), -1.1 * g.R, 1.1 * g.R)
        sensed += dt * (power / base - sensed) / g.Tpelec
        slow_error, slow_slip = slow_error + dt * error_rate, slow_slip + dt * acceleration
        valve += dt * clip((demand - valve) / g.Tact, g.Rclose, g.Ropen)
        turbine += dt * (burnt - turbine) / g.Tb
        heat += dt * (shield + (exhaust - shield) * g.Tsa / g.Tsb - heat) / g.Tfload
        shield += dt * (exhaust - shield) / g.Tsb


def plain_hygov(g):
    wanted = gate = flow = REST_PU / g.At + g.qNL
    reference, error, torque = g.R * wanted, 0.0, None
    while True:
        slip, _ = yield torque
        head, error_rate = (flow / gate) ** 2, (reference - g.R * wanted - slip - error) / g.Tf
        torque = g.At * head * (flow - g.qNL) - g.Dturb * gate * slip
        gate += STEP_S * (wanted - gate) / g.Tg
        rate = clip((error + g.Tr * error_rate) / (g.r * g.Tr), -g.VELM, g.VELM)
        wanted = clip(wanted + STEP_S * rate, g.GMIN, g.GMAX)
        error += STEP_S * error_rate
        flow += STEP_S * (1 - head) / g.TW


@cache
def plain_swing(plain, **values):
    return plain_slip(plain(SimpleNamespace(**values)), SWING_PU, 12.0)


def assert_follows(model, plain, usual, changes, within=0.005):
    expected = plain_swing(plain, **usual | changes)
    slip = run_slip(record(model, usual | changes), steps_pu=SWING_PU, duration_s=12.0)
    assert abs(slip - expected).max() < within * abs(expected).max()
    if changes:  # so that each case tests something
        assert abs(plain_swing(plain, **usual) - expected).max() > 0.025 * abs(expected).max()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"Rselect": 0},
        {"Rselect": -1, "Flag": 1},
        {"Rselect": -2},
        {"Flag": 1},
        {"Kdgov": 4, "Tdgov": 0.2},
        {"Kpgov": 0, "Kigov": 1},
        {"Kigov": 0},
        {"Trate": 75},
        {"Teng": 0.3},
        {"Dm": 2},
        {"db": 0.002},
        {"Kimw": 0.02},
        {"maxerr": 0.004, "minerr": -0.006},
        {"Vmax": 0.65, "Vmin": 0.52},
        {"Ropen": 0.02, "Rclose": -0.04},
        {"Ldref": 0.66},
        {"Ldref": 0.66, "Dm": -2, "Flag": 1},
        {"Ldref": 0.66, "Kiload": 0},
    ],
    ids=str,
)
def test_ggov1_follows_its_diagram(changes):
    assert_follows("GGOV1", plain_ggov1, GGOV1, changes)


def test_ggov1s_acceleration_limiter_follows_its_diagram(monkeypatch):
    # The diagram depends on the program's step. That is 1 ms in the plain loop, and our lag stands for 10 ms.
    assert_follows("GGOV1", plain_ggov1, GGOV1, {"Aset": 0.002}, within=0.01)
    monkeypatch.setattr("idroop_rt.models.governors.ggov1._LAST_DEMAND_S", STEP_S)
    assert_follows("GGOV1", plain_ggov1, GGOV1, {"Aset": 0.002})


@pytest.mark.parametrize("changes", [{}, {"VELM": 0.02}, {"GMAX": 0.66, "GMIN": 0.55}], ids=str)
def test_hygov_follows_its_diagram(changes):
    assert_follows("HYGOV", plain_hygov, HYGOV, changes)


def test_a_hydro_gate_that_shuts_leaves_the_no_load_loss():
    slip = run_slip(record("HYGOV", HYGOV | {"Dturb": 0}), steps_pu={0.5: -0.9}, duration_s=90.0, damping=2.0)
    # The model keeps the gate open by 0.01 s/TW.
    assert 2.0 * slip[-1] == pytest.approx(0.3 + 1.15 * (0.01 - 0.08), rel=1e-3)


GOVERNORS = [
    "TGOV1 0.05 0.4 0.8 0 1.5 5 0.5",
    "IEEEG1 0 0 18 0.3 0.1 0.2 0.1 -0.1 0.8 0 0.25 0.3 0 4 0.25 0 0.5 0.3 0 0 0 0",
    "GAST 0.05 0.4 0.15 2 0.75 2 0.8 0 0.5",
    "GAST 0.05 0.4 0.15 2 0.9 2 0.8 0 0",
    record("HYGOV", HYGOV | {"r": 0.2, "Tr": 2, "TW": 0.3, "Dturb": 0, "GMAX": 0.8}),
    record("GGOV1", GGOV1 | {"Ldref": 0.8}),
    record("GGOV1", GGOV1 | {"Ldref": 0.8, "Kpload": 0}),
    record("GGOV1", GGOV1 | {"Rselect": -1, "Trate": 200, "Vmax": 0.8}),
    record("GGOV1", GGOV1 | {"Rselect": -2, "Kturb": 1, "Vmax": 1.2}),
    record("GGOV1", GGOV1 | {"Kigov": 0, "Kpload": 0, "Kiload": 0, "Kturb": 0.9, "Vmax": 1.05}),
]
DAMPED = [record("GGOV1", GGOV1 | {"Dm": 2, **changes}) for changes in ({}, {"Rselect": -1}, {"Kigov": 0})]


def device(text):
    model, *values = text.split()
    return built_in_models()[model].from_values(list(map(float, values)))


@pytest.mark.parametrize("governor", GOVERNORS + DAMPED, ids=lambda text: text.split()[0])
def test_the_stated_gain_is_that_of_the_steady_state(governor):
    slip = run_slip(governor, steps_pu={0.5: 0.02}, duration_s=80.0, rating_mva=250.0)
    assert device(governor).gain_pu(250.0) == pytest.approx(-0.02 / slip[-1], rel=1e-3)


@pytest.mark.parametrize("governor", GOVERNORS, ids=lambda text: text.split()[0])
def test_the_stated_most_power_is_what_an_overloaded_turbine_gives(governor):
    slip = run_slip(governor, steps_pu={0.5: 0.3}, duration_s=80.0, damping=2.0, rating_mva=250.0)
    damping = 2.0 + getattr(device(governor), "Dt", getattr(device(governor), "Dturb", 0.0))
    assert device(governor).max_power_pu(250.0) == pytest.approx(REST_PU + 0.3 + damping * slip[-1], rel=1e-3)


def test_a_load_that_follows_the_frequency_acts_as_damping():
    slip = run_slip(steps_pu={0.0: 0.02}, duration_s=10.0, load={"frequency_gain": 1.8})
    damping, t_s = 1.8 * REST_PU, 0.1 * np.arange(100)
    assert slip == pytest.approx(-0.02 / damping * (1 - np.exp(-damping * t_s / (2 * H_S))), abs=1e-7)
