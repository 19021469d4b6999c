"""Where the detailed model comes to rest, with the devices that are then at their limits.

The run's own equations take implicit Euler steps that grow longer and longer. Such steps follow the slow dynamics and
find which limits act. They also damp every swing, so they reach a point that is unstable too.
"""

from collections.abc import Mapping
from math import isfinite, tau

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idroop_rt.common.arrays import Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.detailed.injections import Injections
from idroop_rt.grid.detailed.jacobian import Jacobian
from idroop_rt.grid.detailed.stepper import Stepper
from idroop_rt.grid.detailed.system import DetailedSystem

_FIRST_STEP_S, _SHORTEST_STEP_S, _LAST_STEP_S = 0.5, 1e-4, 1e6
_MAX_STEPS, _MAX_ITERATIONS = 120, 8
_MAX_MOVE_RAD, _MAX_SLIP = 0.5, 0.25
_OUTSIDE = 1e-10


class Equilibrium:
    """May raise Collapse. ``near`` is one of the same system under nearly the same conditions."""

    def __init__(
        self,
        system: DetailedSystem,
        injections_pu: Mapping[Bus, float],
        gains: Mapping[Bus, float],
        near: "Equilibrium | None" = None,
    ) -> None:
        self.system, self._ports, equations = system, list(gains), system.equations
        injections = Injections(system, self._ports, list(injections_pu))
        injections.set_disturbances(injections_pu)
        self.stepper: Stepper = Stepper(injections, near.stepper if near else None)
        self.stepper.tolerance_pu = 1e-10 * max(1.0, max(abs(unit.source_at_rest_pu) for unit in equations.units) / 100)
        self._rotors = np.flatnonzero(system.in_service[equations.rotors])
        if not len(self._rotors):
            raise Collapse("only infinite buses are left")
        self.angles = np.array([state.is_angle for state in equations.states], dtype=float)
        """1 for each state that turns with the whole grid."""
        self.angles[system.frozen_states] = 0.0
        self._slip, self._to_omega = equations.slips.start + self._rotors[0], tau * system.network.f_nominal_hz
        self.pinned: Indices = np.zeros(0, dtype=np.int64)
        """The states that are held at a limit."""
        self._integrates = np.array([not isfinite(gain) for gain in gains.values()], dtype=bool)
        self._gains = np.where(self._integrates, 1.0, list(gains.values()))
        self.integral_pu = 0.0
        """What each port with an infinite gain gives. They are taken to share the power equally."""
        with np.errstate(all="ignore"):
            self._settle(_LAST_STEP_S if near else _FIRST_STEP_S)
            if self._integrates.any():
                self._return_to_nominal()

    def _return_to_nominal(self) -> None:
        """Each integrator has counted as a droop so far. The secant method finds the power that leaves it idle."""
        slope = 1.0
        for _ in range(_MAX_STEPS):
            if abs(omega := self.omega) < 1e-9:
                return
            self.integral_pu -= omega * slope
            self._settle(_LAST_STEP_S)
            slope *= omega / (omega - self.omega) if omega != self.omega else 2.0
        raise Collapse("the integrators cannot bring the frequency back")

    @property
    def omega(self) -> float:
        return float(self.stepper.state[self._slip]) * self._to_omega

    def _settle(self, step_s: float) -> None:
        stepper, equations = self.stepper, self.system.equations
        swings_at_rest = equations.program.rest[equations.state_cells][equations.angles]
        for _ in range(_MAX_STEPS):
            start, voltages, sources = stepper.state.copy(), stepper.voltages.copy(), stepper.last_sources.copy()
            if (iterations := self._step(start, step_s)) is None:
                stepper.state[:], stepper.voltages[:], stepper.last_sources[:] = start, voltages, sources
                step_s = min(step_s / 4, 1e3)
                if step_s < _SHORTEST_STEP_S:
                    break
                continue
            swings_rad = (stepper.state[equations.angles] - swings_at_rest)[self._rotors]
            if np.ptp(np.append(swings_rad, [0.0] * self.system.has_infinite_bus)) > np.pi:
                raise Collapse("no angles were found at which the machines stay synchronised")
            if abs(stepper.state[self._slip]) > _MAX_SLIP:
                raise Collapse("the frequency does not settle near nominal, since the controls lack the reserve")
            if step_s >= _LAST_STEP_S and np.abs(self._rates()).max() < 1e-8:
                if stepper.low_slots().any():
                    break
                return
            step_s = min(step_s * (8 if iterations <= 4 else 2), _LAST_STEP_S)
        raise Collapse("no point was found at which the voltages and the frequency settle")

    def _step(self, start: Floats, step_s: float) -> int | None:
        """By Newton's method. The count of its iterations, or None if it fails."""
        stepper, equations = self.stepper, self.system.equations
        state, limited, count = stepper.state, equations.limited, len(start)
        for iteration in range(_MAX_ITERATIONS):
            if not self._evaluate():
                return None
            rates = self._rates()
            residual = rates - (state - start) / step_s
            residual[self.pinned] = 0.0
            if np.abs(residual).max() < max(1e-9, 1e-3 * np.abs(rates).max() * (step_s < _LAST_STEP_S)):
                return iteration
            try:
                matrix = self._closed_loop()
                shift = sparse.diags_array(np.arange(matrix.shape[0]) < count, dtype=float) / step_s
                move = splu(sparse.csc_array(shift - matrix)).solve(np.pad(residual, (0, matrix.shape[0] - count)))
            except RuntimeError:
                return None
            if not np.abs(move[:count] * self.angles).max() < _MAX_MOVE_RAD:
                return None
            state += move[:count]
            state[limited] = np.clip(state[limited], stepper.low - _OUTSIDE, stepper.high + _OUTSIDE)
        return None

    def _evaluate(self) -> bool:
        """A state that is held at a limit is put just outside it, so that its slopes are the limit's."""
        stepper, limited = self.stepper, self.system.equations.limited
        stepper.port_mw[:] = (self._integrates * self.integral_pu - self._gains * self.omega) * BASE_MVA
        for _ in range(2):
            if not stepper.evaluate():
                return False
            rates, before = stepper.derivatives[limited], stepper.state[limited]
            held = stepper.outward() & (np.abs(rates) > 1e-7)
            at_limit = np.where(rates > 0, stepper.high + _OUTSIDE, stepper.low - _OUTSIDE)
            stepper.state[limited] = np.where(held, at_limit, np.clip(before, stepper.low, stepper.high))
            self.pinned = limited[held]
            if np.array_equal(before, stepper.state[limited]):
                break
        else:
            return stepper.evaluate()
        return True

    def _rates(self) -> Floats:
        """Against a frame that turns with the first rotor, unless an infinite bus fixes the frame."""
        rates = self.stepper.derivatives.copy()
        rates[self.pinned] = 0.0
        return rates if self.system.has_infinite_bus else rates - self.angles * self.omega

    def _closed_loop(self) -> sparse.csc_array:
        jacobian = Jacobian(self.stepper, self.pinned)
        by_omega = -jacobian.power_columns(self._ports) @ self._gains
        by_omega[: len(self.angles)] -= self.angles * (not self.system.has_infinite_bus)
        rows = np.flatnonzero(by_omega)
        column = (by_omega[rows] * self._to_omega, (rows, np.full(len(rows), self._slip)))
        return jacobian.matrix + sparse.csc_array(column, shape=jacobian.matrix.shape)
