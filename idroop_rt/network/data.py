"""A power network as plain arrays: what every reader produces, and what a run folder keeps."""

import json
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from idroop_rt.common.arrays import Complexes, Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.common.nesting import parse_json
from idroop_rt.errors import InputError, suggest
from idroop_rt.network.dynamics import DeviceRecord, GeneratingUnit

NETWORK_FORMAT = 2
"""Version 1 has no units and no devices, and is still written for a network without them."""
_RECORD_TYPES = {"units": GeneratingUnit, "devices": DeviceRecord}


def _absent() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes are electrical points, numbered from 0; fused buses share one. Per unit is on 100 MVA."""

    name: str
    """As messages cite it, such as the file's name."""
    f_nominal_hz: float
    """The nominal frequency."""
    node_count: int
    """How many nodes there are."""
    buses: list[Bus]
    """The labels that scenarios use, each from ``bus_label``."""
    bus_node: Indices
    """The node of each bus."""
    branch_from: Indices
    """The node at which each branch starts."""
    branch_to: Indices
    """The node at which each branch ends."""
    branch_susceptance_pu: Floats
    """1/x of each branch, so positive for an ordinary line."""
    machine_buses: list[Bus]
    """The bus of each machine. A node has one machine at most."""
    machine_h_s: Floats
    """On the machine's own rating. NaN where the source has none."""
    machine_rating_mva: Floats
    """NaN where the source has none."""
    machine_xd_pu: Floats = _absent()
    """The transient reactance, on 100 MVA. NaN where the source has none."""

    no_power_flow: str = ""
    """Why there is no solved AC power flow. The next four arrays are then empty."""
    branch_admittance_pu: Complexes = _absent()
    """Branches × (from-from, from-to, to-from, to-to)."""
    node_shunt_pu: Complexes = _absent()
    """The admittance to earth at each node."""
    node_voltage_pu: Complexes = _absent()
    """The solved voltage at each node."""
    node_load_pu: Complexes = _absent()
    """The power drawn by everything but machines, branches and shunts."""
    machine_power_pu: Complexes = _absent()
    """What each machine gives. Without an AC power flow, the real power of the DC one."""

    bus_xy: Floats = _absent()
    """Buses × 2, for drawing. Empty if the source has no coordinates; NaN for a bus without."""
    ignored: list[str] = field(default_factory=list)
    """What the source holds that the models leave out, a sentence each."""
    notes: list[str] = field(default_factory=list)
    """What had to be assumed, which every run repeats."""
    recording: Floats = _absent()
    """For playback, in place of the physics: rows of a time in seconds and a frequency in Hz."""
    units: list[GeneratingUnit] = field(default_factory=list)
    """For the detailed model. A bus of ``machine_buses`` that has none here counts as one unit."""
    devices: list[DeviceRecord] = field(default_factory=list)
    """The dynamic models of those units, and of anything else that is in service."""
    scenario_rating_mva: Floats = _absent()
    """A reader leaves it empty. In the detailed model, the ratings that a scenario's ``h_s`` is on, if they differ."""

    @property
    def why_no_power_flow(self) -> str | None:
        """None if there is a solved AC power flow."""
        return None if len(self.node_voltage_pu) else self.no_power_flow or "none was stored with the network"

    @cached_property
    def _nodes(self) -> dict[Bus, int]:
        return dict(zip(self.buses, self.bus_node.tolist(), strict=True))

    @cached_property
    def machine_at_node(self) -> dict[int, int]:
        """For each node with a machine, its place in the machine arrays."""
        return {self.node(bus): index for index, bus in enumerate(self.machine_buses)}

    def h_base_ratio(self, machine: int) -> float:
        """What turns a scenario's ``h_s`` for this machine into H on its own rating."""
        given_mva = self.scenario_rating_mva if len(self.scenario_rating_mva) else self.machine_rating_mva
        return float(given_mva[machine] / self.machine_rating_mva[machine])

    def has(self, bus: Bus) -> bool:
        return bus in self._nodes

    def node(self, bus: Bus) -> int:
        if bus not in self._nodes:
            numbers = [label for label in self.buses if isinstance(label, int)]
            numbered = len(numbers) == len(self.buses)
            hint = f"its buses run from {min(numbers)} to {max(numbers)}" if numbered else suggest(bus, self.buses)
            raise InputError(f"{self.name} has no bus {bus!r}; {hint}")
        return self._nodes[bus]

    def write(self, file: BinaryIO) -> None:
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        if not len(self.scenario_rating_mva):  # earlier versions share the cache, and do not know this field
            del values["scenario_rating_mva"]
        arrays: dict[str, Any] = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
        header = {key: value for key, value in values.items() if key not in arrays}
        records = {key: [asdict(record) for record in header.pop(key)] for key in _RECORD_TYPES}
        header = {"format": NETWORK_FORMAT, **header, **records} if any(records.values()) else {"format": 1, **header}
        np.savez(file, header=json.dumps(header), **arrays)

    @classmethod
    def load(cls, path: Path) -> "Network":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                values = dict(archive)
            values.update(parse_json(str(values.pop("header"))))
            if values.pop("format") not in (1, NETWORK_FORMAT):
                raise ValueError("it was written by another version of idroop-rt")
            for key, record_type in _RECORD_TYPES.items():
                values[key] = [record_type(**record) for record in values.get(key, [])]
            return cls(**values)
        except Exception as error:  # zipfile, zlib, numpy and json each have their own
            raise InputError(f"{path}: cannot read the network: {error}") from error
