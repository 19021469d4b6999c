"""A network joined to its machines and governors: the one source of matrices for runs and for analysis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import tau

import numpy as np

from idroop_rt.common.arrays import Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.ac_linearisation import AcLinearisation
from idroop_rt.grid.classical import ClassicalNetwork, OperatingPoint
from idroop_rt.grid.exact_step import discretize, join_machines, transition_by_series
from idroop_rt.grid.layout import StateLayout
from idroop_rt.grid.reduction import Reduction
from idroop_rt.models.governors.linear import LinearGovernor
from idroop_rt.models.machines.swing import SwingMachines
from idroop_rt.models.states import ANGLE, SPEED
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages

_MAX_MACHINES_FOR_EXPM = 300


@dataclass(frozen=True, eq=False)
class PowerSystem:
    """The machines in service, coupled by the network, which draws the power L·θ from them.

    With ``ac`` this is the classical model, linearised at ``point`` or else at the scheduled angles.
    """

    network: Network
    damping: float
    governor: LinearGovernor
    ac: bool = False
    include_xd: bool = False
    outages: Outages = field(default_factory=Outages)
    point: OperatingPoint | None = None
    _prepared: dict[Outages, "PowerSystem"] = field(default_factory=dict, init=False, repr=False)
    _transitions: dict[float, Floats] = field(default_factory=dict, init=False, repr=False)

    def under(self, outages: Outages, *, keep: bool = False) -> "PowerSystem":
        """The same system with other outages, already reduced. With ``keep``, it is built only once."""
        system = self if outages == self.outages else self._prepared.get(outages) or replace(self, outages=outages)
        _ = system.classical if self.ac else system.reduction
        if keep and system is not self:
            self._prepared[outages] = system
        return system

    @property
    def is_linear(self) -> bool:
        """Whether the equations are the same at any operating point."""
        return not self.ac

    @property
    def state_count(self) -> int:
        return self.layout.size

    @property
    def prepared(self) -> Iterable["PowerSystem"]:
        return [self, *self._prepared.values()]

    def at(self, point: OperatingPoint) -> "PowerSystem":
        system = replace(self, point=point)
        vars(system)["classical"] = self.classical  # the same network, so it is not reduced again
        return system

    @cached_property
    def machines(self) -> Indices:
        """Those in service, by their indices in the network."""
        return self.outages.live_machines(self.network)

    @cached_property
    def machine_buses(self) -> list[Bus]:
        return [self.network.machine_buses[machine] for machine in self.machines]

    @cached_property
    def inertia(self) -> Floats:
        """M = 2·H·(rating/base)/(2π·f₀)."""
        network, h_s = self.network, self.network.machine_h_s.astype(float)
        for machine, _, changed_s in self.outages.inertias:
            h_s[machine] = changed_s
        inertia: Floats = 2 * h_s * network.machine_rating_mva / BASE_MVA / (tau * network.f_nominal_hz)
        return inertia[self.machines]

    @cached_property
    def layout(self) -> StateLayout:
        return StateLayout((*SwingMachines.states, *self.governor.states), len(self.machines))

    @property
    def steady_gain(self) -> float:
        """D + 1/R: the power that one machine gives in the steady state, for each rad/s below nominal."""
        return self.damping + 1 / self.governor.droop

    @cached_property
    def reduction(self) -> Reduction | AcLinearisation:
        return (
            AcLinearisation(self.classical, self.outages) if self.include_xd else Reduction(self.network, self.outages)
        )

    @cached_property
    def classical(self) -> ClassicalNetwork:
        return ClassicalNetwork(self.network, self.outages)

    def _linearised(self, buses: Sequence[Bus]) -> tuple[Floats, Floats]:
        point = self.point or OperatingPoint(np.zeros(len(self.machines)))
        p_pu = np.array([*point.injections_pu.values(), *[0.0] * len(buses)])
        sources = self.classical.sources([*point.injections_pu, *buses])
        _, laplacian, shares = sources.linearise(point.angles_rad, p_pu)
        return laplacian, shares[:, len(point.injections_pu) :]

    def injection_shares(self, buses: Sequence[Bus]) -> Floats:
        """Machines × buses: where power injected at each bus arrives."""
        return self._linearised(buses)[1] if self.ac else self.reduction.shares(buses)

    def frequency_weights(self, buses: Sequence[Bus]) -> Floats:
        """Buses × machines: each bus's ω from the machines'."""
        return (self.classical if self.ac else self.reduction).weights(buses)

    def machine_matrices(self) -> Floats:
        """[A B] of each machine with its governor, without the network: machines × states × (states + 1)."""
        machines, names = SwingMachines(self.inertia, self.damping), self.layout.names
        # The equations are linear, so a unit value of one state, or of the power, gives one column.
        *unit_states, unit_power = np.eye(len(names) + 1)[:, :, None] * np.ones(len(self.machines))
        x = dict(zip(names, unit_states, strict=True))
        derivatives = machines.derivatives(x, unit_power, self.governor) | self.governor.derivatives(x)
        return np.array([derivatives[name] for name in names]).transpose(2, 0, 1)

    def _stiffness(self) -> Floats:
        """L/M."""
        return (self._linearised([])[0] if self.ac else self.reduction.laplacian) / self.inertia[:, None]

    def state_space(self) -> tuple[Floats, Floats]:
        """A and B of x' = A·x + B·p, where x follows ``layout`` and p is the power at each machine."""
        a, b = np.hsplit(join_machines(self.machine_matrices()).toarray(), [self.layout.size])
        a[self.layout[SPEED], self.layout[ANGLE]] -= self._stiffness()
        return a, b

    def transition(self, step_s: float) -> Floats:
        """[Φ Γ] of the exact step."""
        if step_s not in self._transitions:
            if len(self.machines) <= _MAX_MACHINES_FOR_EXPM:
                self._transitions[step_s] = np.hstack(discretize(*self.state_space(), step_s))
            else:
                uncoupled = join_machines(self.machine_matrices())
                self._transitions[step_s] = transition_by_series(uncoupled, self._stiffness(), self.layout, step_s)
        return self._transitions[step_s]
