"""A network with its machines' dynamics: the one source of matrices for runs and for analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import tau

import numpy as np
from scipy.linalg import expm

from idroop_rt.buses import Bus
from idroop_rt.grid.network import Floats, Network
from idroop_rt.grid.reduction import Reduction
from idroop_rt.units import BASE_MVA


@dataclass(frozen=True, eq=False)
class PowerSystem:
    """θ' = ω and M·ω' = p − (D + 1/Rᵍ)·ω − L·θ, in rad/s and per unit.

    With a governor lag τ, the term −ω/Rᵍ becomes a state: τ·p_m' = −p_m − ω/Rᵍ.
    """

    network: Network
    damping: float
    governor_r: float
    governor_lag_s: float

    @property
    def machine_buses(self) -> list[Bus]:
        return self.network.machine_buses

    @cached_property
    def inertia(self) -> Floats:
        """M = 2·H·(rating/base)/(2π·f₀)."""
        network = self.network
        return 2 * network.machine_h_s * network.machine_rating_mva / BASE_MVA / (tau * network.f_nominal_hz)

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self.network)

    def injection_shares(self, buses: Sequence[Bus]) -> Floats:
        """Machines × buses: where power injected at each bus arrives."""
        return self.reduction.weights(buses).T

    def frequency_weights(self, buses: Sequence[Bus]) -> Floats:
        """Buses × machines: each bus's ω from the machines'."""
        return self.reduction.weights(buses)

    def state_space(self) -> tuple[Floats, Floats]:
        """A and B of x' = A·x + B·p. x is θ, ω and, with a lag, p_m; p is the power at each machine."""
        count = len(self.machine_buses)
        size = (3 if self.governor_lag_s else 2) * count
        angle, speed, governor = (np.arange(count) + block * count for block in range(3))
        a, b = np.zeros((size, size)), np.zeros((size, count))
        a[angle, speed] = 1.0
        a[count : 2 * count, :count] = -self.reduction.laplacian / self.inertia[:, None]
        a[speed, speed] = -self.damping / self.inertia
        b[speed, angle] = 1 / self.inertia
        if self.governor_lag_s:
            a[speed, governor] = 1 / self.inertia
            a[governor, speed] = -1 / (self.governor_r * self.governor_lag_s)
            a[governor, governor] = -1 / self.governor_lag_s
        else:
            a[speed, speed] -= 1 / (self.governor_r * self.inertia)
        return a, b


def discretize(a: Floats, b: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Φ and Γ of the exact step x ← Φ·x + Γ·u, for an input held over the step."""
    size = len(a)
    joined = np.zeros((size + b.shape[1],) * 2)
    joined[:size] = np.hstack([a, b]) * step_s
    exponential = expm(joined)
    return exponential[:size, :size], exponential[:size, size:]
