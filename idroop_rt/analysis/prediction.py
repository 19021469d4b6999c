"""What can be said of one moment of a plan without running it.

The other modules do the work. This one calls each when its result is first needed, and notes any failure.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from math import isfinite, tau
from typing import TypeVar

import numpy as np

from idroop_rt.analysis.certificate import certificate_objections
from idroop_rt.analysis.forms import LinearForms
from idroop_rt.analysis.grid_model import ScheduledGrid, TooLarge
from idroop_rt.analysis.ideal import IdealLoop
from idroop_rt.analysis.law_notes import accuracy_notes, mismatch_notes
from idroop_rt.analysis.laws import NotAnalysable
from idroop_rt.analysis.limits import Excess, noise_excesses, power_excesses
from idroop_rt.analysis.loop import Loop, Port, droop_gains
from idroop_rt.analysis.methods import delay_margin_steps, fastest_model
from idroop_rt.analysis.moments import Moment, fleet_at, grid_at
from idroop_rt.analysis.response import Response, predict_response
from idroop_rt.analysis.sampled import MAX_STATES, SampledLoop
from idroop_rt.analysis.spectrum import Spectrum
from idroop_rt.analysis.steady_state import steady_omega, steady_powers_mw
from idroop_rt.analysis.swing_model import SwingGrid
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.plan import Inverter, Plan
from idroop_rt.results.response import RESPONSE_KEYS, is_late_nadir
from idroop_rt.scenario.schema import require_grid

MAX_MACHINES_ANALYSED = 600

T = TypeVar("T")


def scheduled_grid(plan: Plan) -> ScheduledGrid:
    system, step_s = plan.system, plan.scenario.run.step_s
    if len(system.machine_buses) > MAX_MACHINES_ANALYSED:
        raise InputError(f"{plan.network.name} has more machines than the {MAX_MACHINES_ANALYSED} analysed")
    if isinstance(system, PowerSystem):
        return SwingGrid(system, step_s)
    if system.state_count > MAX_STATES:
        raise InputError(
            f"the detailed model of {plan.network.name} has {system.state_count:,} states, "
            f"more than the {MAX_STATES:,} analysed; it can still be run"
        )
    from idroop_rt.analysis.detailed_model import DetailedScheduledGrid

    return DetailedScheduledGrid(system, step_s)


class Prediction:
    """A result is None where it is unbounded, or where ``notes`` says why it could not be computed.

    ``grid`` and ``forms`` may be passed to share them between many plans of the same system and step.
    """

    def __init__(
        self,
        plan: Plan,
        at_s: float | None = None,
        *,
        grid: ScheduledGrid | None = None,
        forms: LinearForms | None = None,
        moment: Moment | None = None,
    ) -> None:
        if at_s is not None and not 0 <= at_s <= plan.scenario.run.duration_s:
            raise InputError(f"the time to analyse must lie within the run, 0 to {plan.scenario.run.duration_s:g} s")
        require_grid(plan.scenario)
        self.scheduled_grid = grid = grid or scheduled_grid(plan)
        self.plan = plan
        step = plan.step_count if at_s is None else plan.steps_in(at_s)
        self.moment = moment = moment or Moment(step, fleet_at(plan, step), "")
        self.step, self.laws, self.forms = moment.step, moment.laws, forms or LinearForms()
        self.not_analysable: dict[Bus, str] = {}
        self.notes: list[str] = []
        ports = []
        for inverter in plan.inverters:
            try:
                if inverter.bus in self.laws:
                    ports.append(Port(inverter, self.forms.of(self.laws[inverter.bus], inverter.site, plan)))
            except NotAnalysable as reason:
                self.not_analysable[inverter.bus] = str(reason)
        noise = plan.scenario.noise
        outages, self._injections_pu = grid_at(plan, moment)
        self.collapse: Collapse | None = None
        """How the grid was lost on the way to its equilibrium, once the response has been asked for."""
        self.has_equilibrium = True
        try:
            model = grid.linearised_under(outages, self._injections_pu, droop_gains(ports))
        except (Collapse, np.linalg.LinAlgError) as reason:
            self.has_equilibrium, model = False, grid.at_rest
            self.notes.append(f"nothing was predicted, since the grid has no equilibrium: {reason}")
        self.loop = Loop(model, ports, noise.power, noise.frequency)

    def at(self, moment: Moment, inverters: list[Inverter] | None = None) -> "Prediction":
        """Another moment of this plan, perhaps with other links."""
        plan = self.plan if inverters is None else replace(self.plan, inverters=inverters)
        return Prediction(plan, grid=self.scheduled_grid, forms=self.forms, moment=moment)

    @cached_property
    def mismatches(self) -> list[str]:
        return mismatch_notes(self.loop.ports, self.laws)

    @cached_property
    def law_notes(self) -> list[str]:
        return accuracy_notes(self.loop.ports, self.laws)

    def _attempt(self, what: str, compute: Callable[[], T]) -> T | None:
        """One unknown controller leaves the whole loop unknown."""
        try:
            with np.errstate(all="ignore"):
                return None if self.not_analysable or not self.has_equilibrium else compute()
        except (TooLarge, Collapse) as reason:
            self.collapse = reason if isinstance(reason, Collapse) else self.collapse
            self.notes.append(f"{what} was not computed: {reason}")
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            self.notes.append(f"{what} was not computed: the gains make the equations singular, or overflow them")
        return None

    @cached_property
    def objections(self) -> dict[Bus, str | None]:
        """For each inverter, why it is not certified."""
        return dict.fromkeys(self.not_analysable, "it is not analysable") | certificate_objections(self.loop)

    @property
    def certified(self) -> bool:
        return isinstance(self.plan.system, PowerSystem) and not any(self.objections.values())

    @cached_property
    def ideal(self) -> IdealLoop | None:
        def build() -> IdealLoop:
            ideal = IdealLoop(self.loop)
            ideal.growth_per_s  # noqa: B018 (any failure shows here)
            return ideal

        return self._attempt("the ideal loop", build)

    @cached_property
    def steady_omega(self) -> float | None:
        return self._attempt("the steady state", lambda: steady_omega(self.loop, self._injections_pu))

    @property
    def steady_state_hz(self) -> float | None:
        return None if self.steady_omega is None else self.plan.network.f_nominal_hz + self.steady_omega / tau

    @cached_property
    def steady_p_mw(self) -> dict[Bus, float]:
        """Empty without a steady state."""
        return {} if self.steady_omega is None else steady_powers_mw(self.loop, self.steady_omega, self._injections_pu)

    @property
    def steady_excesses(self) -> list[Excess]:
        ports, p_mw = self.loop.ports if self.steady_p_mw else [], self.steady_p_mw
        return [it for port in ports for it in power_excesses(port, p_mw[port.inverter.bus], p_mw[port.inverter.bus])]

    @property
    def noise_excesses(self) -> list[Excess]:
        variance = (self.variance_hz2 or 0.0) * tau**2
        ports = self.loop.ports if variance else []
        return [it for port in ports for it in noise_excesses(port, self.loop.frequency_noise, variance)]

    @property
    def response_excesses(self) -> list[Excess]:
        return self._response.excesses if self._response else []

    @cached_property
    def _sampled(self) -> SampledLoop | Spectrum:
        return fastest_model(self.loop)

    def is_within(self, max_states: int, max_delay_steps: int) -> bool:
        """Whether ``stable`` is quick to find, by whichever method would find it."""
        model = self._attempt("the sampled loop", lambda: self._sampled)
        if isinstance(model, SampledLoop):
            return model.size <= max_states
        return model is not None and all(port.inverter.delay_steps <= max_delay_steps for port in self.loop.ports)

    @cached_property
    def stable(self) -> bool | None:
        """Of the loop as it runs: sampled, held and delayed."""
        return self._attempt("the sampled loop", lambda: self._sampled.stable)

    @property
    def grows(self) -> bool:
        """Unstable, and not merely marginal as a fleet of integrators is."""
        return self.stable is False and bool(self._attempt("the growth", lambda: self._sampled.grows))

    @cached_property
    def variance_hz2(self) -> float | None:
        """Of a machine's frequency under the scenario's noise, averaged over the machines."""
        if not self.stable:
            return None
        noisy = self.loop.power_noise or self.loop.frequency_noise
        summed = self._attempt("the variance", self._sampled.summed_variance) if noisy else 0.0
        return None if summed is None else summed / self.loop.machine_count / tau**2

    @cached_property
    def delay_margin_steps(self) -> float | None:
        """The extra delay, on every link at once, that is still stable. Infinite if any is; None if unstable."""
        if not self.stable:
            return None
        return self._attempt("the delay margin", lambda: delay_margin_steps(self.loop))

    @property
    def delay_margin_s(self) -> float | None:
        """Infinite if no delay destabilises the loop."""
        steps = self.delay_margin_steps
        return steps if steps is None or not isfinite(steps) else self.plan.time_s(int(steps))

    @property
    def response(self) -> Mapping[str, float | None]:
        """The noiseless response of this fleet to the grid events, measured as a run's summary measures it."""
        return self._response.metrics if self._response else dict.fromkeys(RESPONSE_KEYS)

    @property
    def still_falling(self) -> bool:
        """Whether the run ends soon after its nadir, and that is not just the steady state."""
        if not (self._response and is_late_nadir(self.plan.scenario, self._response.nadir_t_s)):
            return False
        nadir_hz, steady_hz = self._response.metrics["nadir_hz"], self.steady_state_hz
        return steady_hz is None or abs(steady_hz - nadir_hz) > 0.01 * (self.plan.network.f_nominal_hz - nadir_hz)

    @cached_property
    def _response(self) -> Response | None:
        if not self.stable:
            return None
        return self._attempt("the step response", lambda: predict_response(self.plan, self.loop, self.step))
