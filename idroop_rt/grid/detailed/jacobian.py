"""The slopes of the equations that are run, at the point that a stepper has just evaluated."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from idroop_rt.common.arrays import Complexes, Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.grid.detailed.stepper import Stepper

_NUDGE_PU = 1e-5
_POWER_ITERATIONS = 60


class Jacobian:
    """``matrix``·[x, z] = [x', 0], where z is the memory's other cells and then every node's voltage, as pairs.

    A state that is frozen, or that is in ``pinned``, has no slopes.
    """

    def __init__(self, stepper: Stepper, pinned: Indices | None = None) -> None:
        self._stepper, self._injections = stepper, stepper.injections
        system = self._injections.system
        self._equations = equations = system.equations
        self.state_count = count = len(stepper.state)
        self._first_node = equations.program.cell_count - 1  # cell 0, which holds 1, is left out
        self.size = self._first_node + 2 * system.network.node_count
        self._entries: list[tuple[Any, ...]] = []
        cells, self.moving = np.arange(equations.program.cell_count) - 1, np.ones(count, dtype=bool)
        self.moving[system.frozen_states] = False
        self.moving[[] if pinned is None else pinned] = False
        self._add(np.flatnonzero(self.moving), cells[equations.derivative_cells][self.moving], 1.0)
        slopes = equations.program.slopes(stepper.memory).tocoo()
        self._add(slopes.row - 1, slopes.col - 1, slopes.data)
        self._add(np.arange(count, self._first_node), np.arange(count, self._first_node), -1.0)
        self._add_network(cells)
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        kept = values != 0
        self.matrix = sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(self.size, self.size))

    def _add(self, rows: Any, columns: Any, values: Any) -> None:
        self._entries.append(tuple(array.ravel() for array in np.broadcast_arrays(rows, columns, values)))

    def _add_currents(self, nodes: Any, columns: Any, slopes: Any) -> None:
        self._add(self._first_node + 2 * nodes, columns, np.real(slopes))
        self._add(self._first_node + 2 * nodes + 1, columns, np.imag(slopes))

    def _add_network(self, cells: Indices) -> None:
        """A node's rows hold the current that it is given, minus Y·V."""
        equations, injections, stepper = self._equations, self._injections, self._stepper
        system, nodes, voltages = injections.system, injections.nodes, stepper.voltages
        grid, sensed = system.admittance.tocoo(), np.array(equations.sensed_nodes)
        magnitude = np.abs(voltages)
        y, by_magnitude, by_slip = self._admittance_slopes(magnitude)
        for part, direction in enumerate((1, 1j)):
            self._add_currents(grid.row, self._first_node + 2 * grid.col + part, -grid.data * direction)
            sources = cells[equations.program.first_outputs][part::2]
            self._add_currents(equations.unit_nodes, sources, system.in_service * direction)
            outward = (voltages * np.conj(direction)).real / magnitude
            self._add_currents(
                nodes, self._first_node + 2 * nodes + part, y * direction + by_magnitude * outward * voltages
            )
            self._add(cells[equations.voltage_cells][part::2], self._first_node + 2 * sensed + part, 1.0)
        if len(weights := injections.slip_weights):
            slips = np.arange(self.state_count)[equations.slips]
            self._add_currents(nodes[:, None], slips, (by_slip * voltages)[:, None] * weights)
            self._add(cells[equations.bus_slip_cells][:, None], slips, weights[: len(sensed)])

    def _admittance_slopes(self, magnitude: Floats) -> tuple[Complexes, Complexes, Complexes]:
        def y(more_pu: float, more_slip: float) -> Complexes:
            return self._injections.admittances(
                self._stepper.power, magnitude + more_pu, self._stepper.slip + more_slip
            )

        return y(0, 0), (y(_NUDGE_PU, 0) - y(-_NUDGE_PU, 0)) / (2 * _NUDGE_PU), y(0, 1) - y(0, 0)

    def power_columns(self, buses: Sequence[Bus]) -> Floats:
        """Rows × buses: what a unit of power at each adds to the equations. Any bus will do."""
        network, columns = self._injections.system.network, np.zeros((self.size, len(buses)))
        nodes = np.array([network.node(bus) for bus in buses], dtype=np.int64)
        currents = 1 / np.conj(self._node_voltages[nodes])
        columns[self._first_node + 2 * nodes, np.arange(len(nodes))] = currents.real
        columns[self._first_node + 2 * nodes + 1, np.arange(len(nodes))] = currents.imag
        return columns

    def noise_columns(self) -> Floats:
        """The same for the power noise at each machine bus."""
        shares, cells = self._injections.system.noise_shares(), self._equations.noise_cells
        columns = np.zeros((self.size, shares.shape[1]))
        columns[cells.start - 1 : cells.stop - 1] = shares.toarray()
        return columns

    @cached_property
    def _node_voltages(self) -> Complexes:
        return self._stepper.all_voltages()

    @cached_property
    def _blocks(self) -> tuple[Any, Any]:
        count = self.state_count
        return self.matrix[:count, count:], splu(self.matrix[count:, count:])

    def derivatives_from(self, columns: Floats) -> Floats:
        """x' for each column that is added to the equations, once z has been solved for."""
        from_others, factors = self._blocks
        count = self.state_count
        return np.asarray(columns[:count] - from_others @ factors.solve(columns[count:]))

    def state_matrix(self, states: Indices) -> Floats:
        """A, for these states."""
        return self.derivatives_from(self.matrix[:, states].toarray())[states]

    def cell_slopes(self, states: Indices) -> Floats:
        """Cells × these states: how the whole memory moves with them."""
        count, slopes = self.state_count, np.zeros((self._first_node + 1, len(states)))
        slopes[1 + states, np.arange(len(states))] = 1.0
        slopes[1 + count :] = -self._blocks[1].solve(self.matrix[count:, states].toarray())[: self._first_node - count]
        return slopes

    def coupled_states(self) -> Indices:
        """Those that both follow the network and move a frequency. The others cannot be part of any loop."""
        speeds = np.arange(self.state_count)[self._equations.speeds]
        reached = []
        for graph in (self.matrix, self.matrix.T):
            start = sparse.csr_array((np.ones(len(speeds)), (np.zeros(len(speeds), int), speeds)), shape=(1, self.size))
            joined = sparse.block_array([[graph, sparse.csr_array((self.size, 1))], [start, None]], format="csr")
            reached.append(breadth_first_order(joined, self.size, return_predecessors=False))
        both = np.intersect1d(*reached)
        states: Indices = both[both < self.state_count]
        return states[self.moving[states]]

    def fastest_mode(self) -> tuple[float, int]:
        """The largest magnitude of an eigenvalue, in 1/s, and the state that moves most in that mode."""
        from_states, count = self.matrix[:, : self.state_count], self.state_count
        vector, growths = np.cos(np.arange(count) ** 2.0), []  # any fixed start that holds every mode
        for _ in range(_POWER_ITERATIONS):
            vector = self.derivatives_from(from_states @ vector)
            growths.append(float(np.linalg.norm(vector)) or 1e-300)
            vector /= growths[-1]
        return float(np.exp(np.mean(np.log(growths[_POWER_ITERATIONS // 3 :])))), int(np.abs(vector).argmax())
