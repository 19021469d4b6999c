"""The linear model with x'd: the classical model's slope at the scheduled angles.

x'd in series with the DC network is not enough. That leaves out how loads follow the voltage, and
on IEEE-39 it misses the classical model's response to a small step by a third or more.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.grid.classical import ClassicalNetwork
from idroop_rt.network.outages import Outages


class AcLinearisation:
    """Has the methods of ``Reduction``."""

    def __init__(self, classical: ClassicalNetwork, outages: Outages) -> None:
        self._classical = classical
        self._at_rest = np.zeros(len(classical.scheduled_pu))
        delivered_pu, self.laplacian, _ = classical.sources([]).linearise(self._at_rest, np.zeros(0))
        self.outage_power_pu = classical.scheduled_pu - delivered_pu if outages.moves_power else self._at_rest

    def weights(self, buses: Sequence[Bus]) -> Floats:
        return self._classical.weights(buses)

    def shares(self, buses: Sequence[Bus]) -> Floats:
        return self._classical.sources(buses).linearise(self._at_rest, np.zeros(len(buses)))[2]

    def angle_changes_rad(self, buses: Sequence[Bus], machine_rad: Floats, p_pu: Mapping[Bus, float]) -> Floats:
        classical, network = self._classical, self._classical.network
        currents = np.array(list(p_pu.values())) / np.conj(classical.open_voltages(list(p_pu)).sum(axis=1))
        voltages = classical.open_voltages(buses).sum(axis=1) + classical.voltage_rises(buses, list(p_pu), currents)
        local_rad = np.angle(voltages / network.node_voltage_pu[[network.node(bus) for bus in buses]])
        return np.asarray(self.weights(buses) @ machine_rad + local_rad)
