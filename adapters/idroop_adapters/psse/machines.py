"""Which units are machines, their inertia and transient reactance, and an account of the rest of a .dyr file."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Set
from math import nan
from pathlib import Path

from idroop_adapters.psse.dyr import DyrRecord
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, Bus, DeviceRecord, GeneratingUnit, NetworkSource

_ROUND_ROTOR = "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d Xl S(1.0) S(1.2)"
_SALIENT_POLE = "T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)"
_TYPE_J = "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d X''q Xl S(1.0) S(1.2) Kis"
_PARAMETERS = {
    "GENCLS": "H D",
    **dict.fromkeys(("GENROU", "GENROE"), _ROUND_ROTOR),
    **dict.fromkeys(("GENSAL", "GENSAE"), _SALIENT_POLE),
    **dict.fromkeys(("GENTPJ", "GENTPJ1", "GENTPJU1"), _TYPE_J),
}
_CONVERTERS = ("REGC", "WT3G", "WT4G", "PVGU")
_CONVERTER_CONTROLS = ("REEC", "REPC", "WT3", "WT4", "PVEU")
_ROTATING = ("GEN", "CIMTR", "WT1G", "WT2G")  # joined straight to the grid, even in a wind farm
_LOAD_MODELS = ("BL", "OW", "ZN", "AR", "AL")  # endings; a load may share its bus and id with a unit
_MEND = "give h_s in [[machine]]"

SENTENCE_STARTS = ("The .dyr ", "The dynamic data is ", "All but H and ", "No inertia for machine ")
"""How the notes on a network's dynamic records begin, and the sentences on what is ignored."""

Key = tuple[Bus | None, str]
"""A unit's bus and id."""


def label(key: Key) -> str:
    return f"{key[0]} '{key[1]}'"


class Dynamics:
    """A .dyr file's records, matched with a network's units: all that are ``present``, and the ``running`` ones."""

    def __init__(
        self, records: list[DyrRecord], present: Set[Key], running: Iterable[Key], source: NetworkSource
    ) -> None:
        self._records, self._present, self._source = records, present, source
        self._models: dict[Key, list[str]] = defaultdict(list)
        self._values: dict[Key, dict[str, float]] = {}
        in_service = Counter(running)
        for record in records:
            key = record.bus, record.id
            if not _is_load_model(record.model):
                self._models[key].append(record.model)
            if record.model not in _PARAMETERS or key not in present:
                continue
            if key in self._values:
                raise InputError(f"line {record.line}: machine {label(key)} has two generator models; keep one")
            if in_service[key] > 1:
                raise InputError(f"line {record.line}: the .raw file has two units {label(key)}; give each its own id")
            self._values[key] = _named_values(record)

    @property
    def strays(self) -> list[Key]:
        """The machines and converters that the file has and the network lacks."""
        kinds = (*_ROTATING, *_CONVERTERS) if self._source.detailed else ()  # otherwise they are listed as ignored
        records = (record for record in self._records if record.model in _PARAMETERS or record.model.startswith(kinds))
        keys = dict.fromkeys((record.bus, record.id) for record in records)
        return [key for key in keys if key not in self._present]

    @property
    def ignored(self) -> list[str]:
        """What the simple models leave out. The detailed model gives its own account."""
        if self._source.detailed:
            return []
        left_out: dict[str, list[Bus | None]] = defaultdict(list)
        for record in self._records:
            if record.model not in _PARAMETERS:
                left_out[record.model].append(record.bus)
        ignored = []
        for model, buses in left_out.items():
            where = f" at bus {some(bus for bus in buses if bus)}" if any(buses) else ""
            ignored.append(f"The .dyr model {model}{where}.")
        if used := sorted({record.model for record in self._records} & set(_PARAMETERS)):
            ignored.append(f"All but H and the transient reactance of {', '.join(used)}, damping included.")
        return ignored

    def devices(self, kept: Set[Key], buses_left_out: Set[Bus]) -> list[DeviceRecord]:
        """Every record but those of other units than the ``kept`` ones, and those at a bus that is left out."""
        kinds = (*_ROTATING, *_CONVERTERS)
        generators = {key for key, models in self._models.items() if any(model.startswith(kinds) for model in models)}
        other_units = (generators | set(self._present)) - set(kept)

        def is_kept(record: DyrRecord) -> bool:
            if _is_load_model(record.model):  # only the kind that ends in BL starts with a bus
                return not record.model.endswith("BL") or record.bus not in buses_left_out
            return (record.bus, record.id) not in other_units and record.bus not in buses_left_out

        file_name = Path(self._source.dyr_file or "").name
        return [record.device(file_name) for record in self._records if is_kept(record)]

    def has_records(self, key: Key) -> bool:
        return bool(self._models.get(key))

    def has_inertia_record(self, key: Key) -> bool:
        return key in self._values

    def is_converter(self, key: Key, is_renewable: bool) -> bool:
        models = self._models.get(key, [])
        if key in self._values:
            return False
        if any(model.startswith(_CONVERTERS) for model in models):
            return True
        if not is_renewable:
            return self._source.units_without_dyr == "converters" and not models
        if self._source.detailed and models and not any(model.startswith(_CONVERTER_CONTROLS) for model in models):
            return False  # it may be a machine model of the user's own, which must not be passed over
        return key[0] not in self._source.machine_buses and not any(model.startswith(_ROTATING) for model in models)

    def merged(self, units: list[GeneratingUnit]) -> tuple[float, float]:
        """H on the joint rating, and x'd on 100 MVA, of machines in parallel. NaN if any of them has none."""
        energy_mws = admittance_pu = total_mva = 0.0
        for unit in units:
            values = self._values.get((unit.bus, unit.id))
            if values is None:
                return nan, nan
            rating_mva = unit.rating_mva or nan
            # GENCLS keeps its reactance in the .raw file, and so does a step-up transformer that has no bus.
            reactance_pu = values.get("X'd", nan if unit.source_x_pu is None else unit.source_x_pu) + unit.step_up_x_pu
            energy_mws += (values["H"] or nan) * rating_mva
            admittance_pu += rating_mva / BASE_MVA / reactance_pu if reactance_pu > 0 else nan
            total_mva += rating_mva
        return energy_mws / total_mva, 1 / admittance_pu

    def notes(self, machines: list[GeneratingUnit]) -> list[str]:
        """Why some of these machines have no inertia."""
        lacking: dict[str, list[str]] = defaultdict(list)
        for unit in machines if self._records else []:
            key = unit.bus, unit.id
            if not self.has_records(key):
                why = (
                    f"the .dyr file has no generator record for it; {_MEND}, "
                    'or set grid.units_without_dyr = "converters" if such units have no inertia'
                )
            elif self._source.detailed or self._values.get(key, {}).get("H"):
                continue
            elif key in self._values:
                why = f"H = 0 means an infinite bus, which cannot be represented; {_MEND}"
            else:
                models = some(self._models[key])
                why = f"it has {models}, but no generator model that can be read ({some(_PARAMETERS)}); {_MEND}"
            lacking[why].append(unit.label)
        return [f"No inertia for machine {some(who)}: {why}." for why, who in lacking.items()]

    def converter_notes(self, converters: list[GeneratingUnit]) -> list[str]:
        if self._source.detailed or not converters:
            return []
        total_mw, labels = sum(unit.p_mw for unit in converters), some(unit.label for unit in converters)
        return [f"Converters count as negative loads, with no inertia: {labels}. They give {total_mw:.0f} MW."]


def _is_load_model(model: str) -> bool:
    return model.endswith(_LOAD_MODELS) and not model.startswith(_ROTATING)


def _named_values(record: DyrRecord) -> dict[str, float]:
    names, where = _PARAMETERS[record.model].split(), f"line {record.line}: {record.model} at bus {record.bus}"
    values = {name: value for name, value in zip(names, record.values, strict=False) if isinstance(value, float)}
    if not len(values) == len(names) == len(record.values):
        raise InputError(f"{where} should have {len(names)} numbers ({', '.join(names)}) and then '/'")
    if values["H"] < 0 or values.get("X'd", 1.0) <= 0:
        raise InputError(f"{where}: H and X'd must be positive")
    return values
