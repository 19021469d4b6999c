"""The closed loop at one moment of a scenario, ready for analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idroop_rt.analysis.grid_model import Channels, GridModel
from idroop_rt.analysis.laws import LinearLaw, RationalFunction
from idroop_rt.analysis.participation import StateLabel, numbered
from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.models.inverters.lag import lag_fraction
from idroop_rt.plan.plan import Inverter

MIN_DECAY_PER_S = 1e-7
"""A mode that decays more slowly than this cannot be told from one that does not decay."""
MIN_GROWTH_PER_S = 1e-6


@dataclass(frozen=True)
class Port:
    inverter: Inverter
    law: LinearLaw

    @cached_property
    def continuous(self) -> RationalFunction:
        """The law with its measurement filter and its inverter's lag."""
        entry = self.inverter.entry
        return self.law.continuous.lagged(entry.measurement_filter_s, entry.response_lag_s)

    @cached_property
    def lag_fractions(self) -> tuple[float, float]:
        """Of the filter and of the inverter. 1 means no lag."""
        entry, step_s = self.inverter.entry, self.inverter.site.sample_s / self.inverter.sample_steps
        return lag_fraction(entry.measurement_filter_s, step_s), lag_fraction(entry.response_lag_s, step_s)

    @property
    def lag_labels(self) -> list[StateLabel]:
        """Of the filter and of the inverter, for each that has a lag."""
        bus = self.inverter.bus
        labels = StateLabel(f"sensor {bus}", "speed_rad_per_s"), StateLabel(f"inverter {bus}", "power_pu")
        return [label for label, fraction in zip(labels, self.lag_fractions, strict=True) if fraction < 1]

    def law_labels(self, order: int) -> list[StateLabel]:
        return numbered([StateLabel(f"controller {self.inverter.bus}", "state")] * order)


def droop_gains(ports: Sequence[Port]) -> dict[Bus, float]:
    return {port.inverter.bus: port.law.continuous.droop_gain for port in ports}


class Loop:
    def __init__(self, grid: GridModel, ports: Sequence[Port], power_noise: float, frequency_noise: float) -> None:
        self.grid, self.ports = grid, ports
        self.power_noise, self.frequency_noise = power_noise, frequency_noise
        self._inverters = [port.inverter for port in ports]

    @cached_property
    def drive(self) -> Floats:
        """Grid states × ports."""
        return self.grid.drive([inverter.bus for inverter in self._inverters])

    @cached_property
    def sensors(self) -> Floats:
        """Ports × grid states."""
        return self.grid.sensors(self._inverters)

    @cached_property
    def channels(self) -> Channels:
        return self.grid.channels(self._inverters, with_noise=bool(self.power_noise or self.frequency_noise))

    @property
    def machine_count(self) -> int:
        return len(self.grid.c)

    @property
    def sample_deviations(self) -> Floats:
        """Of the noise at each machine, then at each port: intensity/√period."""
        machines = [self.power_noise / np.sqrt(self.grid.step_s)] * self.machine_count
        return np.array(
            machines + [self.frequency_noise / np.sqrt(port.inverter.sensing_period_s) for port in self.ports]
        )
