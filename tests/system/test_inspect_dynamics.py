"""What ``inspect`` says of dynamic data."""

import json
from pathlib import Path

import pytest

from idroop_rt import load_scenario
from idroop_rt.plan.inventory import scenario_inventory
from support import cli, write_scenario
from support.detailed_runs import DETAILED, andes_grid, with_own_governor


def dynamics_of(case):
    return scenario_inventory(load_scenario(case))["dynamics"]


def test_kundur_s_droop_and_reserve_follow_from_its_records():
    limits = {"buses": "all", "model": "TGOV1", "params": {"VMAX": 0.8}}
    case = {"grid": andes_grid() | DETAILED, "device": [limits]}
    found = json.loads(cli("inspect", write_scenario(case), "--json").stdout)
    dynamics = found["dynamics"]
    assert dynamics["models"] == {"GENROU": 4, "EXDC2": 4, "TGOV1": 4} and dynamics["left_out"] == {"TOGGLE": 1}
    assert (dynamics["droop_mw_per_hz"], dynamics["droop_percent"]) == pytest.approx((4 * 900 / 0.05 / 60, 5.0))
    # The slack unit starts above its 720 MW, and the others at 700 MW.
    assert [unit["reserve_mw"] for unit in dynamics["units"]] == pytest.approx([0, 20, 20, 20], abs=1e-3)
    assert [unit["p_mw"] for unit in dynamics["units"]] == pytest.approx([row["p_mw"] for row in found["machines"]])
    assert any(note.startswith("TGOV1 1 '1'") for note in found["notes"])
    printed = cli("inspect", "case.toml").stdout
    assert "1200 MW/Hz, which is 5 % on 3600 MVA" in printed and printed.count("TGOV1 1 '1'") == 1


def test_a_simple_model_lists_them_as_ignored():
    printed = cli("inspect", write_scenario({"grid": andes_grid()})).stdout
    assert "4 GENROU, 4 EXDC2, 4 TGOV1" in printed and "IGNORED by the linear model" in printed
    assert "more than real machines have" in printed  # its VMAX is 33
    assert dynamics_of({"grid": {"network": "case39"}}) is None


def test_data_that_is_refused_is_still_listed():
    grid = andes_grid() | DETAILED
    Path("own.dyr").write_text(Path(grid["dyr_file"]).read_text() + "\n2 'NOSUCH' 1 0.1 /\n")
    case = {"grid": grid | {"dyr_file": "own.dyr"}}
    found = dynamics_of(case)
    assert "NOSUCH at bus 2" in found["refused"] and found["droop_mw_per_hz"] is None
    assert found["models"]["NOSUCH"] == 1 and "NOSUCH" in found["units"][1]["models"]
    assert "cannot run this" in cli("inspect", write_scenario(case)).stdout


def test_a_governor_that_gives_no_figures_or_has_no_droop_is_not_counted_as_zero():
    found = dynamics_of(case := with_own_governor())
    assert (found["droop_mw_per_hz"], found["reserve_mw"], found["isochronous"]) == (None, None, False)
    with Path("code/own.py").open("a") as file:
        file.write("\n    def gain_pu(self, rating_mva):\n        return float('inf')\n")
    assert dynamics_of(case)["isochronous"]
    printed = cli("inspect", write_scenario(case)).stdout
    assert "30 '1', 31 '1' is isochronous" in printed and "unknown: the governor of unit 30 '1', 31 '1'" in printed
