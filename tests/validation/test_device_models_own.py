"""A model of one's own, as the manual shows it; the mistakes of its author; and odd data for the built-in models."""

import re
import tomllib
from pathlib import Path

import pytest

import idroop_rt
from idroop_rt.plugins.entry_points import registered
from support import ROOT, write_scenario
from support.detailed import lone_machine, run_detailed

PAGE = (ROOT / "docs" / "reference" / "device-models.md").read_text(encoding="utf-8")
EXAMPLES = dict(re.findall(r"^```(\w*)\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL))
STEP = {"kind": "power_step", "bus": 1, "p_mw": -5.0}
GENROU = "GENROU 6 0.04 0.6 0.06 4 0 1.8 1.7 0.3 0.55 0.25 0.15 0 0"
OWN = {"device_models": ["my.py:MYGOV"]}


def test_the_manuals_scenario_runs():
    Path("my.py").write_text(EXAMPLES["python"], encoding="utf-8")
    result = idroop_rt.run(write_scenario(tomllib.loads(EXAMPLES["toml"])), in_process=True)
    assert result.ok
    assert 59.9 < result.summary["final_hz"] < 60 * (1 - 0.0002)


@pytest.mark.parametrize("installed", [False, True])
def test_the_manuals_governor_settles_where_its_droop_and_deadband_say(installed, monkeypatch):
    if installed:
        Path("own_governor.py").write_text(EXAMPLES["python"], encoding="utf-8")
        monkeypatch.syspath_prepend(Path.cwd())
        monkeypatch.setitem(registered("devices"), "MYGOV", "own_governor:MYGOV")
    else:
        Path("my.py").write_text(EXAMPLES["python"], encoding="utf-8")
    files = lone_machine("GENCLS 5 0", "MYGOV " + re.search(r"'MYGOV' 1 (.*?) /", PAGE)[1])
    options = {"grid": {} if installed else OWN, "load": [{"power_percent": 100.0}]}
    result = run_detailed(files, STEP, duration_s=20.0, **options)
    assert result.summary["final_hz"] == pytest.approx(60 * (1 - 0.0002 - 0.05 * 0.05), abs=1e-5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return rest if machine.slip > 0 else 0.0", "cannot be compared.*use select"),
        ("return rest + max(machine.slip, 0.0)", "cannot be compared.*maximum"),
        ("return rest + math.sin(machine.slip)", "used as a number"),
        ("return rest + np.sin(machine.slip)", "functions in idroop_rt.devices"),
        ("return rest + np.clip(machine.slip, -1, 1)", "idroop_rt.devices"),
        ("return rest + machine.slip ** 2", "takes only"),
        ("return -machine.slip / 0.05", r"output starts at -?0, but the power flow needs 0\.6"),
        ("x = blocks.state('x', rest); blocks.derivative('x', 1 - x); return x", r"not start at rest: x .* 0\.4 "),
        ("return blocks.state('x', rest)", "state x has no derivative"),
        ("x = blocks.state('x', rest); blocks.derivative('y', 0.0); return x", "'y', which is not one of its states"),
        ("return blocks.lag('x', blocks.lag('x', rest, 1), 1)", "two states named 'x'"),
        ("blocks.lag('x', rest, 1)", "must return its output"),
    ],
)
def test_an_authors_mistake_is_explained(body, message):
    Path("my.py").write_text(
        "import math\nimport numpy as np\nfrom idroop_rt.devices import Governor\n\nclass MYGOV(Governor):\n"
        f"    def torque(self, blocks, machine):\n        rest = machine.electrical_torque.rest\n        {body}\n"
    )
    with pytest.raises(idroop_rt.InputError, match=f"MYGOV 1 '1': .*{message}"):
        run_detailed(lone_machine("GENCLS 5 0", "MYGOV "), grid=OWN)


@pytest.mark.parametrize(
    ("records", "note"),
    [
        ([GENROU.replace("0.25 0.15", "0.12 0.15")], "used as they stand"),
        ([GENROU.replace("0.55", "1.75")], "used as they stand"),
        (["GENSAL 6 0.04 0.07 6 0 0.9 0.86 0.1198 0.12 0.06 0 0"], "used as they stand"),
        ([GENROU, "ESDC2A 0 50 0.05 0 0 0 -3 0 0.5 0.07 1.3 0 0 0 0 0"], "no limit, and KE = 0"),
        ([GENROU, "HYGOV 0.05 0.4 5 0.06 0.4 0 1 0 1 1.15 0 0.08"], "gate cannot move"),
        ([GENROU, "IEEEG1 0 0 20 0 0 0.2 0 -0.1 1 0 0.25 1 0 0 0 0 0 0 0 0 0 0"], "valve cannot move"),
        ([GENROU, "TGOV1 0.05 0.4 0.5 0 1.5 5 0"], "outside its limit of 0.5"),
        ([GENROU, "TGOV1 0.05 0 1 0 1.5 0 0"], "a lead but no lag"),
        (
            [GENROU, "GGOV1 1 0 .05 0 .05 -.05 10 2 0 0 1 .15 .5 1.5 .2 0 0 0 0 2 .7 .5 0 1 -1 0 1 0 0 0 0 0 0 99 -99"],
            "above its load limit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_odd_data_starts_at_rest_with_a_note(records, note):
    summary = run_detailed(lone_machine(*records), duration_s=1.0).summary
    assert (summary["nadir_hz"], summary["zenith_hz"]) == pytest.approx((60, 60), abs=1e-8)
    assert note in " ".join(summary["notes"])


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([GENROU.replace("0.55", "0")], "reactances must be positive"),
        ([GENROU.replace("0.3 0.55 0.25", "0.15 0.55 0.15")], "X'd above Xl"),
        ([GENROU.replace(" 0.6 ", " 0 ")], "Tqop must be positive"),
        ([GENROU.removesuffix("0 0") + "0.4 0.1"], "saturation must rise"),
        ([GENROU + " 0"], "should have 14 numbers"),
        ([GENROU, "SEXS 0.2 5 80 0.1 5 -3"], "lower limit of field_voltage_pu, 5, is above"),
        ([GENROU, "IEEET1 0 40 0.05 9 -9 1 0.6 0.06 0 0 0 0 0 0"], "a gain but no time constant"),
        ([GENROU, "EXST1 0 9 -9 0 0 100 0 9 -9 0 0.01 0"], "a gain but no time constant"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_with_no_meaning_is_refused(records, message):
    with pytest.raises(idroop_rt.InputError, match=message):
        run_detailed(lone_machine(*records))
