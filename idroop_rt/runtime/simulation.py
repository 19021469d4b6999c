"""The two public ways to run a scenario: to its end, or one step at a time."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self

from threadpoolctl import ThreadpoolController

from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.errors import InputError, RunError
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import NEEDS_DETAILED, Plan
from idroop_rt.results.result import Result
from idroop_rt.runtime.event_printer import warn_of
from idroop_rt.runtime.outcome import Stopped
from idroop_rt.runtime.session import Options, Session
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
    """A run that you advance one step at a time, in a ``with`` block. It takes the arguments of ``run``."""

    def __init__(
        self,
        scenario: ScenarioSource,
        *,
        out: str | os.PathLike[str] | None = None,
        in_process: bool = False,
        overwrite: bool = False,
    ) -> None:
        self._plan = _planned(scenario)
        self._session = Session(self._plan, Options(out, overwrite, in_process))
        self._blas = ThreadpoolController()
        with self._closing_on_error():
            self._session.start()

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

    def f_hz(self, buses: Iterable[Bus] | None = None) -> dict[Bus, float]:
        """The true frequency at ``t_s``, at any buses. The default is the machines' buses."""
        labels = self._labels(buses)
        return dict(zip(labels, self._session.plant.grid.bus_frequencies_hz(labels).tolist(), strict=True))

    def v_pu(self, buses: Iterable[Bus] | None = None) -> dict[Bus, float]:
        """The voltage's magnitude at ``t_s``, before any event at that time, at any buses. The default is the machines'
        buses. It needs the detailed model.
        """
        grid, labels = self._session.plant.detailed, self._labels(buses)
        if grid is None:
            raise InputError(f"v_pu {NEEDS_DETAILED}")
        with self._blas.limit(limits=1):
            return dict(zip(labels, grid.bus_voltages(labels)[0].tolist(), strict=True))

    def _labels(self, buses: Iterable[Bus] | None) -> list[Bus]:
        return self._plan.system.machine_buses if buses is None else [bus_label(bus) for bus in buses]

    def step(self, inject_mw: Mapping[Bus, float] | None = None) -> None:
        """Advance one step. ``inject_mw`` sets extra injections, each held until it is set again.

        If the run fails or diverges, it is closed and RunError is raised.
        """
        if self.done:
            raise RunError("the run has ended, and cannot take another step")
        inputs_mw = {bus_label(bus): float(p_mw) for bus, p_mw in (inject_mw or {}).items()}
        for bus, p_mw in inputs_mw.items():
            require_grid(self._plan.scenario)
            self._plan.network.node(bus)
            if not math.fabs(p_mw) <= MAX_POWER_MW:
                raise InputError(f"the injection at bus {bus} must be within ±{MAX_POWER_MW:g} MW, not {p_mw}")
        # One BLAS thread, as in ``run``, so that both give the same bits.
        with self._closing_on_error(), self._blas.limit(limits=1):
            if inputs_mw:
                self._session.engine.set_inputs(inputs_mw)
            self._session.advance(1)

    def close(self) -> Result:
        """End the run and its agents. Before the last step, the status is ``interrupted``. It may be called again."""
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._session.close(error)
