"""Everything physical in a run: the grid, its disturbances, its noise and the inverters on it."""

from collections.abc import Sequence
from math import dist, sqrt, tau

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Command, Measurement
from idroop_rt.errors import RunError
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.noise import WhiteNoise
from idroop_rt.models.inverters.hardware import Hardware
from idroop_rt.plan.disturbances import DisturbedGrid
from idroop_rt.plan.plan import Inverter, Plan


class Diverged(RunError):
    """The RunError of a grid that has left its frequency band, lost synchronism or collapsed."""


class Plant(DisturbedGrid):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        run, noise = plan.scenario.run, plan.scenario.noise
        self.machine_buses = plan.system.machine_buses
        self.recorded_buses = plan.recorded_buses
        self.voltages: list[float] = []
        """The recorded buses' magnitudes, then their angles. ``measure`` replaces them."""
        self.inverters: list[Inverter] = []
        self.inverter_index: dict[Bus, int] = {}
        self.applied_mw: list[float] = []
        self.measurement = Measurement([], [])
        """What each inverter's sensors read. ``measure`` replaces its columns at each step."""
        self.hardware = Hardware(run.step_s, plan.network.f_nominal_hz)
        self.collapse: str | None = None
        """How the grid was lost, if it was."""
        self._nominal_hz = plan.network.f_nominal_hz
        self._limit_hz = run.max_deviation_hz or self._nominal_hz
        self._band_hz = self._nominal_hz - self._limit_hz, self._nominal_hz + self._limit_hz
        self._at_nominal_hz, self._surely_within_hz = (self._nominal_hz,) * len(self.machine_buses), self._limit_hz / 2
        self._at_machines, self._at_ports = slice(len(self.machine_buses)), slice(len(self.machine_buses), None)
        self._sensor_noise = WhiteNoise(run.seed, "frequency") if noise.frequency else None
        self._power_noise = WhiteNoise(run.seed, "power") if noise.power else None
        if self._power_noise:
            self._power_noise.add(self.machine_buses, [noise.power / sqrt(run.step_s)] * len(self.machine_buses))
        self.add_inverters(plan.inverters)

    def add_inverters(self, inverters: Sequence[Inverter]) -> None:
        for index, inverter in enumerate(inverters, len(self.inverters)):
            self.hardware.add(index, inverter.entry)
        self.inverters += inverters
        self.inverter_index = {inverter.bus: index for index, inverter in enumerate(self.inverters)}
        self.applied_mw = self.applied_mw + [0.0] * len(inverters)
        self.grid.set_ports(list(self.inverter_index))
        if self._sensor_noise:
            intensity_hz = self._plan.scenario.noise.frequency / tau
            deviations_hz = [intensity_hz / sqrt(inverter.sensing_period_s) for inverter in inverters]
            self._sensor_noise.add([inverter.bus for inverter in inverters], deviations_hz)

    def measure(self, t_s: float) -> list[float]:
        """Update ``measurement``, and return the machines' true frequencies."""
        try:
            f_hz = self.grid.frequencies_hz()
        except Collapse as collapse:
            raise self._collapsed(t_s, collapse) from None
        if self.recorded_buses:
            self.measure_voltages(t_s)
        machine_hz, sensor_hz = f_hz[self._at_machines], f_hz[self._at_ports]
        if not dist(machine_hz, self._at_nominal_hz) < self._surely_within_hz:  # much quicker than the loop
            lowest_hz, highest_hz = self._band_hz
            if not all(lowest_hz <= value_hz <= highest_hz for value_hz in machine_hz):
                raise self._diverged(t_s, machine_hz)
        if self._sensor_noise:
            sensor_hz = (self._sensor_noise.draw() + sensor_hz).tolist()
        if self.hardware.sensors:
            self.hardware.filter_in_place(sensor_hz)
        self.measurement.t_s, self.measurement.f_hz = [t_s] * len(sensor_hz), sensor_hz
        return machine_hz

    def measure_voltages(self, t_s: float) -> None:
        if self.recorded_buses and self.detailed:
            try:
                parts = self.detailed.bus_voltages(self.recorded_buses)
            except Collapse as collapse:
                raise self._collapsed(t_s, collapse) from None
            self.voltages = [value for part in parts for value in part.tolist()]

    def reseed(self, seed: int) -> None:
        for noise in filter(None, (self._sensor_noise, self._power_noise)):
            noise.reseed(seed)

    def advance(self, command: Command[float]) -> None:
        self.applied_mw = command.p_mw.copy()
        if self.hardware.stages:
            self.hardware.limit_in_place(self.applied_mw)
        self.grid.advance(self.applied_mw, self._power_noise.draw() if self._power_noise else None)

    def _collapsed(self, t_s: float, collapse: Collapse) -> Diverged:
        self.collapse = f"at t = {t_s:g} s, {collapse}"
        return Diverged(f"diverged at t = {t_s:g} s: {collapse}")

    def _diverged(self, t_s: float, machine_hz: list[float]) -> Diverged:
        pairs = zip(self.machine_buses, machine_hz, strict=True)
        bus, f_hz = max(pairs, key=lambda pair: (pair[1] != pair[1], abs(pair[1] - self._nominal_hz)))
        return Diverged(
            f"diverged at t = {t_s:g} s: the frequency at bus {bus} reached {f_hz:.4g} Hz, "
            f"more than {self._limit_hz:g} Hz from nominal (run.max_deviation_hz)"
        )
