"""What a .raw file holds, whatever its version. Powers are in MVA, and impedances as the file gives them."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import copysign, sqrt
from typing import Any

from idroop_rt.extension import GeneratingUnit

Record = dict[str, Any]
"""One line's values, under the names in layouts.py."""

LOAD_BUS, GENERATOR_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class Unit:
    """A record of the generator data: a machine or a converter."""

    bus: int
    id: str
    rating_mva: float
    record: Record

    @property
    def label(self) -> str:
        return f"{self.bus} '{self.id}'"

    @property
    def is_renewable(self) -> bool:
        return bool(self.record["WMOD"])

    @property
    def limits_mvar(self) -> tuple[float, float]:
        """The least and the most. From WMOD = 2 up, they follow from the power factor."""
        mode, factor = self.record["WMOD"], self.record["WPF"]
        if mode < 2:
            return self.record["QB"], self.record["QT"]
        q_mvar = copysign(1, factor) * self.record["PG"] * sqrt(1 - factor**2) / abs(factor)
        return (-abs(q_mvar), abs(q_mvar)) if mode == 2 else (q_mvar, q_mvar)

    @property
    def has_fixed_q(self) -> bool:
        least, most = self.limits_mvar
        return least == most

    @property
    def power_mva(self) -> complex:
        return complex(self.record["PG"], self.limits_mvar[0] if self.has_fixed_q else self.record["QG"])

    def described(self, is_converter: bool) -> GeneratingUnit:
        return GeneratingUnit(
            bus=self.bus,
            id=self.id,
            rating_mva=self.rating_mva if self.rating_mva > 0 else None,
            p_mw=self.power_mva.real,
            q_mvar=self.power_mva.imag,
            is_converter=is_converter,
            armature_r_pu=self.record["ZR"],
            source_x_pu=self.record["ZX"],
            step_up_r_pu=self.record["RT"],
            step_up_x_pu=self.record["XT"],
        )


@dataclass(frozen=True)
class Transformer:
    line: int
    head: Record
    impedances: Record
    windings: list[Record]


@dataclass
class Case:
    base_mva: float
    f_nominal_hz: float
    """Zero if the file gives none."""
    buses: dict[int, Record] = field(default_factory=dict)
    loads: list[Record] = field(default_factory=list)
    fixed_shunts: list[Record] = field(default_factory=list)
    switched_shunts: list[Record] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    lines: list[Record] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    corrections: dict[int, list[tuple[float, complex]]] = field(default_factory=dict)
    """Each impedance correction table's points: a ratio or an angle, and a factor."""
    terminals: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """For each kind of device that has no model here, the buses of those in service."""
    open_switches: list[int] = field(default_factory=list)
    """The bus of each open switch of the substation data."""
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
