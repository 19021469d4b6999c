"""The two public ways to run a scenario: to its end, or one step at a time."""

import math
import os
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Self

from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.controller import Site
from idroop_rt.errors import InputError, RunError
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import NEEDS_DETAILED, Plan
from idroop_rt.results.result import Result
from idroop_rt.runtime.event_printer import warn_of
from idroop_rt.runtime.outcome import Stopped
from idroop_rt.runtime.session import Options, Session
from idroop_rt.runtime.stepping.controlled import with_controlled_buses
from idroop_rt.runtime.stepping.one_thread import OneThread
from idroop_rt.runtime.stepping.session import Snapshot, SteppedSession
from idroop_rt.scenario.fields import MAX_POWER_MW
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import require_grid


class RunInterrupted(KeyboardInterrupt):
    """The ``KeyboardInterrupt`` that ``run`` raises on Ctrl-C. Its attribute ``result`` holds the run so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.summary["reason"])
        self.result = result


def _planned(scenario: ScenarioSource) -> Plan:
    plan = make_plan(load_scenario(scenario))
    warn_of(plan.ignored_dynamics)
    return plan


def run(
    scenario: ScenarioSource,
    *,
    out: str | os.PathLike[str] | None = None,
    in_process: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run a scenario to its end. A run that fails or diverges is returned too, so check ``Result.ok``.

    ``scenario`` is anything that ``load_scenario`` reads. Each controller gets an agent process, unless ``in_process``.
    Without ``out``, the run folder is temporary, and is deleted with the result.
    """
    session = Session(_planned(scenario), Options(out, overwrite, in_process))
    result = session.run()
    if result.status == "interrupted":
        raise RunInterrupted(result)
    return result


class Simulation:
    """A run that you advance one step at a time, in a ``with`` block. It takes the arguments of ``run``.

    At the buses in ``controlled``, your program is the controller: see ``measured_hz`` and ``step``. With
    ``record=False`` there is no run folder, and the result has no trace. One that is dropped closes itself.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        *,
        out: str | os.PathLike[str] | None = None,
        in_process: bool = False,
        overwrite: bool = False,
        controlled: Iterable[Bus] = (),
        record: bool = True,
    ) -> None:
        if not record and out is not None:
            raise InputError("record=False writes no folder, so it takes no `out`")
        if isinstance(controlled, str | int):
            raise InputError(f"controlled takes a list of buses, such as [{controlled!r}]")
        buses = tuple(dict.fromkeys(map(bus_label, controlled)))
        self._plan = _planned(with_controlled_buses(load_scenario(scenario), buses) if buses else scenario)
        self._session = SteppedSession(self._plan, Options(out, overwrite, in_process, controlled=buses), record=record)
        self._one_thread = OneThread()
        self._is_closed = False
        weakref.finalize(self, _close_dropped, self._session, os.getpid())
        with self._closing_on_error():
            self._session.start()
            self._start = self._session.snapshot() if in_process else None

    @property
    def t_s(self) -> float:
        """The time of the next step."""
        return self._plan.time_s(self._session.engine.steps)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._session.result is not None or self._session.engine.steps == self._plan.step_count

    @property
    def buses(self) -> list[Bus]:
        """Every bus of the network."""
        return list(self._plan.network.buses)

    @property
    def p_mw(self) -> dict[Bus, float]:
        """The power that each inverter applied over the last step."""
        plant = self._session.plant
        return dict(zip(plant.inverter_index, plant.applied_mw, strict=True))

    @property
    def sites(self) -> dict[Bus, Site]:
        """What a controller would be told about each controlled bus, such as its sample period and its rating."""
        plant = self._session.plant
        return {bus: plant.inverters[plant.inverter_index[bus]].site for bus in self._session.setpoint_mw}

    def measured_hz(self) -> dict[Bus, float]:
        """What the sensor of each controlled bus reads at ``t_s``, with its noise and its filter.

        This begins the step, so the events at ``t_s`` have now acted. It raises RunError as ``step`` does.
        """
        self._begin_step()
        plant = self._session.plant
        return {bus: plant.measurement.f_hz[plant.inverter_index[bus]] for bus in self._session.setpoint_mw}

    def machine_hz(self) -> dict[Bus, float]:
        """The rotor frequency of each machine in service, as the trace has it. This too begins the step."""
        self._begin_step()
        plant = self._session.plant
        pairs = zip(plant.machine_buses, self._session.engine.machine_hz, strict=True)
        tripped = plant.disturbances.outages.machines
        return {bus: f_hz for index, (bus, f_hz) in enumerate(pairs) if index not in tripped}

    def _begin_step(self) -> None:
        self._require_running("be measured")
        with self._closing_on_error(), self._one_thread:
            self._session.engine.begin_step()

    def f_hz(self, buses: Iterable[Bus] | None = None) -> dict[Bus, float]:
        """The true frequency at ``t_s``, at any buses. The default is the machines' buses.

        Where a machine stands behind a reactance, its bus's frequency is not its rotor's. See ``machine_hz``.
        """
        labels = self._labels(buses)
        return dict(zip(labels, self._session.plant.grid.bus_frequencies_hz(labels).tolist(), strict=True))

    def v_pu(self, buses: Iterable[Bus] | None = None) -> dict[Bus, float]:
        """The voltage's magnitude at ``t_s``, at any buses. The default is the machines' buses.

        It needs the detailed model. An event at that time shows only if the step has begun.
        """
        grid, labels = self._session.plant.detailed, self._labels(buses)
        if grid is None:
            raise InputError(f"v_pu {NEEDS_DETAILED}")
        with self._one_thread:
            return dict(zip(labels, grid.bus_voltages(labels)[0].tolist(), strict=True))

    def _labels(self, buses: Iterable[Bus] | None) -> list[Bus]:
        return self._plan.system.machine_buses if buses is None else [bus_label(bus) for bus in buses]

    def step(
        self, inject_mw: Mapping[Bus, float] | None = None, *, setpoint_mw: Mapping[Bus, float] | None = None
    ) -> None:
        """Advance one step. Each value is held until it is set again.

        ``setpoint_mw`` answers ``measured_hz`` at controlled buses, through each inverter's link and limits.
        ``inject_mw`` sets extra injections at any buses, which pass through no inverter.
        If the run fails or diverges, it is closed and RunError is raised.
        """
        if self.done:
            raise RunError("the run has ended, and cannot take another step")
        inputs_mw, setpoints_mw = self._injections(inject_mw), _powers(setpoint_mw, "setpoint")
        for bus in setpoints_mw:
            if bus not in self._session.setpoint_mw:
                raise InputError(f"bus {bus} takes no setpoint; create the Simulation with controlled=[{bus!r}]")
        self._session.setpoint_mw.update(setpoints_mw)
        with self._closing_on_error(), self._one_thread:
            if inputs_mw:
                self._session.engine.set_inputs(inputs_mw)
            self._session.advance(1)

    def _injections(self, inject_mw: Mapping[Bus, float] | None) -> dict[Bus, float]:
        inputs_mw = _powers(inject_mw, "injection")
        for bus in inputs_mw:
            require_grid(self._plan.scenario)
            self._plan.network.node(bus)
        return inputs_mw

    def reset(self, seed: int | None = None, *, inject_mw: Mapping[Bus, float] | None = None) -> None:
        """Go back to t = 0, also after a divergence. ``seed`` replaces ``run.seed`` until the next reset.

        ``inject_mw`` is as in ``step``. This needs ``in_process=True``, as do ``snapshot`` and ``restore``.
        """
        start = self._require_in_process("reset")
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= seed < 2**63):
            raise InputError(f"seed must be a whole number from 0 to 2**63 − 1, not {seed!r}")
        inputs_mw = self._injections(inject_mw)
        with self._closing_on_error(), self._one_thread:
            self._session.restore(start, None if seed is None else int(seed))
            if inputs_mw:
                self._session.engine.set_inputs(inputs_mw)

    def snapshot(self) -> Snapshot:
        """Save this moment: the grid, the controllers, the batteries, the noise and what is on its way in the links."""
        self._require_in_process("snapshot")
        self._require_running("be saved")
        return self._session.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        """Go to a saved moment, also after a divergence. The trace then holds only the steps that led there."""
        self._require_in_process("restore")
        self._session.check_owns(snapshot)
        with self._closing_on_error():
            self._session.restore(snapshot)

    def _require_in_process(self, method: str) -> Snapshot:
        if self._start is None:
            raise InputError(f"{method} needs in_process=True, since an agent process cannot be taken back")
        if self._is_closed:
            raise RunError(f"the simulation is closed, so it takes no {method}; make a new one")
        return self._start

    def _require_running(self, action: str) -> None:
        if self._session.result is not None:
            raise RunError(f"the run has ended, and cannot {action}")

    def close(self) -> Result:
        """End the run and its agents. Before the last step, the status is ``interrupted``. It may be called again."""
        self._is_closed = True
        return self._session.close()

    @contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._session.close(error)
            if isinstance(error, Stopped):
                raise RunError(str(error)) from None
            raise

    def __reduce__(self) -> str:
        raise TypeError("a Simulation cannot be copied or stored; use snapshot() and restore(), or make another")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._is_closed = True
        self._session.close(error)


def _powers(given_mw: Mapping[Bus, float] | None, what: str) -> dict[Bus, float]:
    powers_mw = {}
    for bus, given in (given_mw or {}).items():
        try:
            p_mw = powers_mw[bus_label(bus)] = float(given)
        except (TypeError, ValueError):
            raise InputError(f"the {what} at bus {bus} must be one number of MW, not {given!r}") from None
        if not math.fabs(p_mw) <= MAX_POWER_MW:
            raise InputError(f"the {what} at bus {bus} must be within ±{MAX_POWER_MW:g} MW, not {p_mw}")
    return powers_mw


def _close_dropped(session: Session, pid: int) -> None:
    if session.result is not None or os.getpid() != pid:  # a forked child must leave its parent's run alone
        return
    if threading.current_thread().daemon:  # a collection may begin in one of the threads that closing waits for
        threading.Thread(target=session.close, name="closing").start()
    else:
        session.close()
