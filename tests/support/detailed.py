"""Cases and scenarios for tests of the detailed model."""

from importlib.util import find_spec
from pathlib import Path

import idroop_rt

# Importing ANDES takes seconds, and only its files are needed.
ANDES_CASES = Path(find_spec("andes").origin).parent / "cases"
CASES = {
    "kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "ieee14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "npcc": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
    "wecc": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
}


def case_files(case):
    """The .raw and the .dyr file."""
    return tuple(ANDES_CASES / name for name in CASES[case])


def detailed(case="kundur", *events, duration_s=5.0, grid=None, run=None, **tables):
    """A scenario. ``case`` is one of CASES, a pair of files, or a network's name. Events act at 1 s by default."""
    files = case_files(case) if case in CASES else case
    source = {"network": files} if isinstance(files, str) else {"network": str(files[0]), "dyr_file": str(files[1])}
    return {
        "grid": {"model": "detailed", **source, **(grid or {})},
        "run": {"duration_s": duration_s, "clock": "lockstep", **(run or {})},
        "event": [{"at_s": 1.0, **event} for event in events],
        **tables,
    }


def run_detailed(*args, **options):
    """The result of ``detailed(...)``, through the public API."""
    return idroop_rt.run(detailed(*args, **options), in_process=True)


def write_dyr(records, name="case.dyr"):
    """``records`` holds, for each bus, texts such as ``"GENCLS 4 2"``."""
    lines = ["{} '{}' 1 {} /\n".format(bus, *text.split(" ", 1)) for bus, texts in records.items() for text in texts]
    Path(name).write_text("".join(lines))
    return Path(name)


def lone_machine(*records, p_mw=60.0, q_mvar=0.0, rating_mva=100.0, step_up="0, 0", voltage_pu=1.0, line_x_pu=0.1):
    """Files for one machine at bus 1, behind X = 0.25, and a load at bus 2. The line has no losses."""
    Path("lone.raw").write_text(
        f"0, 100.0, 33, 0, 1, 60.0\n\n\n1, 'A', 138.0, 3, 1, 1, 1, {voltage_pu!r}, 0.0\n2, 'B', 138.0, 1\n0\n"
        f"2, '1', 1, 1, 1, {p_mw}, {q_mvar}\n0\n0\n"
        f"1, '1', {p_mw}, 0, 999, -999, {voltage_pu!r}, 0, {rating_mva}, 0, 0.25, {step_up}\n0\n"
        f"1, 2, '1', 0.0, {line_x_pu}\n0\n0\nQ\n"
    )
    return Path("lone.raw"), write_dyr({1: records})


def record(model, values):
    """The text of a record whose values are in a dictionary, in their order."""
    return " ".join([model, *map(str, values.values())])
