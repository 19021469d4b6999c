"""The detailed model's devices, gathered from the network's records and the scenario's entries."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from math import isclose, isfinite
from typing import cast

import numpy as np

from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError, error_context, list_choices, some, suggest
from idroop_rt.models.catalogue import Catalogue
from idroop_rt.models.device import Device
from idroop_rt.models.machines.base import Machine
from idroop_rt.models.machines.gencls import GENCLS
from idroop_rt.network.data import Network
from idroop_rt.network.dynamics import DeviceRecord, GeneratingUnit
from idroop_rt.network.outages import find_machine
from idroop_rt.scenario.detailed import DeviceEntry
from idroop_rt.scenario.schema import Scenario

_EVENT_RECORDS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")  # ANDES keeps its events in the same file
_MACHINE_MODELS = ("GEN", "CIMTR", "WT1G", "WT2G", "FRECHG", "CGEN")
_LOAD_MODELS = ("BL", "OW", "ZN", "AR", "AL")  # endings; a load may share its bus and id with a unit

Key = tuple[int, str]
"""A unit's node and its id."""
GivenData = Mapping[int, Mapping[str, float]]
"""By machine index: the ``h_s``, ``rating_mva`` and ``xd_pu`` that the scenario gives."""


def with_devices(network: Network, scenario: Scenario, given: GivenData) -> Network:
    """The network with every machine's devices complete, so that a run folder needs nothing else."""
    gathered = _Gathering(network, Catalogue(scenario.grid.device_models or ()))
    gathered.read_records(scenario.grid.converters)
    for number, entry in enumerate(scenario.device):
        with error_context(f"device[{number}]"):
            gathered.apply(entry, f"device[{number}]")
    gathered.settle_unknown(hold=scenario.grid.unknown_models == "hold")
    for index, bus in enumerate(network.machine_buses):
        gathered.complete_bus(index, bus, given.get(index, {}))
    return gathered.result()


def machines_of(network: Network, catalogue: Catalogue) -> list[tuple[GeneratingUnit, dict[str, Device]]]:
    """Of a network that ``with_devices`` has completed."""
    devices: dict[tuple[Bus | None, str], dict[str, Device]] = defaultdict(dict)
    for record in network.devices:
        if (model := catalogue.find(record.model)) is None:
            raise InputError(f"the model {record.model} is not installed here")
        with error_context(f"{record.model} {record.bus} '{record.id}'"):
            devices[record.bus, record.id][model.kind] = model.from_values(record.values)
    machines = [(unit, devices[unit.bus, unit.id]) for unit in network.units if not unit.is_converter]
    if not machines or not all("machine" in devices for _, devices in machines):
        raise InputError(f"{network.name} holds no complete data for the detailed model")
    return machines


class _Gathering:
    def __init__(self, network: Network, catalogue: Catalogue) -> None:
        self._network, self._catalogue, self._notes = network, catalogue, list[str]()
        self._units = {self._key(unit.bus, unit.id): unit for unit in network.units if not unit.is_converter}
        self._converters = [unit for unit in network.units if unit.is_converter]
        listed = {node for node, _ in self._units}
        for bus in network.machine_buses:
            if network.node(bus) not in listed:
                self._units[self._key(bus, "1")] = GeneratingUnit(bus, "1", None, 0.0, 0.0)
        self._at_node: dict[int, list[Key]] = defaultdict(list)
        for key in self._units:
            self._at_node[key[0]].append(key)
        # A record is checked only when it is used, so that an entry can replace one that is wrong.
        self._records: dict[Key, dict[str, DeviceRecord]] = {key: {} for key in self._units}
        self._devices: dict[Key, dict[str, Device]] = {}
        self._unknown: list[DeviceRecord] = []
        self._classical: list[str] = []
        self._other_base: list[str] = []
        self._bus_ratings_mva: list[float] = []

    def _key(self, bus: Bus, unit_id: str) -> Key:
        return self._network.node(bus), unit_id.strip().upper()

    def _key_of(self, record: DeviceRecord) -> Key | None:
        return self._key(record.bus, record.id) if record.bus is not None and self._network.has(record.bus) else None

    def read_records(self, converters_hold: str) -> None:
        converters, simplified = {self._key(unit.bus, unit.id) for unit in self._converters}, []
        for record in self._network.devices:
            key, model = self._key_of(record), self._catalogue.find(record.model)
            if record.model in _EVENT_RECORDS:
                self._notes.append(f"The {record.model} records are left out; a scenario's events are in [[event]].")
            elif key in converters and key not in self._units and not record.model.endswith(_LOAD_MODELS):
                simplified.append(record.model)
            elif model is None:
                self._unknown.append(record)
            elif key not in self._records:
                self._notes.append(f"{record.origin}: there is no such machine, so this {record.model} is left out.")
            elif other := self._records[key].get(model.kind):
                raise InputError(
                    f"{record.origin}: unit {self._units[key].label} has two {model.kind}s, {other.model} and "
                    f"{record.model}; keep one"
                )
            else:
                self._records[key][model.kind] = record
        if self._converters:
            total_mw = sum(unit.p_mw for unit in self._converters)
            models = f" Their models are left out: {some(simplified)}." if simplified else ""
            self._notes.append(
                f"Converter plants are simplified: each is a constant {converters_hold}, with no voltage control. They "
                f"give {total_mw:.0f} MW, at unit {some(unit.label for unit in self._converters)}.{models}"
            )

    def apply(self, entry: DeviceEntry, origin: str) -> None:
        name, keys = entry.model.strip().upper(), self._selected(entry)
        model = self._catalogue.find(name)
        if not entry.enabled:
            self._remove(name, keys, everywhere=entry.buses == "all")
        elif model is None:
            raise InputError(f"unknown model '{entry.model}'; {suggest(name, self._catalogue.names)}")
        for key in keys if entry.enabled and model else ():
            assert model
            earlier, values = self._records[key].get(model.kind), {}
            if earlier and earlier.model == name and len(earlier.values) == len(model.parameters()):
                pairs = zip(model.parameters(), earlier.values, strict=True)
                values = {parameter.lower(): value for parameter, value in pairs if value != ""}
            with error_context(f"{name} {self._units[key].label}"):
                device = model.from_names(values | {typed.lower(): value for typed, value in entry.params.items()})
            self._records[key][model.kind] = self._record(key, name, device, origin)

    def _selected(self, entry: DeviceEntry) -> list[Key]:
        network = self._network
        buses = network.machine_buses if isinstance(entry.buses, str) else entry.buses
        with error_context("buses"):
            machines = [network.machine_buses[find_machine(network, bus)] for bus in buses]
        keys = [key for bus in machines for key in self._at_node[network.node(bus)]]
        if entry.unit is None:
            return keys
        chosen = [key for key in keys if key[1] == entry.unit]
        if not chosen or (not isinstance(entry.buses, str) and len(chosen) < len({node for node, _ in keys})):
            ids = list_choices(sorted({unit_id for _, unit_id in keys}))
            raise InputError(f"unit: not every one of these buses has a unit '{entry.unit}'; {ids}")
        return chosen

    def _remove(self, name: str, keys: list[Key], *, everywhere: bool) -> None:
        chosen = set(keys)
        unknown = [it for it in self._unknown if it.model == name and (everywhere or self._key_of(it) in chosen)]
        known = [(key, kind) for key in keys for kind, record in self._records[key].items() if record.model == name]
        self._unknown = [record for record in self._unknown if record not in unknown]
        for key, kind in known:
            del self._records[key][kind]
        if not (known or unknown):
            self._notes.append(f"There is no {name} to leave out at those buses.")

    def settle_unknown(self, *, hold: bool) -> None:
        buses: dict[str, list[Bus | None]] = defaultdict(list)
        for record in self._unknown:
            key = self._key_of(record)
            if key in self._records and record.model.startswith(_MACHINE_MODELS):
                if "machine" in self._records[key]:  # an entry has replaced it
                    continue
                raise InputError(
                    f"{record.origin}: the machine model {record.model} is not known; replace it with a [[device]], "
                    "or add it to grid.device_models"
                )
            buses[record.model].append(record.bus)
        named = "; ".join(f"{model} at bus {some(at)}" if any(at) else model for model, at in buses.items())
        if named and not hold:
            raise InputError(
                f"these models are not known: {named}. To run without them, with their outputs constant, set "
                'grid.unknown_models = "hold"; or add your own to grid.device_models'
            )
        if named:
            self._notes.append(f"These unknown models hold their outputs constant: {named}.")

    def complete_bus(self, index: int, bus: Bus, given: Mapping[str, float]) -> None:
        """``given`` is for the bus as a whole, as in the simpler models."""
        network, keys = self._network, self._at_node[self._network.node(bus)]
        own_mva = float(network.machine_rating_mva[index])
        bus_mva = given.get("rating_mva", own_mva)
        self._set_ratings(keys, bus, bus_mva, rescale=bus_mva != own_mva and isfinite(bus_mva))
        total_mva = sum(self._units[key].rating_mva or 0.0 for key in keys)
        self._bus_ratings_mva.append(bus_mva if isfinite(bus_mva) else total_mva)
        own_xd_pu = network.machine_xd_pu[index] if len(network.machine_xd_pu) else np.nan
        xd_pu = given["xd_pu"] * total_mva / bus_mva if "xd_pu" in given else float(own_xd_pu) * total_mva / BASE_MVA
        h_s = given.get("h_s", float(network.machine_h_s[index])) * bus_mva / total_mva
        for key in keys:
            unit, self._devices[key] = self._units[key], self._checked(key)
            if "machine" not in self._devices[key]:
                if not isfinite(h_s):
                    raise InputError(
                        f"unit {unit.label} has no machine model; give one in grid.dyr_file or in a [[device]], "
                        "or give h_s in [[machine]] for a classical machine"
                        + "".join(f"\n{note}" for note in network.notes if note.startswith("No inertia"))
                    )
                self._devices[key]["machine"] = GENCLS(H=h_s)
                self._classical.append(unit.label)
            if cast(Machine, self._devices[key]["machine"]).reactance_pu is not None:
                if "xd_pu" in given:
                    self._notes.append(
                        "xd_pu of [[machine]] is used for classical machines only; others have their own."
                    )
            elif isfinite(xd_pu) and ("xd_pu" in given or unit.source_x_pu is None):
                self._units[key] = replace(unit, source_x_pu=xd_pu)
        if "h_s" in given:
            self._scale_inertia(keys, h_s * total_mva)
            if not isclose(bus_mva, total_mva):
                self._other_base.append(f"{h_s:.3g} s on {total_mva:g} MVA at bus {bus}")

    def _set_ratings(self, keys: list[Key], bus: Bus, bus_mva: float, *, rescale: bool) -> None:
        ratings = [self._units[key].rating_mva for key in keys]
        if None in ratings and not isfinite(bus_mva):
            raise InputError(
                f"the machine at bus {bus} has no rating, which its data is on; add rating_mva to [[machine]]"
            )
        if None in ratings or rescale:
            shares = np.ones(len(keys)) if None in ratings else np.array(ratings)
            for key, share in zip(keys, (shares / shares.sum()).tolist(), strict=True):
                self._units[key] = replace(self._units[key], rating_mva=share * bus_mva)

    def _checked(self, key: Key) -> dict[str, Device]:
        devices = {}
        for kind, record in self._records[key].items():
            model = self._catalogue.find(record.model)
            assert model
            with error_context(f"{record.origin}: {record.model} {self._units[key].label}"):
                devices[kind] = model.from_values(record.values)
        return devices

    def _energy_mw_s(self, keys: list[Key]) -> float:
        return sum(
            cast(Machine, self._devices[key]["machine"]).H * (self._units[key].rating_mva or 0.0) for key in keys
        )

    def _transient_admittance_pu(self, key: Key) -> float:
        unit, machine = self._units[key], cast(Machine, self._devices[key]["machine"])
        own_pu = unit.source_x_pu if machine.reactance_pu is None else getattr(machine, "Xdp", None)
        return (unit.rating_mva or 0.0) / BASE_MVA / (own_pu + unit.step_up_x_pu) if own_pu and own_pu > 0 else np.nan

    def _scale_inertia(self, keys: list[Key], energy_mw_s: float) -> None:
        before_mw_s, total_mva = self._energy_mw_s(keys), sum(self._units[key].rating_mva or 0.0 for key in keys)
        for key in keys:
            machine = cast(Machine, self._devices[key]["machine"])
            if not before_mw_s:
                self._notes.append(f"h_s makes a machine of unit {self._units[key].label}, which was an infinite bus.")
            h_s = machine.H * energy_mw_s / before_mw_s if before_mw_s else energy_mw_s / total_mva
            self._devices[key]["machine"] = machine.from_names(machine.values() | {"H": h_s})

    def _record(self, key: Key, model: str, device: Device, origin: str) -> DeviceRecord:
        unit = self._units[key]
        return DeviceRecord(unit.bus, unit.id, model, list(device.values().values()), origin)

    def result(self) -> Network:
        network, records = self._network, []
        for key in self._units:
            for kind, device in self._devices[key].items():
                source = self._records[key].get(kind)
                model, origin = (source.model, source.origin) if source else ("GENCLS", "[[machine]]")
                records.append(self._record(key, model, device, origin))
        if self._classical:
            self._notes.append(
                f"These units have no machine model, so they are classical (GENCLS): {some(self._classical)}."
            )
        if self._other_base:
            self._notes.append(
                "h_s of [[machine]] is on the simpler models' ratings, which are not these machines' own. So H is "
                f"{some(self._other_base)}. To set H itself, use a [[device]]."
            )
        groups = [self._at_node[network.node(bus)] for bus in network.machine_buses]
        ratings_mva = np.array([sum(self._units[key].rating_mva or 0.0 for key in keys) for keys in groups])
        given_mva = np.array(self._bus_ratings_mva)
        return replace(
            network,
            units=[*self._units.values(), *self._converters],
            devices=records,
            machine_rating_mva=ratings_mva,
            scenario_rating_mva=given_mva[:0] if np.allclose(given_mva, ratings_mva, rtol=1e-9) else given_mva,
            machine_xd_pu=np.array([1 / sum(map(self._transient_admittance_pu, keys)) for keys in groups]),
            machine_h_s=np.array([self._energy_mw_s(keys) for keys in groups]) / ratings_mva,
            notes=list(dict.fromkeys([*network.notes, *self._notes])),
        )
