"""Everything that can be said of a plan without running it. Each figure is computed when first asked for."""

from collections.abc import Callable, Mapping
from functools import cached_property
from math import isfinite, tau
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from idroop_rt.analysis.certificate import certificate_objection
from idroop_rt.analysis.ideal import IdealLoop
from idroop_rt.analysis.laws import NotAnalysable, linear_law
from idroop_rt.analysis.loop import GridModel, Loop, Port, TooLarge
from idroop_rt.analysis.multirate import multirate_margin_steps
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.response import stepped_response
from idroop_rt.analysis.sampled import SampledLoop
from idroop_rt.analysis.spectrum import MOST_MACHINES, Spectrum
from idroop_rt.analysis.steady_state import power_sharing, steady_omega
from idroop_rt.buses import Bus
from idroop_rt.disturbances import Disturbances
from idroop_rt.errors import InputError
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.network import Floats
from idroop_rt.plan import Plan, make_plan
from idroop_rt.scenario.events import ControlLaw, Deploy, LoadRamp, PowerStep, Switching, Withdraw
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import require_grid
from idroop_rt.units import BASE_MVA

ANALYSIS_FORMAT = 1
MOST_MACHINES_ANALYSED = 600
MOST_RESPONSE_VALUES = 10**7
_SPECTRUM_FROM_QUEUED = 120

T = TypeVar("T")


def analyze(scenario: ScenarioSource, *, at_s: float | None = None) -> dict[str, Any]:
    """Predict a scenario as it stands at ``at_s``, or at its end. The result is that of ``analyze --json``."""
    plan = make_plan(load_scenario(scenario))
    with threadpool_limits(1):  # the matrices are small, and threads only slow them down
        return Prediction(plan, at_s).as_dict()


def fleet_at(plan: Plan, step: int) -> dict[Bus, ControlLaw]:
    laws = {inverter.bus: inverter.law for inverter in plan.inverters if inverter.law}
    for _, event in (item for item in plan.timeline if item[0] <= step):
        if isinstance(event, Deploy):
            laws[event.bus] = event
        elif isinstance(event, Withdraw):
            del laws[event.bus]
    return laws


class Prediction:
    """A figure is None where it is unbounded, or where ``notes`` says why it could not be computed.

    ``grid`` may be passed to share one between many plans of the same system and step.
    """

    def __init__(self, plan: Plan, at_s: float | None = None, *, grid: GridModel | None = None) -> None:
        if at_s is not None and not 0 <= at_s <= plan.scenario.run.duration_s:
            raise InputError(f"the time to analyse must lie within the run, 0 to {plan.scenario.run.duration_s:g} s")
        if len(plan.system.machine_buses) > MOST_MACHINES_ANALYSED:
            raise InputError(f"{plan.network.name} has more machines than the {MOST_MACHINES_ANALYSED} analysed")
        require_grid(plan.scenario)
        self.plan = plan
        self.step = plan.step_count if at_s is None else plan.steps_in(at_s)
        self.laws = fleet_at(plan, self.step)
        self.not_analysable: dict[Bus, str] = {}
        self.notes: list[str] = []
        ports = []
        for inverter in plan.inverters:
            try:
                if inverter.bus in self.laws:
                    ports.append(Port(inverter, linear_law(self.laws[inverter.bus], inverter.site)))
            except NotAnalysable as reason:
                self.not_analysable[inverter.bus] = str(reason)
        noise = plan.scenario.noise
        standing = Disturbances.up_to(plan, self.step)
        self._injections_pu = {bus: p_mw / BASE_MVA for bus, p_mw in standing.injections_mw(self.step).items()}
        self.scheduled_grid = grid = grid or GridModel(plan.system, plan.scenario.run.step_s)
        self.collapses = False
        """Whether the AC model was found to have no equilibrium, or to be lost on the way to it."""
        self._has_equilibrium = True
        try:
            gains = {port.inverter.bus: port.law.continuous.droop_gain for port in ports}
            grid = grid.as_it_stands(standing.outages, self._injections_pu, gains)
        except (Collapse, np.linalg.LinAlgError) as reason:
            self.collapses, self._has_equilibrium = True, False
            self.notes.append(f"nothing was predicted, since the grid has no equilibrium: {reason}")
        self.loop = Loop(grid, ports, noise.power, noise.frequency)

    def _attempt(self, what: str, compute: Callable[[], T]) -> T | None:
        """One unknown controller leaves the whole loop unknown."""
        try:
            with np.errstate(all="ignore"):
                return None if self.not_analysable or not self._has_equilibrium else compute()
        except (TooLarge, Collapse) as reason:
            self.collapses |= isinstance(reason, Collapse)
            self.notes.append(f"{what} was not computed: {reason}")
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            self.notes.append(f"{what} was not computed: the gains make the equations singular, or overflow them")
        return None

    @cached_property
    def objections(self) -> dict[Bus, str | None]:
        """For each inverter, why it is not certified."""
        system = self.loop.grid.system
        inertia = dict(zip(system.machine_buses, system.inertia.tolist(), strict=True))
        if system.ac or system.include_xd:  # x'd then stands between every inverter and any machine
            inertia = {}
        found: dict[Bus, str | None] = dict.fromkeys(self.not_analysable, "it is not analysable")
        for port in self.loop.ports:
            bus = port.inverter.bus
            damping = system.damping + 1 / system.governor_r if bus in inertia else 0.0
            found[bus] = certificate_objection(port.continuous, damping, inertia.get(bus, 0.0))
        return found

    @property
    def certified(self) -> bool:
        return not any(self.objections.values())

    @cached_property
    def ideal(self) -> IdealLoop | None:
        def build() -> IdealLoop:
            ideal = IdealLoop(self.loop)
            ideal.growth_per_s  # noqa: B018 (any failure shows here)
            return ideal

        return self._attempt("the ideal loop", build)

    @cached_property
    def _machine_power_pu(self) -> dict[int, Floats]:
        """The disturbance that reaches each machine, from each step at which it changes."""
        total, changes = np.zeros(self.loop.machine_count), {}
        for step, event in self.plan.timeline:
            if isinstance(event, PowerStep) and step <= self.step:
                shares = self.loop.grid.system.injection_shares([event.bus])[:, 0]
                total = changes[step] = total + shares * event.p_mw / BASE_MVA
        return changes

    @cached_property
    def _steady_omega(self) -> float | None:
        return self._attempt("the steady state", lambda: steady_omega(self.loop, self._injections_pu))

    @property
    def steady_state_hz(self) -> float | None:
        return None if self._steady_omega is None else self.plan.network.f_nominal_hz + self._steady_omega / tau

    @cached_property
    def _single_rate(self) -> bool:
        return all(port.inverter.sample_steps == 1 for port in self.loop.ports)

    @cached_property
    def _sampled(self) -> SampledLoop | Spectrum:
        """Both are exact at a single rate; the spectrum is the quicker once delays are long."""
        queued = sum(port.inverter.delay_steps for port in self.loop.ports)
        small_grid = self.loop.machine_count <= MOST_MACHINES
        if self._single_rate and small_grid and queued > max(_SPECTRUM_FROM_QUEUED, 12 * self.loop.machine_count):
            return Spectrum(self.loop)
        return SampledLoop(self.loop)

    def is_within(self, most_states: int, most_delay_steps: int) -> bool:
        """Whether ``stable`` is quick to find, by whichever method would find it."""
        model = self._attempt("the sampled loop", lambda: self._sampled)
        if isinstance(model, SampledLoop):
            return model.size <= most_states
        return model is not None and all(port.inverter.delay_steps <= most_delay_steps for port in self.loop.ports)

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
        """The extra delay, on every link at once, that is still stable. Infinite if any is."""
        if not self.stable:
            return None if self.stable is None else 0
        return self._attempt("the delay margin", self._find_delay_margin)

    def _find_delay_margin(self) -> float:
        if not self.loop.ports:
            return np.inf
        steps = Spectrum(self.loop).delay_margin_steps() if self._single_rate else multirate_margin_steps(self.loop)
        return np.inf if steps is None else steps

    @property
    def delay_margin_s(self) -> float | None:
        """Infinite if no delay destabilises the loop."""
        steps = self.delay_margin_steps
        return steps if steps is None or not isfinite(steps) else self.plan.time_s(int(steps))

    @cached_property
    def response(self) -> Mapping[str, float | None]:
        """The noiseless response of this fleet to the grid events, measured as a run's summary measures it."""
        figures = self._attempt("the step response", self._respond) if self.stable else None
        return figures or dict.fromkeys(("nadir_hz", "zenith_hz", "rocof_hz_per_s", "peak_p_mw"))

    def _respond(self) -> dict[str, float]:
        plan, scenario = self.plan, self.plan.scenario
        if plan.step_count * (self.loop.machine_count + len(self.loop.ports)) > MOST_RESPONSE_VALUES:
            raise TooLarge(f"steps × (machines + inverters) is over the limit of {MOST_RESPONSE_VALUES:,}")
        events = (event for step, event in plan.timeline if step <= self.step)
        if plan.system.ac or any(isinstance(event, Switching | LoadRamp) for event in events):
            omega, power = stepped_response(plan, self.loop, self.step)
        else:
            omega, power = SampledLoop(self.loop).respond(self._machine_power_pu, plan.step_count)
        f_hz = plan.network.f_nominal_hz + omega / tau
        window = max(1, min(round(scenario.metrics.rocof_window_s / scenario.run.step_s), plan.step_count - 1))
        return {
            "nadir_hz": float(f_hz.min()),
            "zenith_hz": float(f_hz.max()),
            "rocof_hz_per_s": float(np.abs(f_hz[window:] - f_hz[:-window]).max(initial=0.0)) / plan.time_s(window),
            "peak_p_mw": float(np.abs(power).max(initial=0.0)) * BASE_MVA,
        }

    def as_dict(self) -> dict[str, Any]:
        ideal, omega, margin_s = self.ideal, self._steady_omega, self.delay_margin_s
        governor_cost = self.plan.scenario.grid.governor_cost
        sharing = None if omega is None else power_sharing(self.loop, omega, governor_cost)
        gains = {port.inverter.bus: port.law.continuous.droop_gain for port in self.loop.ports}
        found = {
            "format": ANALYSIS_FORMAT,
            "scenario": self.plan.scenario.name,
            "at_s": self.plan.time_s(self.step),
            "steady_state_hz": self.steady_state_hz,
            "sharing": sharing,
            "certified": self.certified,
            "inverters": [
                {
                    "bus": bus,
                    "controller": law.controller or "external",
                    "analysable": bus not in self.not_analysable,
                    "certified": self.objections[bus] is None,
                    "reason": self.not_analysable.get(bus) or self.objections[bus],
                    "steady_p_mw": 0.0 - omega * gains[bus] * BASE_MVA if sharing and omega is not None else None,
                }
                for bus, law in self.laws.items()
            ],
            "ideal": {
                key: getattr(ideal, key) if ideal else None for key in ("stable", "growth_per_s", "h2_squared", "modes")
            },
            "sampled": {
                "stable": self.stable,
                "variance_hz2": self.variance_hz2,
                "delay_margin_s": None if margin_s == np.inf else margin_s,
                "tolerates_any_delay": margin_s == np.inf,
                **self.response,
            },
            "left_out": omissions(self.plan),
            "notes": [*self.plan.notes, *self.notes],
        }
        return {key: _finite(value) for key, value in found.items()}


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
