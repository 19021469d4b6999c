"""The power flow of a PSS/E case: what each bus holds, and what the devices without a model draw."""

from cmath import phase
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from idroop_adapters.arrays import Complexes, Floats
from idroop_adapters.power_flow import Branches, NoSolution, PowerFlow, admittance_matrix
from idroop_adapters.psse.balance import ROUNDING_PU, StoredBalance
from idroop_adapters.psse.case import GENERATOR_BUS, LOAD_BUS, Case, Unit
from idroop_adapters.psse.island import Island
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, GeneratingUnit, Network

_NEAR_PU = 0.1
_RUNAWAY = 2.0  # line charging that no machine takes up can balance at many times the rated voltage
_AT_LIMIT_MVAR = 0.01
_NOTABLE_PU = 0.01
_MAX_LOAD_ROUNDS = 50


def regulated_bus(case: Case, unit: Unit) -> int:
    """A unit holds its own bus, unless IREG names another of type 1 or 2."""
    remote = case.buses.get(unit.record["IREG"])
    return int(remote["I"]) if remote and remote["IDE"] in (LOAD_BUS, GENERATOR_BUS) else unit.bus


@dataclass(frozen=True)
class _PowerFlow(PowerFlow):
    firm: list[int]
    """The machines whose stored voltage is a solution."""

    def is_operating_point(self, voltage: Complexes) -> bool:
        """A machine that is held at its Q still supports the voltage, so it does not collapse as a load would."""
        setpoint, near = self.setpoint.copy(), np.abs(np.abs(voltage) - np.abs(self.stored)) < _NEAR_PU
        supported = [node for node in self.firm if near[node]]
        setpoint[supported] = np.abs(voltage[supported])
        runaway = (np.abs(voltage) > _RUNAWAY * np.maximum(np.abs(self.stored), 1)).any()
        return not runaway and PowerFlow.is_operating_point(replace(self, setpoint=setpoint), voltage)


class OperatingPoint:
    """Arrays are by node, in per unit on our base."""

    def __init__(
        self, network: Network, case: Case, island: Island, stored: Complexes, *, keep_limits: bool = True
    ) -> None:
        self._keep_limits = keep_limits
        self.limited_buses: list[int] = []
        """Those whose units the stored solution has at a reactive limit. ``solved`` finds them."""
        nodes, branches, running = island.nodes, island.branches, island.units + island.sources
        self._network, self._case, self._nodes, self._branches, self._running = network, case, nodes, branches, running
        self._slack_buses = island.slack_buses
        self._notes: list[str] = []
        self._fixed: list[GeneratingUnit] = []
        self._two_ports = np.array([branch.admittances for branch in branches], dtype=complex).reshape(-1, 4)
        self._two_ports *= case.base_mva / BASE_MVA
        self._shunt = self._sum(
            [(shunt["I"], complex(shunt["GL"], shunt["BL"])) for shunt in case.fixed_shunts if shunt["STAT"]]
            + [(shunt["I"], 1j * shunt["BINIT"]) for shunt in case.switched_shunts if shunt["STAT"]]
        )
        self._grid = admittance_matrix(network.branch_from, network.branch_to, self._two_ports, self._shunt)

        loads = [load for load in case.loads if load["STAT"]]
        power, self._current_load, self._admittance_load = (
            self._sum((load["I"], complex(load[real], load[imaginary])) for load in loads)
            for real, imaginary in (("PL", "QL"), ("IP", "IQ"), ("YP", "YQ"))
        )
        distributed = self._sum((load["I"], complex(load["DGENP"], load["DGENQ"])) for load in loads if load["DGENF"])
        self._injection = self._sum((unit.bus, unit.power_mva) for unit in running) + distributed - power
        self._admittance = (self._grid + sparse.diags_array(self._admittance_load)).tocsr()

        self._stored = np.where(stored == 0, 1.0, stored)
        stars = np.arange(len(network.buses), len(nodes))  # VMSTAR is often stale
        self._stored[stars] -= (self._grid @ self._stored)[stars] / self._grid.diagonal()[stars]

    def solved(self, machines: list[Unit]) -> Network:
        network, stored = self._network, self._stored
        self._injection += self._units_at_load_buses()
        self._injection += self._unmodelled(self._stored_balance())
        balanced = self._stored_balance().holds()
        at_machines = [network.node(bus) for bus in network.machine_buses]
        shift_rad = np.array([phase(branch.start_ratio / branch.end_ratio) for branch in self._branches])
        flow = _PowerFlow(
            admittance=self._admittance,
            branches=Branches(network.branch_from, network.branch_to, network.branch_susceptance_pu, shift_rad),
            injection=self._injection - self._current_load * np.abs(stored),
            slack=np.unique([self._nodes[bus] for bus in self._slack_buses]),
            setpoint=self._setpoints(balanced),
            stored=stored,
            firm=[node for node in at_machines if balanced[node]],
        )
        scheduled = self._sum((unit.bus, unit.power_mva) for unit in machines)
        try:
            voltage = self._with_current_loads(flow)
        except NoSolution as reason:
            beyond_schedule = flow.dc_injection(self._shunt + self._admittance_load) - flow.injection.real
            power, notes = (scheduled.real + beyond_schedule).astype(complex), network.notes + self._notes
            network = replace(network, units=network.units + self._fixed)
            return replace(network, machine_power_pu=power[at_machines], no_power_flow=str(reason), notes=notes)
        power = (scheduled + self._imbalance(voltage))[at_machines]
        load = -voltage * np.conj(self._grid @ voltage)
        load[at_machines] += power
        self._check_remote_control(voltage)
        return replace(
            network,
            branch_admittance_pu=self._two_ports,
            node_shunt_pu=self._shunt,
            node_voltage_pu=voltage,
            node_load_pu=load,
            machine_power_pu=power,
            units=self._with_solved_converters(voltage) + self._fixed,
            notes=network.notes + self._notes + flow.disagreement(voltage, dict(enumerate(network.buses))),
        )

    def _with_solved_converters(self, voltage: Complexes) -> list[GeneratingUnit]:
        """Where no machine is, the converters that hold the voltage give what the power flow asks of their bus."""
        network, beyond_mva = self._network, self._imbalance(voltage) * BASE_MVA
        sharing = Counter(unit.bus for unit in network.units if network.node(unit.bus) not in network.machine_at_node)
        units = []
        for unit in network.units:
            share_mva = complex(beyond_mva[network.node(unit.bus)]) / sharing[unit.bus] if unit.bus in sharing else 0j
            units.append(replace(unit, p_mw=unit.p_mw + share_mva.real, q_mvar=unit.q_mvar + share_mva.imag))
        return units

    def _sum(self, powers_mva: Iterable[tuple[int, complex]]) -> Complexes:
        total = np.zeros(len(self._nodes), dtype=complex)
        for bus, power in powers_mva:
            if bus in self._nodes:
                total[self._nodes[bus]] += power / BASE_MVA
        return total

    def _imbalance(self, voltage: Complexes) -> Complexes:
        """What each node must be given beyond its schedule, to be at this voltage."""
        drawn: Complexes = voltage * np.conj(self._admittance @ voltage) + self._current_load * np.abs(voltage)
        return drawn - self._injection

    def _stored_balance(self) -> StoredBalance:
        ends = np.array([self._network.branch_from, self._network.branch_to])
        jumper = np.array([branch.is_jumper for branch in self._branches], dtype=bool)
        return StoredBalance(self._imbalance(self._stored), ends, self._two_ports[:, 1], jumper)

    def _units_at_load_buses(self) -> Complexes:
        """PSS/E passes over a generator on a bus of type 1, and other programs do not. The stored solution tells."""
        buses, nodes = self._case.buses, self._nodes
        units = [unit for unit in self._case.units if unit.record["STAT"] and buses[unit.bus]["IDE"] == LOAD_BUS]
        power, balance = self._sum((unit.bus, unit.power_mva) for unit in units), self._stored_balance()
        counted = balance.holds(power) & ~balance.holds()
        for side, what in ((True, "are fixed injections, as in the stored solution"), (False, "give no power")):
            if labels := [unit.label for unit in units if unit.bus in nodes and counted[nodes[unit.bus]] == side]:
                self._notes.append(f"Generators on a bus of type 1 {what}: {some(labels)}. Type 2 makes them machines.")
        self._fixed += [unit.described(True) for unit in units if unit.bus in nodes and counted[nodes[unit.bus]]]
        return np.where(counted, power, 0)

    def _unmodelled(self, balance: StoredBalance) -> Complexes:
        """In a solved case, DC lines and the like give what their buses lack at the stored voltages."""
        injection, nodes = np.zeros(len(self._nodes), dtype=complex), self._nodes
        kinds = {kind: [bus for bus in at if bus > 0 and bus in nodes] for kind, at in self._case.terminals.items()}
        buses = list({balance.group[nodes[bus]]: bus for at in kinds.values() for bus in at}.values())
        if not buses:
            return injection
        what, terminals = " and ".join(kind for kind, at in kinds.items() if at), [nodes[bus] for bus in buses]
        others, holds = ~balance.at(terminals), balance.holds()
        # A stale voltage at a terminal upsets its neighbours. A bus with nothing on it fits flat voltages too.
        loaded, neighbours = others & (self._injection != 0), others & balance.beside(terminals)
        neighbours &= ~balance.at([nodes[bus] for bus in self._slack_buses])
        if loaded.any():
            is_solved = holds[loaded].mean() > 0.5
        else:  # a plant that feeds only a DC line: no AC branch carries power, so its stored output tells
            at_plant = balance.at([nodes[unit.bus] for unit in self._running if unit.power_mva.real])
            is_solved = len(terminals) == 1 and at_plant[terminals[0]]
        if not (is_solved and holds[neighbours].all()):
            self._notes.append(
                f"The power flow leaves out the file's {what}, at bus {some(buses)}, since it stores no solution that "
                "gives their power; the slack bus makes up for them. To keep their power, add it as loads."
            )
            return injection
        injection[terminals] = balance.imbalance[terminals]
        for bus in buses:
            kind = next(kind for kind, at in kinds.items() if bus in at)
            power_mva = complex(injection[nodes[bus]]) * BASE_MVA
            self._fixed.append(GeneratingUnit(bus, _unit_id(kind), None, power_mva.real, power_mva.imag, True))
        given = some(f"{injection[nodes[bus]].real * BASE_MVA:z.1f} MW at bus {bus}" for bus in buses)
        self._notes.append(
            f"The file's {what} are fixed injections, found from its stored solution, not their setpoints: {given}."
        )
        return injection

    def _setpoints(self, balanced: np.ndarray) -> Floats:
        """NaN where the units hold their Q. Otherwise a bus's first unit that can regulate sets its voltage."""
        by_bus: dict[int, list[Unit]] = defaultdict(list)
        for unit in self._running:
            by_bus[unit.bus].append(unit)
        setpoint = np.full(len(self._nodes), np.nan)
        for bus, units in by_bus.items():
            node, is_slack = self._nodes[bus], bus in self._slack_buses
            if not (regulating := [unit for unit in units if is_slack or not unit.has_fixed_q]):
                continue
            first, stored_pu = regulating[0], abs(self._stored[node])
            if regulated_bus(self._case, first) != bus:
                setpoint[node] = stored_pu
            elif self._keep_limits and not is_slack and balanced[node] and _at_limit(regulating, stored_pu):
                self.limited_buses.append(bus)
            else:
                if first.record["VS"] <= 0:
                    raise InputError(f"generator {first.label}: VS must be positive, not {first.record['VS']:g}")
                setpoint[node] = first.record["VS"]
        return setpoint

    def _with_current_loads(self, flow: PowerFlow) -> Complexes:
        """The power of a constant-current load follows the voltage, so solve until it settles."""
        for _ in range(_MAX_LOAD_ROUNDS):
            voltage = flow.solve()
            injection = self._injection - self._current_load * np.abs(voltage)
            if np.abs(injection - flow.injection).max() < 1e-10:
                return voltage
            flow = replace(flow, injection=injection, stored=voltage)
        raise NoSolution("its AC power flow does not converge")

    def _check_remote_control(self, voltage: Complexes) -> None:
        """In a file that stores no solution, the terminal voltage says nothing about the remote one."""
        missed = [
            bus
            for unit in self._running
            if (bus := regulated_bus(self._case, unit)) != unit.bus and bus in self._nodes and not unit.has_fixed_q
            if abs(abs(voltage[self._nodes[bus]]) - unit.record["VS"]) > _NOTABLE_PU
            and abs(voltage - self._stored)[self._nodes[bus]] > _NOTABLE_PU
        ]
        if missed:
            self._notes.append(f"Remote voltage control is left out, so these buses miss their VS: {some(missed)}.")


def _unit_id(kind: str) -> str:
    return next((name for name in ("DC", "FACTS", "GNE") if name in kind), "INDUCTION")


def _at_limit(units: list[Unit], stored_pu: float) -> bool:
    """Whether the stored voltage is off its setpoint because the units have no more reactive power to give or take."""
    shortfall_pu = units[0].record["VS"] - stored_pu
    limits = (unit.limits_mvar[1 if shortfall_pu > 0 else 0] - unit.record["QG"] for unit in units)
    return abs(shortfall_pu) > ROUNDING_PU and all(abs(margin) < _AT_LIMIT_MVAR for margin in limits)
