"""The method of ``stepper.py`` as loops that numba compiles. They hold no device's equations, so they compile once."""

from math import exp, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from idroop_rt.common.arrays import Complexes, Floats
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.detailed.injections import Injections
from idroop_rt.grid.detailed.stepper import MAX_ITERATIONS, PLAIN_ITERATIONS, STAGES, Outcome, Stepper
from idroop_rt.grid.detailed.tables import Tables, Unsigned, tables_of, unsigned
from idroop_rt.models.loads import CURRENT_HELD_ABOVE_PU, POWER_HELD_ABOVE_PU
from idroop_rt.models.signals import Operation


def _compile(function: Any) -> Any:
    options = {"error_model": "numpy", "_nrt": False}  # nothing here makes an array, so no references are counted
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # there is no folder that the cache can be written to
        return njit(function, **options)


class _Devices(NamedTuple):
    memory: Floats
    limited: Unsigned
    frozen: Unsigned
    work: Floats
    state_count: int
    slip_cell: int
    source_cell: int
    voltage_cell: int
    sensed_count: int
    derivative_cell: int


class _Network(NamedTuple):
    unit_slots: Unsigned
    port_slots: Unsigned
    port_mw: Floats
    held: Complexes
    power: Complexes
    at_rest: Complexes
    loads: Complexes
    frequency_gains: Complexes
    slip_weights: Floats
    slip: Floats
    voltages: Complexes
    currents: Complexes
    last_sources: Complexes
    work: Complexes
    is_linear: bool
    has_loads: bool
    tolerance_pu: float


class _Solver(NamedTuple):
    """The transposed dense impedance, or else the sparse factors, as one list of updates x[row] −= value·x[column]."""

    impedance: Floats
    places: Unsigned
    """Where each slot's current goes in x, and where its voltage comes from."""
    updates: Unsigned
    values: Complexes
    scales: Complexes
    """Of the voltages."""
    x: Complexes


class CompiledStepper(Stepper):
    def __init__(self, injections: Injections, earlier: Stepper | None = None) -> None:
        super().__init__(injections, earlier)
        equations, program = self._equations, self._equations.program
        tables, constant_places, constants = tables_of(program)
        self._memory_and_sums[constant_places] = constants
        devices = _Devices(
            self._memory_and_sums,
            unsigned(equations.limited),
            unsigned(self._system.frozen_states),
            np.zeros((2, len(self.state))),
            len(self.state),
            equations.state_cells.start + equations.slips.start,
            program.first_outputs.start,
            equations.voltage_cells.start,
            len(equations.sensed_nodes),
            equations.derivative_cells.start,
        )
        network = _Network(
            unsigned(injections.unit_slots),
            unsigned(injections.port_slots),
            self.port_mw,
            injections.held,
            self.power,
            injections.at_rest,
            injections.loads,
            injections.frequency_gains,
            injections.slip_weights,
            self.slip,
            self.voltages,
            self.currents,
            self.last_sources,
            np.zeros((5, len(injections) + 1), dtype=complex),
            injections.is_linear,
            injections.has_loads,
            self.tolerance_pu,
        )
        self._arrays = tables, devices, network, _solver(injections)
        _advance(*self._arrays, 0, 0.0)  # compiles, or loads the cache, before the clock starts
        self._compiled = next(iter(_advance.overloads.values())).entry_point  # it checks no types, which is quicker

    def advance(self, substep_count: int, substep_s: float) -> Outcome:
        code: int = self._compiled(*self._arrays, substep_count, substep_s)
        return _OUTCOMES[code]

    def evaluate(self) -> bool:
        return self.advance(-1, 0.0) != Outcome.UNSOLVED


_OUTCOMES = list(Outcome)


def _solver(injections: Injections) -> _Solver:
    if len(injections.impedance):
        none = np.zeros(0, dtype=complex)
        empty = unsigned(np.zeros((2, 0)))
        return _Solver(np.ascontiguousarray(injections.impedance.T), empty, empty, none, none, none)
    factors = injections.system.factors
    # With U = U₁·D, both triangles have ones on the diagonal, and D scales the result.
    diagonal, lower, upper = factors.U.diagonal(), sparse.tril(factors.L, -1).tocoo(), sparse.triu(factors.U, 1).tocoo()
    down, up = np.argsort(lower.col, kind="stable"), np.argsort(-upper.col, kind="stable")
    updates = np.hstack([np.array([lower.row, lower.col])[:, down], np.array([upper.row, upper.col])[:, up]])
    values = np.concatenate([lower.data[down], (upper.data / diagonal[upper.col])[up]])
    places = np.array([factors.perm_r[injections.nodes], factors.perm_c[injections.nodes]])
    x = np.zeros(len(diagonal), dtype=complex)
    return _Solver(np.zeros((0, 0)), unsigned(places), unsigned(updates), values, 1 / diagonal[places[1]], x)


@_compile
def _run_tasks(tables: Tables, memory: Floats, tasks: Unsigned, term: int) -> None:
    for task in tasks:
        operation, count, start, number = task[0], task[1], task[2], task[3]
        if operation == Operation.GIVEN:
            _add_up(memory, tables.targets[start : start + count], tables.cells[term:], tables.weights[term:], number)
            term += int(count) * int(number)
        else:
            _apply(operation, memory, tables.operands[start:], memory[number : number + count])


@_compile
def _add_up(memory: Floats, targets: Unsigned, cells: Unsigned, weights: Floats, length: int) -> None:
    """Two terms at a time, since setting up a loop over so few would cost more than they do."""
    term, one = np.uint64(0), np.uint64(1)
    for target in targets:
        end, total = term + np.uint64(length), 0.0
        if length & 1:
            total, term = weights[term] * memory[cells[term]], term + one
        while term != end:
            total += weights[term] * memory[cells[term]] + weights[term + one] * memory[cells[term + one]]
            term += one + one
        memory[target] = total


@_compile
def _apply(operation: int, memory: Floats, operands: Unsigned, results: Floats) -> None:
    a, b, c, places = operands, operands[len(results) :], operands[2 * len(results) :], range(len(results))
    if operation == Operation.MULTIPLY:
        for i in places:
            results[i] = memory[a[i]] * memory[b[i]]
    elif operation == Operation.CLIP:
        for i in places:
            results[i] = min(max(memory[a[i]], memory[b[i]]), memory[c[i]])
    elif operation == Operation.DIVIDE:
        for i in places:
            results[i] = memory[a[i]] / memory[b[i]]
    elif operation == Operation.HYPOT:
        for i in places:
            results[i] = sqrt(memory[a[i]] ** 2 + memory[b[i]] ** 2)
    elif operation == Operation.SELECT:
        for i in places:
            results[i] = memory[b[i]] if memory[a[i]] > 0 else memory[c[i]]
    elif operation == Operation.SQRT:
        for i in places:
            results[i] = sqrt(max(memory[a[i]], 0.0))
    elif operation == Operation.SIN:
        for i in places:
            results[i] = sin(memory[a[i]])
    elif operation == Operation.EXP:
        for i in places:
            results[i] = exp(memory[a[i]])


@_compile
def _find_voltages(solver: _Solver, currents: Complexes, voltages: Complexes) -> None:
    if len(solver.impedance):
        given, found = currents.view(np.float64), voltages.view(np.float64)
        found[:] = 0.0
        for source in range(len(given)):
            current, column = given[source], solver.impedance[source]
            for place in range(len(found)):
                found[place] += column[place] * current
        return
    x, rows, columns, values = solver.x, solver.updates[0], solver.updates[1], solver.values
    x[:] = 0.0
    for slot in range(len(currents)):
        x[solver.places[0, slot]] = currents[slot]
    for entry in range(len(values)):
        x[rows[entry]] -= values[entry] * x[columns[entry]]
    for slot in range(len(currents)):
        voltages[slot] = x[solver.places[1, slot]] * solver.scales[slot]


@_compile
def _dependent_currents(network: _Network, currents: Complexes) -> None:
    for slot, voltage in enumerate(network.voltages):
        squared = voltage.real**2 + voltage.imag**2
        by_power = 1 / max(squared, POWER_HELD_ABOVE_PU**2)
        y = network.power[slot] * by_power + network.at_rest[slot]
        if network.has_loads:
            by_current = 1 / max(sqrt(squared), CURRENT_HELD_ABOVE_PU)
            load = network.loads[0, slot] * by_power + network.loads[1, slot] * by_current + network.loads[2, slot]
            gain = network.frequency_gains[slot] * network.slip[slot]
            y -= load + complex(load.real * gain.real, load.imag * gain.imag)
        currents[slot] = y * voltage


@_compile
def _solve_network(network: _Network, solver: _Solver, source_pairs: Floats) -> bool:
    voltages, currents, work = network.voltages, network.currents, network.work
    machines, guess, found, last_found, last_error = work[0], work[1], work[2], work[3], work[4]
    machines[:], turn, slots = 0.0, 0j, range(len(voltages))
    for unit, slot in enumerate(network.unit_slots):
        source = complex(source_pairs[2 * unit], source_pairs[2 * unit + 1])
        machines[slot] += source
        turn += network.last_sources[unit].conjugate() * source
        network.last_sources[unit] = source
    guess[:] = 0.0
    if not network.is_linear:
        turn *= 1 / (abs(turn) or 1.0)
        for slot in slots:
            voltages[slot] *= turn
        _dependent_currents(network, guess)
    for iteration in range(MAX_ITERATIONS):
        for slot in slots:
            currents[slot] = machines[slot] + guess[slot]
        _find_voltages(solver, currents, voltages)
        if network.is_linear:
            return True
        _dependent_currents(network, found)
        squared = along = change_squared = 0.0
        for slot in slots:
            error = found[slot] - guess[slot]
            change, last_error[slot] = error - last_error[slot], error
            squared += error.real**2 + error.imag**2
            along += change.real * error.real + change.imag * error.imag
            change_squared += change.real**2 + change.imag**2
        if squared <= network.tolerance_pu**2:
            return True
        for slot in slots:
            guess[slot] = found[slot]
            if iteration >= PLAIN_ITERATIONS:
                guess[slot] -= (found[slot] - last_found[slot]) * (along / change_squared)
            last_found[slot] = found[slot]
    return False


@_compile
def _evaluate(tables: Tables, devices: _Devices, network: _Network, solver: _Solver) -> bool:
    memory, sensed = devices.memory, devices.sensed_count
    _run_tasks(tables, memory, tables.tasks[: tables.first_task_count], np.int64(0))
    for slot in range(len(network.slip_weights)):
        slip = 0.0
        for rotor, weight in enumerate(network.slip_weights[slot]):
            slip += weight * memory[devices.slip_cell + rotor]
        network.slip[slot] = slip
    is_solved: bool = _solve_network(network, solver, memory[devices.source_cell :])
    for slot in range(sensed):
        memory[devices.voltage_cell + 2 * slot] = network.voltages[slot].real
        memory[devices.voltage_cell + 2 * slot + 1] = network.voltages[slot].imag
        memory[devices.voltage_cell + 2 * sensed + slot] = network.slip[slot]
    _run_tasks(tables, memory, tables.tasks[tables.first_task_count :], tables.first_term_count)
    for index in devices.frozen:
        memory[devices.derivative_cell + index] = 0.0
    return is_solved


@_compile
def _advance(
    tables: Tables, devices: _Devices, network: _Network, solver: _Solver, substep_count: int, substep_s: float
) -> int:
    """A negative count evaluates once, and moves nothing."""
    count, limited, start, total = devices.state_count, devices.limited, devices.work[0], devices.work[1]
    state, derivatives = devices.memory[1 : 1 + count], devices.memory[devices.derivative_cell :]
    low, high = derivatives[count:], derivatives[count + len(limited) :]
    for slot, held in enumerate(network.held):
        network.power[slot] = held
    for port, slot in enumerate(network.port_slots):
        network.power[slot] += network.port_mw[port] / BASE_MVA
    if substep_count < 0:
        return Outcome.SOLVED.value if _evaluate(tables, devices, network, solver) else Outcome.UNSOLVED.value
    for _ in range(substep_count):
        for index in range(count):
            start[index] = total[index] = state[index]
        for ahead, weight in STAGES:
            if not _evaluate(tables, devices, network, solver):
                return Outcome.UNSOLVED.value
            for place, index in enumerate(limited):
                if state[index] >= high[place] if derivatives[index] > 0 else state[index] <= low[place]:
                    derivatives[index] = 0.0
            for index in range(count):
                total[index] += derivatives[index] * (weight * substep_s)
                state[index] = start[index] + derivatives[index] * (ahead * substep_s)
        for place, index in enumerate(limited):
            total[index] = min(max(total[index], low[place]), high[place])
        for index in range(count):
            state[index] = total[index]
    for slot, voltage in enumerate(network.voltages):
        is_low = voltage.real**2 + voltage.imag**2 < POWER_HELD_ABOVE_PU**2
        if is_low and (network.power[slot] != 0 or network.loads[0, slot] != 0):
            return Outcome.LOW_VOLTAGE.value
    return Outcome.SOLVED.value
