"""A small PSS/E case, whose records a test can replace."""

from pathlib import Path

import numpy as np

from idroop_adapters.psse import read_raw
from idroop_rt.network.loading import NetworkSource

GENROU = "7 0.03 0.4 0.05 {h} 0 1.8 1.7 {xd} 0.55 0.25 0.2 0 0"
DYR = f"10 'GENCLS' 1 4.0 0 /\n20 'GENROU' 1 {GENROU.format(h=6, xd=0.3)} /\n"
SECTIONS = {
    "bus": ["10,'A',20,3", "20,'B, or/and',20,2", "30,'C',230,1"],
    "load": ["30,'1',1,1,1,150,30"],
    "fshunt": [],
    "gen": ["10,'1',0,0,99,-99,1.0,0,200,0,0.25", "20,'1',100,0,99,-99,1.0,0,300,0,0.2"],
    "branch": ["10,30,'1',0,0.1", "20,-30,'1',0,0.2"],
    **{name: [] for name in ("transf", "area", "twotermdc", "vscdc", "impedcorr", "mtdc")},
    **{name: [] for name in ("multisection", "zone", "transfer", "owner", "facts", "swshunt", "gne", "indmach")},
}


def raw_text(header="0, 100.0, 33, 0, 1, 60.0", *, more=None, **replaced):
    lines = [header, "title", ""]
    for name, rows in (SECTIONS | replaced).items():
        lines += [*rows, *(more or {}).get(name, []), f"0 / end of {name}"]
    return "\n".join([*lines, "Q", ""])


def read(raw=None, dyr=DYR, encoding="utf-8", **keys):
    Path("grid.raw").write_bytes((raw or raw_text()).encode(encoding))
    Path("grid.dyr").write_bytes(dyr.encode(encoding))
    return read_raw(NetworkSource("grid.raw", dyr_file="grid.dyr", **keys))


def unit(bus, name, p_mw, q_mvar=0, limits=(99, -99), vs=1.0, remote=0, mode=0, factor=1):
    head = f"{bus},'{name}',{p_mw},{q_mvar},{limits[0]},{limits[1]},{vs},{remote},300,0,0.2"
    return f"{head}{',' * 16}{mode},{factor}"


def solved_by_hand(voltage, *, kind=2, second=lambda s: unit(20, 1, s.real, s.imag), hidden_mva=0, **sections):
    """The small case with the generation and the load that these voltages need. Bus 30's load lacks ``hidden_mva``."""
    currents = (voltage[0] - voltage[2]) / 0.1j, (voltage[1] - voltage[2]) / 0.2j
    first, other = (100 * voltage[at] * np.conj(currents[at]) for at in (0, 1))
    load = 100 * voltage[2] * np.conj(sum(currents)) - hidden_mva
    stored = zip((10, 20, 30), (3, kind, 1), np.abs(voltage), np.angle(voltage, deg=True), strict=True)
    return raw_text(
        bus=[f"{bus},'',230,{code},1,1,1,{vm},{va}" for bus, code, vm, va in stored],
        load=[f"30,'1',1,1,1,{load.real},{load.imag}"],
        gen=[unit(10, 1, first.real, first.imag), second(other)],
        **sections,
    )


STORED = np.array([1.0, 0.96 * np.exp(0.1j), 0.95 * np.exp(-0.1j)])
