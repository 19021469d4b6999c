"""The studies on the detailed model."""

import json
from pathlib import Path

import pytest

from idroop_rt import InputError, load_scenario, run
from idroop_rt.scenario.schema import input_files
from idroop_rt.studies.rollout import rollout
from idroop_rt.studies.sweep import sweep
from support import cli, write_scenario
from support.detailed_runs import andes_grid, detailed, with_own_governor

NOT_COVERED = "the certificate does not cover the detailed model"


def test_each_case_of_a_sweep_gets_its_own_model_and_devices():
    case = detailed(device=[{"buses": [30, 31], "model": "TGOV1", "params": {"R": 0.05}}])
    result = sweep(case, {"grid.model": ["linear", "detailed"], "device.params.R": [0.05, 0.01]})
    for row in result.rows:
        alone = load_scenario(case, {key: row[key] for key in result.vary})
        assert row["nadir_hz"] == run(alone, in_process=True).summary["nadir_hz"]
    assert len({row["nadir_hz"] for row in result.rows}) == 3
    assert result.ignored_dynamics.startswith("case 1, case 2: the linear model ignores [[device]]")
    assert [note.split()[0] for note in result.notes] == ["case", "The"]


def test_a_rollout_predicts_its_runs_and_names_what_it_does_not_take_from_the_baseline():
    baseline = detailed([30], controller="droop", load=[{"power_percent": 100.0}], grid={"model": "ac"})
    result = rollout(detailed(link={"sensor": "pll"}), True, baseline=baseline, greedy="nadir_hz")
    assert result.ok and [row["certified"] for row in result.rows] == [None] * 3
    for row in result.rows:
        assert row["predicted_nadir_hz"] == pytest.approx(row["nadir_hz"], abs=1e-4)
    assert NOT_COVERED in result.notes
    assert sum(note.endswith("are not used: grid.model, [[load]]") for note in result.notes) == 1


def test_a_screen_does_not_say_that_a_controller_fails_the_certificate():
    printed = cli("rollout", write_scenario(detailed()), "--screen", "--out", "out", "--no-figure").stdout
    assert "4: 4 stable, 4 pass" in printed and NOT_COVERED in printed and "certified" not in printed
    cli("report", "out")
    assert "certified" not in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_tuned_gains_give_the_predicted_nadir():
    case = detailed([1, 3], grid=andes_grid() | {"backend": "auto"}, run={"duration_s": 10.0})
    case["event"][0]["bus"] = 7
    tuned = json.loads(cli("tune", write_scenario(case), "--for", "nadir", "--json").stdout)
    assert tuned["after"]["certified"] is None and NOT_COVERED in tuned["notes"]
    measured = run(case | {"inverter": tuned["inverter"]}, in_process=True).summary
    assert measured["nadir_hz"] == pytest.approx(tuned["after"]["nadir_hz"], abs=1e-4)


def test_a_sweep_does_not_resume_after_an_edit_of_a_device_s_code(monkeypatch):
    monkeypatch.setattr("idroop_rt.studies.execution.workers._is_risky", lambda case: False)
    case = with_own_governor(run={"duration_s": 0.3})
    assert Path("code/own.py").absolute() in input_files(load_scenario(case))
    rows = sweep(case, seeds=1, out="out").rows
    for file in (Path("code/own.py"), Path("code/gains.py")):
        source = file.read_text()
        file.write_text(source + "\n")
        with pytest.raises(InputError, match=f"differs in its file .*{file.name}"):
            sweep(case, seeds=1, out="out")
        file.write_text(source)
    assert sweep(case, seeds=1, out="out").rows == rows


@pytest.mark.slow
def test_a_sweep_does_not_resume_after_an_edit_of_the_dyr_file_of_another_network():
    case = detailed(grid={"dyr_file": "own.dyr"})
    Path("own.dyr").write_text("32 'TGOV1' 1 0.05 0.5 10 0 1 1 0 /\n")
    assert sweep(case, seeds=1, out="out").ok
    Path("own.dyr").write_text("32 'TGOV1' 1 0.04 0.5 10 0 1 1 0 /\n")
    with pytest.raises(InputError, match="differs in its network"):
        sweep(case, seeds=1, out="out")
