"""Evaluating and stepping the detailed model with numpy. ``compiled.py`` does the same in loops, for numba.

A sub-step is the classical Runge-Kutta method of fourth order. Each of its four evaluations does this:

1. The program's first part gives the machines' currents from their states.
2. The network gives the voltages, by iteration where a current depends on its voltage.
3. The program's second part gives the derivatives. A state at a limit does not move outward.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial

import numpy as np

from idroop_rt.common.arrays import Complexes, Floats
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.detailed.injections import Injections
from idroop_rt.grid.detailed.program import Level, Program, Run
from idroop_rt.models.loads import POWER_HELD_ABOVE_PU
from idroop_rt.models.signals import Operation

MAX_ITERATIONS = 300
PLAIN_ITERATIONS = 3
"""Later ones are sped up by the secant method."""
CURRENT_TOLERANCE_PU = 1e-7
STAGES = ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6))
"""For each evaluation: how far into the sub-step the next one lies, and its weight."""


class Outcome(IntEnum):
    SOLVED = 0
    LOW_VOLTAGE = 1
    """Something that holds its power could not."""
    UNSOLVED = 2


class Stepper:
    """``earlier`` is a stepper of the same devices, whose state this one takes over.

    The first solution starts from the power flow, so that the order of a step's events changes no bit.
    """

    def __init__(self, injections: Injections, earlier: "Stepper | None" = None) -> None:
        self.injections, self._system = injections, injections.system
        self._equations = equations = injections.system.equations
        start: Floats = earlier.memory if earlier else equations.program.rest
        self._memory_and_sums = np.pad(start, (0, equations.program.weights.shape[0]))
        self.memory: Floats = self._memory_and_sums[: len(start)]
        memory = self.memory
        self.state, self.noise_pu = memory[equations.state_cells], memory[equations.noise_cells]
        self.derivatives = memory[equations.derivative_cells]
        self.low, self.high = memory[equations.low_cells], memory[equations.high_cells]
        self.port_mw, self.slip = np.zeros(len(injections.port_slots)), np.zeros(len(injections))
        self.tolerance_pu = CURRENT_TOLERANCE_PU
        self.voltages: Complexes = self._system.network.node_voltage_pu[injections.nodes]
        """The last solution. The next one starts from it."""
        self.last_sources = np.array([unit.source_at_rest_pu for unit in equations.units])
        self.currents = np.zeros(len(injections), dtype=complex)
        self.power = injections.held.copy()
        self._source_pairs, self._voltage_pairs = (
            memory[equations.program.first_outputs],
            memory[equations.voltage_cells],
        )
        self._sources = self._source_pairs.view(complex)
        self._pair_slots = (2 * injections.unit_slots[:, None] + [0, 1]).ravel()
        self._calls: list[list[Callable[[], object]]] = []

    def advance(self, substep_count: int, substep_s: float) -> Outcome:
        state, derivatives, limited = self.state, self.derivatives, self._equations.limited
        self._add_ports()
        with np.errstate(all="ignore"):
            for _ in range(substep_count):
                start, total = state.copy(), state.copy()
                for ahead, weight in STAGES:
                    if not self._evaluate():
                        return Outcome.UNSOLVED
                    derivatives[limited[self.outward()]] = 0.0
                    total += derivatives * (weight * substep_s)
                    np.add(start, derivatives * (ahead * substep_s), state)
                total[limited] = np.minimum(np.maximum(total[limited], self.low), self.high)
                state[:] = total
        return Outcome.LOW_VOLTAGE if not self.injections.is_linear and self.low_slots().any() else Outcome.SOLVED

    def evaluate(self) -> bool:
        """Fill the memory from the state, with no regard to the states' limits. False if there is no solution."""
        self._add_ports()
        with np.errstate(all="ignore"):
            return self._evaluate()

    def outward(self) -> np.ndarray:
        """Which of the limited states are held at a limit."""
        limited = self._equations.limited
        values, rates = self.state[limited], self.derivatives[limited]
        return np.where(rates > 0, values >= self.high, values <= self.low)

    def low_slots(self) -> np.ndarray:
        holds_power = (self.power != 0) | (self.injections.loads[0] != 0)
        return np.asarray(holds_power & (np.abs(self.voltages) < POWER_HELD_ABOVE_PU))

    def all_voltages(self) -> Complexes:
        """At every node, for the present state. A run that asks for them stays bit for bit the same.

        Raises Collapse if the network has no solution.
        """
        kept = [(array, array.copy()) for array in (self.voltages, self.last_sources)]
        is_solved = self.evaluate()
        for array, before in kept:
            array[:] = before
        if not is_solved:
            raise Collapse("the voltage collapsed: the network cannot carry the power asked of it")
        return self._through_factors(self.currents)

    def changing_arrays(self) -> tuple[np.ndarray, ...]:
        """All that a step or a disturbance writes to."""
        network = self.voltages, self.currents, self.power, self.slip, self.last_sources, self.injections.held
        return self._memory_and_sums, self.port_mw, *network

    def _add_ports(self) -> None:
        self.power[:] = self.injections.held
        if len(self.port_mw):
            self.power += np.bincount(self.injections.port_slots, self.port_mw / BASE_MVA, len(self.power))

    def _evaluate(self) -> bool:
        equations = self._equations
        if not self._calls:
            program = equations.program
            self._calls = [
                _calls(program, part, self._memory_and_sums) for part in (program.first_levels, program.second_levels)
            ]
        for call in self._calls[0]:
            call()
        if len(self.injections.slip_weights):
            self.injections.slip_weights.dot(self.state[equations.slips], self.slip)
            self.memory[equations.bus_slip_cells] = self.slip[: len(equations.sensed_nodes)]
        is_solved = self._solve_network()
        self._voltage_pairs[:] = self.voltages.view(float)[: len(self._voltage_pairs)]
        for call in self._calls[1]:
            call()
        if len(self._system.frozen_states):
            self.derivatives[self._system.frozen_states] = 0.0
        return is_solved

    def _solve_network(self) -> bool:
        injections, voltages, currents = self.injections, self.voltages, self.currents
        machines = np.bincount(self._pair_slots, self._source_pairs, 2 * len(injections) + 2).view(complex)[:-1]
        if injections.is_linear:
            currents[:] = machines
            self._find_voltages()
            return True
        # The voltages have turned with the rotors since the last solution.
        turn = complex(np.vdot(self.last_sources, self._sources))
        voltages *= turn / (abs(turn) or 1.0)
        self.last_sources[:] = self._sources
        guess = last_found = last_error = injections.admittances(self.power, np.abs(voltages), self.slip) * voltages
        for iteration in range(MAX_ITERATIONS):
            np.add(machines, guess, currents)
            self._find_voltages()
            found = injections.admittances(self.power, np.abs(voltages), self.slip) * voltages
            error, guess = found - guess, found
            if np.vdot(error, error).real <= self.tolerance_pu**2:
                return True
            if iteration >= PLAIN_ITERATIONS:
                change = error - last_error
                guess = found - (found - last_found) * (np.vdot(change, error).real / np.vdot(change, change).real)
            last_found, last_error = found, error
        return False

    def _find_voltages(self) -> None:
        if len(impedance := self.injections.impedance):
            impedance.dot(self.currents.view(float), self.voltages.view(float))
        else:
            self.voltages[:] = self._through_factors(self.currents)[self.injections.nodes]

    def _through_factors(self, currents: Complexes) -> Complexes:
        at_nodes = np.zeros(self._system.network.node_count, dtype=complex)
        at_nodes[self.injections.nodes] = currents
        return np.asarray(self._system.factors.solve(at_nodes))


def _calls(program: Program, levels: Sequence[Level], memory_and_sums: Floats) -> list[Callable[[], object]]:
    """Each has its arrays bound, so that running it looks nothing up."""
    (memory, sums), calls = np.split(memory_and_sums, [program.cell_count]), list[Callable[[], object]]()
    for level in levels:
        weights = program.weights[level.sums]
        rows = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
        is_last = level is levels[-1]
        target = memory[level.runs[0].cells] if is_last else sums[level.sums]
        calls.append(partial(_weighted_sums, memory, weights.indices.astype(np.intp), weights.data, rows, target))
        calls += [] if is_last else [call for run in level.runs for call in _operation_calls(run, sums, memory)]
    return calls


def _weighted_sums(memory: Floats, cells: np.ndarray, weights: Floats, rows: np.ndarray, target: Floats) -> None:
    target[:] = np.bincount(rows, memory[cells] * weights)


def _operation_calls(run: Run, sums: Floats, memory: Floats) -> list[Callable[[], object]]:
    arguments, result = run.arguments(sums), memory[run.cells]
    a, b, c = (*arguments, result, result)[:3]
    match run.operation:
        case Operation.CLIP:
            return [partial(np.maximum, a, b, out=result), partial(np.minimum, result, c, out=result)]
        case Operation.SELECT:
            return [lambda: np.copyto(result, np.where(a > 0, b, c))]
        case Operation.SQRT:
            return [partial(np.maximum, a, 0.0, out=result), partial(np.sqrt, result, result)]
    return [partial(getattr(np, run.operation.name.lower()), *arguments, result)]
