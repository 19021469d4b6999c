import json
import tomllib
from itertools import product
from math import hypot, inf, tau
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from idroop_rt import InputError, RunError, analyze, load_scenario, run
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.plan.build import make_plan
from idroop_rt.studies.tune.study import tune
from support import PAPER_STEP, cli, scenario, write_scenario

NOISE = {"power": 0.1, "frequency": 5.0}
LAGGED = {"grid": {"governor_lag_s": 5.0}, "run": {"duration_s": 16.0, "step_s": 0.04}}
EQUAL = [{"buses": "generators", "h_s": 40.0, "rating_mva": 100.0}]
STEADY_HZ = 60 - 0.5 / (10 * (0.1 + 2 / 15)) / tau


def tuned(data, *goal):
    return tune(data, *goal).as_dict()


def predictions(data, nus, deltas):
    base = load_scenario(data)
    network = make_plan(base).network
    with threadpool_limits(1):
        for nu, delta in product(nus, deltas):
            trial = base.with_overrides({"inverter.0.params": {"nu": float(nu), "delta": float(delta)}})
            yield Prediction(make_plan(trial, complete=network))


def test_equal_machines_get_the_closed_form_nu_with_delta_on_its_bound():
    found = tuned(scenario(machine=EQUAL, noise={"power": 1.0, "frequency": 5.0}), "variance")
    damping = 0.1 + 1 / 15
    assert found["nu"] == pytest.approx(hypot(damping, 1.0 / 5.0) - damping, rel=0.01)
    assert found["on_bound"] == ["delta"]
    assert any("delta is on a bound" in note for note in found["notes"])


def test_a_rise_loses_its_overshoot_as_with_the_closed_form_gains():
    data = scenario(params={"nu": 2 / 15, "delta": 1 / 5}, machine=EQUAL, **LAGGED)
    data["event"] = [PAPER_STEP | {"p_mw": 50.0}]
    found = tuned(data, "nadir")
    closed_form, ours = (abs(found[side]["zenith_hz"] - 60) for side in ("before", "after"))
    assert ours <= (60 - STEADY_HZ) * 1.0011
    # The closed form is for the mean frequency; single machines swing about it, and need a little more.
    assert closed_form > ours
    assert found["after"]["peak_p_mw"] < 1.5 * found["before"]["peak_p_mw"]


@pytest.mark.slow
def test_no_point_of_a_grid_has_less_variance_within_the_margin():
    data = scenario(noise={"power": 1.0, "frequency": 0.5}, run={"step_s": 0.02})
    after = tuned(data, "variance", 0.1)["after"]
    assert after["delay_margin_s"] >= 0.1
    grid = predictions(data, np.geomspace(0.2, 3, 9), np.geomspace(0.01, 100, 5))
    better = [one for one in grid if (one.variance_hz2 or inf) < after["variance_hz2"]]
    assert better, "the margin must be what holds the gains back"
    assert all(one.delay_margin_s < 0.1 for one in better)


@pytest.mark.slow
def test_no_point_of_a_grid_has_less_nadir_within_the_peak_power():
    data = scenario(**LAGGED)
    after = tuned(data, "nadir", 0.0, 2.0)["after"]
    assert after["peak_p_mw"] <= 2.0
    grid = [one.response for one in predictions(data, np.geomspace(0.02, 0.3, 12), np.geomspace(0.01, 10, 10))]
    best_hz = max(one["nadir_hz"] for one in grid if one["peak_p_mw"] <= 2.0)
    assert 60 - after["nadir_hz"] <= (60 - best_hz) * 1.001


@pytest.mark.slow
@pytest.mark.process
def test_pasted_toml_runs_within_the_limits_and_changes_only_the_gains():
    others = [
        {"buses": [31, 32], "controller": "droop", "params": {"r": 15.0}},
        {"buses": [33], "controller": "idroop", "params": {"r": 15.0}, "delay_s": 0.04},
    ]
    data = scenario(**LAGGED)
    data["inverter"] += others
    limits = ("--min-delay-margin-s", 0.2, "--max-peak-p-mw", 5)
    text = cli("tune", write_scenario(data), "--for", "nadir", *limits).stdout
    pasted = Path(write_scenario({key: data[key] for key in data if key != "inverter"}, "pasted.toml"))
    pasted.write_text(pasted.read_text() + text)

    first, droop, last = tomllib.loads(text)["inverter"]
    assert droop == others[0]
    assert last == others[1] | {"params": {"r": 15.0, **first["params"]}}
    assert analyze(pasted)["sampled"]["delay_margin_s"] >= 0.2
    summaries = [
        run(load_scenario(source, {"run.duration_s": duration_s}), in_process=True).summary
        for source, duration_s in ((pasted, 600.0), (data, 16.0))  # a small delta settles slowly
    ]
    assert summaries[0]["peak_p_mw"] <= 5 < summaries[1]["peak_p_mw"]
    assert summaries[0]["nadir_hz"] > summaries[1]["nadir_hz"]
    assert summaries[0]["final_hz"] == pytest.approx(STEADY_HZ, abs=1e-4)


@pytest.mark.process
def test_json_is_the_same_in_every_process():
    file = write_scenario(scenario(noise=NOISE))
    assert json.loads(cli("tune", file, "--for", "variance", "--json").stdout) == tuned(file, "variance")


@pytest.mark.process
def test_a_peak_below_the_steady_power_cannot_be_met_even_in_a_short_run():
    done = cli("tune", write_scenario(scenario()), "--for", "nadir", "--max-peak-p-mw", 1, status=1)
    assert "the least is 1.429 MW" in done.stderr  # 0.214286 rad/s over r = 15
    assert not done.stdout


def test_a_loop_that_another_inverter_upsets_cannot_be_tuned():
    data = scenario(buses=[30], noise=NOISE)
    data["inverter"].append({"buses": [34], "controller": "droop", "params": {"r": -0.01}})
    with pytest.raises(RunError, match="make the loop stable"):
        tuned(data, "variance")


@pytest.mark.parametrize(
    ("data", "goal", "message"),
    [
        (scenario(), ["variance"], "without noise"),
        (scenario(event=[]), ["nadir"], "no nadir"),
        (scenario(event=[], noise=NOISE), ["variance", 0.0, 5.0], "no peak power"),
        (scenario(inverter=[]), ["nadir"], "nothing to tune"),
        (scenario("constant"), ["nadir"], "say with `parameters` what to tune"),
        (scenario(buses=[30], event=[{"kind": "withdraw", "at_s": 1.0, "bus": 30}]), ["nadir"], "nothing to tune"),
        (scenario(), ["nadr"], "did you mean 'nadir'"),
        (scenario(), ["nadir", float("nan")], "`min_delay_margin_s`"),
        (scenario(), ["nadir", 0.0, 0.0], "`max_peak_p_mw`"),
    ],
)
def test_a_goal_that_cannot_apply_is_bad_input(data, goal, message):
    with pytest.raises(InputError, match=message):
        tuned(data, *goal)
