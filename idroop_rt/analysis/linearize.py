"""``linearize``: the loop at one moment of a scenario, in MW and Hz, with the names of a run's trace."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import tau
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from idroop_rt.analysis.grid_model import TooLarge
from idroop_rt.analysis.ideal import IdealLoop
from idroop_rt.analysis.laws import LinearLaw, RationalFunction
from idroop_rt.analysis.linear_system import LinearSystem, Matrices
from idroop_rt.analysis.linear_warnings import linear_warnings
from idroop_rt.analysis.loop import Loop, Port
from idroop_rt.analysis.participation import StateLabel
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.sampled import SampledLoop
from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.common.text import plain
from idroop_rt.common.units import BASE_MVA
from idroop_rt.controller import TransferFunction
from idroop_rt.errors import InputError
from idroop_rt.grid.exact_step import discretize
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.machines import select_buses
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.results.trace import FREQUENCY, INPUT, MEASURED, POWER, SETPOINT
from idroop_rt.scenario.events import ImpedanceStep, LoadRamp, PowerStep
from idroop_rt.scenario.load import ScenarioSource, load_scenario

NOISE = "noise_hz_"
_ZERO = RationalFunction(TransferFunction([0.0]))
_NO_LAW = LinearLaw(_ZERO, _ZERO.realisation)


def linearize(
    scenario: ScenarioSource,
    *,
    loop: Literal["closed", "open"] = "closed",
    sampled: bool = False,
    at_s: float | None = None,
    buses: Iterable[Bus] | None = None,
) -> LinearSystem:
    """The linear model of a scenario as it stands at ``at_s``, or at its end.

    The open loop has the inverters without their controllers. With ``sampled`` it steps as a run does, with the links'
    delays. Power can be injected at ``buses``, which are by default those of the machines and of the events.
    """
    if loop not in ("closed", "open"):
        raise InputError(f'loop must be "closed" or "open", not {loop!r}')
    if isinstance(buses, str | int):
        raise InputError(f"buses takes a list, such as [{buses!r}]")
    plan = make_plan(load_scenario(scenario))
    with threadpool_limits(1):
        prediction = Prediction(plan, at_s)
        grid, is_open = prediction.loop.grid.with_every_angle(), loop == "open"
        whole_loop = Loop(grid, _ports(prediction, is_open), 0.0, 0.0)
        injected = _injected_buses(prediction, buses)
        try:
            with np.errstate(all="ignore"):
                injection, dt_s = grid.drive(injected), None
                if sampled:
                    matrices, period_steps = _sampled(whole_loop, injection, is_open)
                    dt_s = plan.time_s(period_steps)
                else:
                    matrices = (_ideal_open if is_open else _ideal_closed)(whole_loop, injection)
        except (TooLarge, np.linalg.LinAlgError) as reason:
            raise InputError(f"this loop cannot be linearised: {reason}") from None
        if not all(np.isfinite(matrix).all() for matrix in (matrices.a, matrices.b, matrices.c, matrices.d)):
            raise InputError("this loop cannot be linearised: its gains overflow the equations")
        warnings = linear_warnings(prediction, is_open=is_open, dt_s=dt_s)
    for warning in warnings:
        logging.getLogger("idroop_rt").warning("warning: %s", plain(warning))
    ports = [port.inverter.bus for port in whole_loop.ports]
    driven = ports if sampled or is_open else [ports[index] for index in _noisy_ports(whole_loop)]
    inputs = [*_named(INPUT, injected), *_named(SETPOINT if is_open else NOISE, driven)]
    outputs = [
        *_named(FREQUENCY, grid.machine_buses),
        *_named(POWER, ports),
        *_named(MEASURED, ports if is_open else []),
    ]
    return LinearSystem(
        _in_mw_and_hz(matrices, inputs, outputs),
        np.pad(grid.idle, [(0, len(matrices.a) - len(grid.a)), (0, 0)]),
        inputs=inputs,
        outputs=outputs,
        dt_s=dt_s,
        at_s=plan.time_s(prediction.step),
        title=f"the {'sampled' if sampled else 'ideal'} {loop} loop",
        warnings=warnings,
        notes=[_left_out(sampled), *all_notes(plan), *([] if is_open else prediction.law_notes)],
    )


def _ports(prediction: Prediction, is_open: bool) -> Sequence[Port]:
    if not prediction.has_equilibrium:
        raise InputError(f"{prediction.notes[-1]}; choose an earlier at_s")
    if is_open:
        return [Port(inverter, _NO_LAW) for inverter in prediction.plan.inverters if inverter.bus in prediction.laws]
    for bus, reason in prediction.not_analysable.items():
        raise InputError(f'the controller at bus {bus} has no linear model, since {reason}; loop="open" needs none')
    for mismatch in prediction.mismatches:
        raise InputError(mismatch)
    return prediction.loop.ports


def _injected_buses(prediction: Prediction, buses: Iterable[Bus] | None) -> list[Bus]:
    plan = prediction.plan
    if buses is None:
        disturbed = [event.bus for _, event in plan.timeline if isinstance(event, PowerStep | LoadRamp | ImpedanceStep)]
        buses = [*plan.system.machine_buses, *disturbed]
    return select_buses(list(dict.fromkeys(map(bus_label, buses))), plan.network)


def _left_out(sampled: bool) -> str:
    return f"The model leaves out {'' if sampled else 'sampling, delay, '}jitter, loss and the inverters' limits."


def _named(prefix: str, buses: Iterable[Bus]) -> list[str]:
    return [f"{prefix}{bus}" for bus in buses]


def _in_mw_and_hz(matrices: Matrices, inputs: list[str], outputs: list[str]) -> Matrices:
    """From per unit and rad/s."""
    to_inner = np.array([tau if name.startswith(NOISE) else 1 / BASE_MVA for name in inputs])
    to_outer = np.array([BASE_MVA if name.startswith(POWER) else 1 / tau for name in outputs])[:, None]
    return replace(matrices, b=matrices.b * to_inner, c=to_outer * matrices.c, d=to_outer * matrices.d * to_inner)


def _noisy_ports(loop: Loop) -> list[int]:
    """Those whose noise is an input of the ideal loop. White noise has no derivative."""
    return [index for index, port in enumerate(loop.ports) if not port.continuous.realisation.e]


def _ideal_closed(loop: Loop, injection: Floats) -> Matrices:
    ideal, size = IdealLoop(loop), len(loop.grid.a)
    laws = [port.continuous.realisation for port in loop.ports]
    noisy = _noisy_ports(loop)
    ab = np.hstack([ideal.a, ideal.from_power(injection), ideal.from_sensor_noise[:, noisy]])
    measured = np.zeros((len(laws), ab.shape[1]))
    measured[:, :size] = loop.sensors
    measured[noisy, ab.shape[1] - len(noisy) + np.arange(len(noisy))] = 1.0
    power = np.diag([law.d for law in laws]) @ measured + np.diag([law.e for law in laws]) @ loop.sensors @ ab[:size]
    power[:, size : len(ab)] += ideal.law_c
    return _split(ab, np.vstack([_widened(loop.grid.c, ab.shape[1]), power]), ideal.state_labels)


def _ideal_open(loop: Loop, injection: Floats) -> Matrices:
    grid, size, count = loop.grid, len(loop.grid.a), len(loop.ports)
    labels = [*grid.state_labels, *(label for port in loop.ports for label in port.lag_labels)]
    unit = np.eye(len(labels) + injection.shape[1] + count)  # each signal is a row, over the state and the input
    ab, lags = np.zeros((len(labels), len(unit))), iter(range(size, len(labels)))
    measured, power = loop.sensors @ unit[:size], unit[len(unit) - count :].copy()
    for index, port in enumerate(loop.ports):
        entry = port.inverter.entry
        lags_s = entry.measurement_filter_s, entry.response_lag_s
        for signal, lag_s, fraction in zip((measured[index], power[index]), lags_s, port.lag_fractions, strict=True):
            if fraction < 1:
                state = next(lags)
                ab[state], signal[:] = (signal - unit[state]) / lag_s, unit[state]
    ab[:size] = grid.a @ unit[:size] + injection @ unit[len(labels) : len(unit) - count] + loop.drive @ power
    return _split(ab, np.vstack([grid.c @ unit[:size], power, measured]), labels)


def _sampled(loop: Loop, injection: Floats, is_open: bool) -> tuple[Matrices, int]:
    """Over the common period of all the sample periods, for which the inputs are held. With them comes its length."""
    model, grid, count = SampledLoop(loop), loop.grid, len(loop.ports)
    size, injected = model.size, injection.shape[1]
    from_injection = discretize(grid.a, injection, grid.step_s)[1]
    first_signal = size + loop.machine_count + (count if is_open else 0)
    whole, outputs = np.eye(size + injected + count), None
    for step in range(model.period_steps):
        phase = model.phase_with_setpoints(step)
        rows = np.hstack([phase[:, :size], np.zeros((len(phase), injected)), phase[:, first_signal:][:, :count]])
        rows[: len(grid.a), size : size + injected] = from_injection
        outputs = rows[size : size + count * (2 if is_open else 1)] if outputs is None else outputs
        whole[:size] = rows[:size] @ whole
    assert outputs is not None
    matrices = _split(whole[:size], np.vstack([_widened(grid.c, len(whole)), outputs]), model.state_labels)
    return matrices, model.period_steps


def _widened(matrix: Floats, columns: int) -> Floats:
    return np.pad(matrix, [(0, 0), (0, columns - matrix.shape[1])])


def _split(ab: Floats, cd: Floats, labels: Sequence[StateLabel]) -> Matrices:
    size = len(ab)
    return Matrices(ab[:, :size], ab[:, size:], cd[:, :size], cd[:, size:], labels)
