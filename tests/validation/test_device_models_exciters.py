"""What ANDES cannot check in the machines, exciters and stabilisers, on one machine with a load."""

from math import sqrt
from types import SimpleNamespace

import numpy as np
import pytest

from support.detailed import lone_machine, record, run_detailed

GENSAL = {
    **{"Tdop": 5, "Tdopp": 0.05, "Tqopp": 0.09, "H": 4, "D": 2, "Xd": 1.3, "Xq": 0.8, "Xdp": 0.35, "Xdpp": 0.25},
    **{"Xl": 0.12, "S10": 0.1, "S12": 0.4},
}
MACHINE, SEXS = record("GENSAL", GENSAL), "SEXS 0.2 5 80 0.1 -9 9"
SAG = {"kind": "bus_fault", "at_s": 0.25, "bus": 2, "duration_s": 1.0, "x_pu": 0.8}
DURATION_S = 3.0


def run(*records, event=SAG, step_s=0.01, load=(), **network):
    """The voltage at bus 1 and the slip, every 0.1 s."""
    files, options = lone_machine(*records, **network), {"record_voltages": [1, 2], "step_s": step_s}
    result = run_detailed(files, event, duration_s=DURATION_S, run=options, load=list(load))
    assert result.ok
    trace = result.trace().iloc[:: round(0.1 / step_s)]
    return SimpleNamespace(
        v=trace["v_pu_1"].to_numpy(), far_v=trace["v_pu_2"].to_numpy(), slip=trace["f_hz_1"].to_numpy() / 60 - 1
    )


def clip(value, low, high):
    return min(max(value, low), high)


def saturation(e, e1, s1, e2, s2):
    """S(E)·E, whose square root is a straight line."""
    low, high = sqrt(s1 * e1), sqrt(s2 * e2)
    return max(low + (high - low) * (e - e1) / (e2 - e1), 0.0) ** 2


def plain_gensal(exciter, options, dt):
    """By Euler's method, in fluxes. ``exciter`` makes a generator: it is sent Vt, Ifd and the slip."""
    m = SimpleNamespace(**GENSAL)
    load = 0.6 / ((1 + sqrt(1 - 4 * 0.06**2)) / 2)  # the conductance that takes 60 MW behind X = 0.1 from 1 per unit
    outside = 0.1j + 1 / load
    along_q = 1 + 1j * m.Xq / outside
    v = 1j * abs(along_q) / along_q
    i = v / outside
    flux_q, eq = -(m.Xq - m.Xdpp) * i.imag, v.imag + m.Xdp * i.real
    damper, slip, rows = eq - (m.Xdp - m.Xl) * i.real, 0.0, []
    efd = eq + saturation(eq, 1.0, m.S10, 1.2, m.S12) + (m.Xd - m.Xdp) * i.real
    torque, exciter = 0.6, exciter(efd, dt, **options)
    next(exciter)
    for step in range(round(DURATION_S / dt)):
        outside = 0.1j + 1 / (load + (round(0.25 / dt) <= step < round(1.25 / dt)) / 0.8j)
        flux_d = (eq * (m.Xdpp - m.Xl) + damper * (m.Xdp - m.Xdpp)) / (m.Xdp - m.Xl)
        i = complex(-flux_q, flux_d) / (outside + 1j * m.Xdpp)
        rows.append((abs(i * outside), slip))
        unbalance = eq - damper - (m.Xdp - m.Xl) * i.real
        ifd = eq + saturation(eq, 1.0, m.S10, 1.2, m.S12)
        ifd += (m.Xd - m.Xdp) * (i.real + unbalance * (m.Xdp - m.Xdpp) / (m.Xdp - m.Xl) ** 2)
        eq += dt * (exciter.send((abs(i * outside), ifd, slip)) - ifd) / m.Tdop
        damper += dt * unbalance / m.Tdopp
        slip += dt * (torque - (flux_d * i.imag - flux_q * i.real) - m.D * slip) / (2 * m.H)
        flux_q += dt * (-flux_q - (m.Xq - m.Xdpp) * i.imag) / m.Tqopp
    return np.array(rows[:: round(0.1 / dt)]).T


def no_exciter(efd, dt):
    while True:
        yield efd


def plain_dc(efd, dt, *, by_voltage, by_speed, floor):
    """TR = 0.03, KA = 60, TA = 0.05, VRMAX = 2, VRMIN = −9, KE = 0, TE = 0.3, KF = 0.02, TF = 1."""
    curve = 2.3, 0.1, 3.1, 0.35
    ke, regulator, sensed, slow, output = (0.2 - saturation(efd, *curve)) / efd, 0.2, 1.0, efd, None
    while True:
        v, _, slip = yield output
        supply, rate = v if by_voltage else 1.0, efd - slow
        output = efd * (1 + by_speed * slip)
        efd = max(efd + dt * (regulator - ke * efd - saturation(efd, *curve)) / 0.3, floor)
        regulator += dt * (0.2 + 60 * (1 - sensed - 0.02 * rate) - regulator) / 0.05
        regulator = clip(regulator, -9 * supply, 2 * supply)
        sensed, slow = sensed + dt * (v - sensed) / 0.03, slow + dt * rate


def plain_exst1(efd, dt):
    """KA = 100, TA = 0.05, VRMAX = 4, VRMIN = −1, KC = 0.2, KF = 0.01, TF = 1. The lag itself has no limits."""
    rest = regulator = slow = output = efd
    while True:
        v, ifd, _ = yield output
        output, rate = clip(regulator, -v - 0.2 * ifd, 4 * v - 0.2 * ifd), regulator - slow
        regulator += dt * (rest + 100 * (1 - v - 0.01 * rate) - regulator) / 0.05
        slow += dt * rate


def plain_esac1a(efd, dt):
    """KA = 100, TA = 0.05, TE = 0.5, KF = 0.03, TF = 1, KC = 0.1, KD = 0.4, KE = 1, VRMAX = 6, VRMIN = 1."""
    source, output = efd * (1 + 0.577 * 0.1), None
    rest = amplifier = slow = source + 0.4 * efd
    while True:
        v, ifd, _ = yield output
        output, field = source - 0.577 * 0.1 * ifd, source + 0.4 * ifd
        assert 0.1 * ifd < 0.433 * source
        source += dt * (clip(amplifier, 1, 6) - field) / 0.5
        amplifier += dt * (rest + 100 * (1 - v - 0.03 * (field - slow)) - amplifier) / 0.05
        slow += dt * (field - slow)


def plain_esst4b(efd, dt, *, vrmax, vmmax):
    """KPR = KIR = 5, TA = 0.05, KPM = 0.8, KIM = 3, KG = 0.15, KP = 5, and lower limits of −0.1."""
    outer = regulator = 0.15 * efd
    inner, output = efd / 5, efd
    while True:
        v, *_ = yield output
        for _ in range(20):
            wanted = 0.8 * (regulator - 0.15 * output) + inner
            output = (output + 5 * v * clip(wanted, -0.1, vmmax)) / 2
        inner += dt * 3 * (regulator - 0.15 * output) * (-0.1 <= wanted <= vmmax)
        wanted = 5 * (1 - v) + outer
        regulator += dt * (clip(wanted, -0.1, vrmax) - regulator) / 0.05
        outer += dt * 5 * (1 - v) * (-0.1 <= wanted <= vrmax)


DC = "0.03 60 0.05 0 0 2 -9 0 0.3 0.02 1 0 2.3 0.1 3.1 0.35"
FIXED = {"by_voltage": False, "by_speed": False, "floor": -np.inf}
DIAGRAMS = [
    (None, no_exciter, {}),
    (f"IEEEX1 {DC}", plain_dc, FIXED),
    (f"IEEET1 {DC.replace(' 0 0 ', ' ')}", plain_dc, FIXED),
    (f"EXDC2 {DC}", plain_dc, FIXED | {"by_voltage": True, "by_speed": True}),
    (f"ESDC1A {DC}", plain_dc, FIXED | {"floor": 0.0}),
    (f"ESDC2A {DC}", plain_dc, FIXED | {"by_voltage": True, "floor": 0.0}),
    ("EXST1 0 9 -9 0 0 100 0.05 4 -1 0.2 0.01 1", plain_exst1, {}),
    ("ESAC1A 0 0 0 100 0.05 99 -99 0.5 0.03 1 0.1 0.4 1 0 0 0 0 6 1", plain_esac1a, {}),
    ("ESST4B 0 5 5 0.6 -0.1 0.05 0.8 3 9 -0.1 0.15 5 0 99 0 0 0", plain_esst4b, {"vrmax": 0.6, "vmmax": 9}),
    ("ESST4B 0 5 5 9 -0.1 0.05 0.8 3 0.8 -0.1 0.15 5 0 99 0 0 0", plain_esst4b, {"vrmax": 9, "vmmax": 0.8}),
]


@pytest.mark.parametrize(("exciter", "plain", "options"), DIAGRAMS, ids=[(it[0] or "none")[:6] for it in DIAGRAMS])
def test_gensal_and_an_exciter_at_its_limits_follow_their_diagrams(exciter, plain, options):
    # Euler's error is in proportion to its step, so two steps cancel it.
    fine, coarse = (plain_gensal(plain, options, dt) for dt in (0.00025, 0.0005))
    v, slip = 2 * fine - coarse
    # At 10 ms, a limit that is reached within a step costs up to 0.0005 per unit.
    result = run(MACHINE, *filter(None, [exciter]), step_s=0.002)
    assert result.v == pytest.approx(v, abs=1e-4)
    assert result.slip == pytest.approx(slip, abs=1e-5)


@pytest.mark.parametrize(
    "exciter",
    [
        "EXST1 0.02 0.05 -0.02 1 4 80 {} 6 -3 0.1 0.02 0.8",
        "EXST1 0.02 0.05 -0.02 0 0 80 {} 6 -3 0.1 0.02 0.8",
        "EXST1 0.02 0.05 -0.02 1 4 80 {} 6 -3 0.1 0 0",
        "ESST3A 0.02 0.2 -0.2 3 1 5 100 0.04 9 -9 0.5 5 1 9 0.2 0.1 1.2 10 {} 1.1 0",
        "ESST4B 0.02 4 3 1 -0.8 {} 0.9 1.5 1 -0.8 0.15 5 1 9 0.2 0.1 10",
        "SEXS 0.2 5 80 {} 1 3",
    ],
    ids=lambda text: text.split()[0],
)
def test_a_lag_of_zero_is_the_limit_of_short_lags(exciter):
    zero, short, longer = (run(MACHINE, exciter.format(lag_s), step_s=0.005).v for lag_s in (0, 0.001, 0.002))
    # The effect of a short lag is in proportion to it.
    assert zero == pytest.approx(2 * short - longer, abs=1e-4)


def ieeest(code, a1, t5, t6, gain):
    return f"IEEEST {code} 0 {a1} 0 0 0 0 0 0 0 0 0 {t5} {t6} {gain} 9 -9 0 0"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (ieeest(2, 0, 3, 3, 5), ieeest(1, 0, 3, 3, 5)),  # a lone machine's bus has its frequency
        (ieeest(4, 0.1, 0, 0, 0.5), ieeest(1, 0, 8, 0.1, 0.5)),  # the accelerating power is 2·H·ω'
        (ieeest(3, 0, 0, 0.1, -0.5), ieeest(1, 0, 8, 0.1, 0.5)),  # and so is the fall in power, with no governor
        (ieeest(6, 0, 0, 0, -0.1), ieeest(5, 0, 1, 0.02, -0.1)),
        ("ST2CUT 0 0 4 0 0 0.5 0 0.1 0 0 0 0 0 0 0 0 9 -9 0 0", ieeest(1, 0, 8, 0.1, 0.5)),
    ],
    ids=["bus frequency", "accelerating power", "power", "rate of the voltage", "second input"],
)
def test_two_inputs_of_a_stabiliser_that_must_be_equal_are(first, second):
    machine = record("GENSAL", GENSAL | {"D": 0})
    expected = run(machine, SEXS, second).v
    assert run(machine, SEXS, first).v == pytest.approx(expected, abs=1e-7)
    assert abs(run(machine, SEXS).v - expected).max() > 1e-3


def test_reactive_load_follows_the_frequency():
    event = {"kind": "power_step", "at_s": 0.25, "bus": 1, "p_mw": -10.0}
    load = {"power_percent": 100.0, "q_frequency_gain": -2.0}
    result = run("GENCLS 4 0", event=event, load=[load], q_mvar=30.0)
    # The drop along the line gives the load's Q.
    q_pu = (np.sqrt((result.v * result.far_v) ** 2 - 0.06**2) - result.far_v**2) / 0.1
    assert result.slip[-1] < -0.03
    assert q_pu == pytest.approx(0.3 * (1 - 2 * result.slip), abs=1e-6)


def test_a_step_up_transformer_in_the_record_acts_as_one_in_the_network():
    # The line is 0.1 on 100 MVA, which is 0.2 on 200 MVA. In the second network it is moved into the unit's record.
    controls = (
        MACHINE,
        "ESST3A 0.02 0.2 -0.2 7 1 5 100 0.04 9 -9 1 5 1 9 0.2 0.1 9 10 0.4 9 0",
        "TGOV1 0.05 0.4 1 0 1 5 0",
    )
    outside = run(*controls, rating_mva=200.0)
    network = {"line_x_pu": 1e-6, "step_up": "0, 0.2", "voltage_pu": float(outside.far_v[0])}
    inside = run(*controls, rating_mva=200.0, **network)
    assert inside.far_v == pytest.approx(outside.far_v, abs=1e-5)
    assert inside.slip == pytest.approx(outside.slip, abs=1e-6)
