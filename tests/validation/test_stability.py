"""The verdict on a whole scenario, against runs that are disturbed on each of its grids and fleets."""

from pathlib import Path

import pytest

import idroop_rt
from idroop_rt import analyze
from idroop_rt.runtime import stability
from support import PAPER_STEP, cli, scenario, write_scenario
from support.low_inertia import OPAQUE, SOUND_GAINS, STABLE, TRIP, growth_in_a_run, low_inertia, opaque, summary_of


def test_a_fleet_that_is_stable_only_after_the_trip_is_not_stable():
    found = analyze(low_inertia())
    assert (found["sampled"]["stable"], found["sampled"]["delay_margin_s"]) == (True, 0.1)
    throughout = found["throughout"]
    assert (throughout["stable"], throughout["delay_margin_s"], throughout["worst_at_s"]) == (False, None, 0)
    assert "before the generator_trip at bus 38" in throughout["reason"]
    assert analyze(low_inertia(), at_s=0)["throughout"] == throughout
    calm = low_inertia(event=[], noise={"power": 0.001}, run={"duration_s": 20.0})
    assert idroop_rt.run(calm, in_process=True).trace()["p_mw_38"][-100:].min() < -99


def test_a_trip_at_the_first_step_does_not_hide_the_grid_that_the_run_starts_from():
    assert analyze(low_inertia(event=[TRIP | {"at_s": 0.0}]))["throughout"]["stable"] is False


def test_the_margin_is_the_least_of_every_grid_and_runs_confirm_it():
    gains = {"r": 18.85, "nu": 0.6, "delta": 0.167}
    found = analyze(low_inertia(params=gains))
    margin_s = found["throughout"]["delay_margin_s"]
    assert found["throughout"]["worst_at_s"] == 0 and found["sampled"]["tolerates_any_delay"]
    at, beyond = (low_inertia(params=gains, link={"delay_s": round(0.06 + margin_s + s, 6)}) for s in (0, 0.02))
    assert growth_in_a_run(at, []) < 0.9 < 1.1 < growth_in_a_run(beyond, [])


def test_a_fleet_that_is_there_only_for_a_while_counts():
    swap = {"kind": "deploy", "bus": 30, "controller": "idroop"}
    events = [swap | {"at_s": 0.5, "params": {"nu": -1.0}}, swap | {"at_s": 1.5}]
    found = analyze(scenario(buses=[30], event=events))
    assert found["sampled"]["stable"] is True
    assert (found["throughout"]["stable"], found["throughout"]["worst_at_s"]) == (False, 0.5)


@pytest.mark.parametrize("fault", [{"kind": "kill_agent"}, {"kind": "cut_link", "duration_s": 0.5}])
def test_the_fleet_without_a_failed_agent_counts(fault):
    # The negative droop of 1/r = -0.5 outweighs a lone machine's damping, 0.167, until the droop beside it helps.
    pair = [{"buses": [bus], "controller": "droop", "params": {"r": r}} for bus, r in ((30, -2.0), (2, 0.3))]
    assert analyze(scenario(inverter=pair))["throughout"]["stable"] is True
    found = analyze(scenario(inverter=pair, event=[PAPER_STEP, fault | {"at_s": 1.2, "bus": 2}]))
    assert (found["throughout"]["stable"], found["throughout"]["worst_at_s"]) == (False, 1.2)
    assert f"leaves out the {fault['kind']}" in found["caveats"]["response"][0]
    assert growth_in_a_run(scenario(inverter=pair[:1], run={"step_s": 0.02}), []) > 2


def test_in_the_ac_model_each_operating_point_counts():
    steps = [PAPER_STEP | {"bus": 38, "p_mw": p_mw, "at_s": at_s} for at_s, p_mw in ((0.5, 2e4), (0.6, -2e4))]
    found = analyze(scenario(buses=[30], grid={"model": "ac"}, event=steps))
    assert (found["sampled"]["stable"], found["throughout"]["stable"]) == (True, None)
    assert "from t = 0.5 s" in found["throughout"]["reason"] and "no equilibrium" in found["throughout"]["reason"]


@pytest.mark.parametrize(
    ("link", "stable"), [({"jitter_s": 0.09}, True), ({"jitter_s": 0.1}, None), ({"loss": 0.95}, None)]
)
def test_jitter_and_loss_must_fit_in_the_margin(link, stable):
    assert analyze(scenario(link=link))["throughout"]["stable"] is stable  # the margin is 0.09 s


@pytest.mark.process
def test_a_margin_of_zero_means_less_than_a_step_and_never_unstable():
    last, first_unstable = (write_scenario(scenario(link={"delay_s": s}), f"{s}.toml") for s in (0.09, 0.1))
    for part in ("sampled", "throughout"):
        assert [analyze(file)[part]["delay_margin_s"] for file in (last, first_unstable)] == [0, None]
    assert "less than one step" in cli("analyze", last).stdout


@pytest.mark.parametrize("key", ["rating_mw", "headroom_mw", "ramp_mw_per_s", "energy_mwh"])
def test_a_prediction_has_a_caveat_exactly_when_the_run_reaches_a_limit(key):
    free = scenario(buses=[30], link={"response_lag_s": 0.1})
    trace = idroop_rt.run(free, in_process=True).trace(all_columns=True)
    p_mw = trace["p_mw_30"]
    needs = {"ramp_mw_per_s": p_mw.diff().abs().max() / 0.01, "energy_mwh": 2 * p_mw.cumsum().max() * 0.01 / 3600}
    for share in (0.99, 1.01):
        limit = share * float(needs.get(key, trace["setpoint_mw_30"].max()))
        data = scenario(buses=[30], link={"response_lag_s": 0.1, key: limit})
        assert bool(analyze(data)["caveats"]["response"]) == bool(summary_of(data)["saturated_steps"]) == (share < 1)


@pytest.mark.parametrize(
    ("data", "group", "words"),
    [
        (scenario("ieee1547"), "steady_state", "deadband"),
        (scenario(link={"join_s": 1.5}), "response", "leaves out the deploy"),
        (scenario(run={"max_deviation_hz": 0.01}), "response", "run.max_deviation_hz"),
        (scenario("droop", link={"rating_mw": 1.0}), "steady_state", "1.429 MW"),
        (scenario("droop", link={"energy_mwh": 1e-4}), "steady_state", "the battery's charge"),
        (scenario(link={"loss": 0.4}), "response", "loses"),
        (scenario("droop", link={"ramp_mw_per_s": 2.0}, noise={"frequency": 0.05}), "variance", "ramp_mw_per_s"),
        (scenario(link={"rating_mw": 50.0}, noise={"frequency": 0.1}), "variance", "under the noise"),
    ],
)
def test_other_reasons_why_a_prediction_does_not_apply(data, group, words):
    assert words in analyze(data)["caveats"][group][0]
    assert analyze(scenario(noise={"frequency": 0.1}))["caveats"][group] == []


@pytest.mark.process
@pytest.mark.parametrize("noise", [{}, {"power": 0.001}])
@pytest.mark.parametrize(("delay_s", "oscillating"), [(0.06, False), (0.12, True)])
def test_the_trace_judges_a_controller_that_cannot_be_analysed(delay_s, oscillating, noise):
    tables = {"event": [PAPER_STEP], "noise": noise, "run": {"duration_s": 20.0}}
    twin = low_inertia("idroop", (30, 37, 39), SOUND_GAINS, {"delay_s": delay_s}, **tables)
    assert analyze(twin)["sampled"]["stable"] is not oscillating
    summary = summary_of(opaque(SOUND_GAINS, {"delay_s": delay_s}, check=STABLE, **tables))
    assert (summary["stable"], summary["oscillating"], summary["ok"]) == (None, oscillating, not oscillating)


def test_a_ramp_limit_that_makes_a_stable_loop_swing_fails_the_check():
    step = PAPER_STEP | {"bus": 34, "p_mw": -600.0}
    data = scenario("droop", [34], params={"r": 0.3}, event=[step], check=STABLE, run={"duration_s": 30.0})
    assert summary_of(data)["ok"]
    data["inverter"][0] |= {"ramp_mw_per_s": 100.0}
    summary = summary_of(data | {"grid": {"damping": 0.0, "governor_lag_s": 5.0, "governor_r": 2.0}})
    assert (summary["stable"], summary["oscillating"], summary["ok"]) == (True, True, False)


@pytest.mark.parametrize(("least_s", "delay_s", "passed"), [(0.09, 0.0, True), (0.1, 0.0, False), (0.0, 0.1, False)])
def test_a_check_of_the_delay_margin(least_s, delay_s, passed):
    data = scenario(link={"delay_s": delay_s}, check=[{"metric": "delay_margin_s", "min": least_s}])
    assert summary_of(data)["checks"][0]["passed"] is passed


def test_a_loop_that_another_program_closes_gets_no_verdict():
    with idroop_rt.Simulation(scenario(buses=[30], run={"duration_s": 0.01}), in_process=True) as simulation:
        simulation.step({16: 1.0})
        assert simulation.close().summary["stable"] is None


def test_a_large_loop_does_not_hold_up_a_run_unless_a_check_asks():
    data = scenario(params={"nu": -1.0}, link={"sample_s": 0.02, "delay_s": 1.0}, run={"duration_s": 0.1})
    assert "too large" in summary_of(data)["stable_reason"]
    assert summary_of(data | {"check": STABLE})["stable"] is False


def test_a_fault_in_the_analysis_does_not_reach_the_run(monkeypatch):
    monkeypatch.setattr(stability, "Prediction", lambda *args, **options: 1 / 0)
    summary = summary_of(scenario())
    assert (summary["ok"], summary["stable"]) == (True, None) and "ZeroDivisionError" in summary["stable_reason"]


@pytest.mark.process
@pytest.mark.parametrize("rating_mw", [1e4, 100.0])
def test_a_swing_that_is_slow_beside_the_run_is_found(rating_mw):
    Path("opaque.py").write_text(OPAQUE)
    options = {"params": {"r": 0.25, "nu": 4.0}, "link": {"delay_s": 1.6, "rating_mw": rating_mw}}
    options |= {"machine": [{"buses": "generators", "h_s": 200.0}], "run": {"duration_s": 24.0, "step_s": 0.04}}
    assert analyze(scenario("idroop", [16, 4, 26, 21], **options))["throughout"]["stable"] is False
    assert summary_of(scenario("opaque.py:Opaque", [16, 4, 26, 21], **options))["oscillating"] is True


@pytest.mark.process
def test_lost_answers_are_no_oscillation():
    Path("opaque.py").write_text(OPAQUE)
    link = {"sample_s": 1.0, "loss": 0.05}
    for seed in range(8):
        run = {"duration_s": 60.0, "step_s": 0.05, "seed": seed}
        data = scenario("opaque.py:Opaque", [30, 34], params={"r": 5.0, "nu": 0.2}, link=link, run=run)
        assert summary_of(data)["oscillating"] is not True


def test_a_collapse_on_the_way_to_a_stable_point_is_in_the_verdict():
    steps = [
        PAPER_STEP | {"bus": 38, "p_mw": p_mw, "at_s": at_s}
        for at_s, p_mw in ((0.2, 290.0), (0.75, -290.0), (1.3, 290.0))
    ]
    data = scenario(
        "constant", [30], grid={"model": "ac", "damping": 0.0, "governor_r": 1e3}, event=steps, run={"duration_s": 6.0}
    )
    summary, found = summary_of(data), analyze(data)
    assert summary["status"] == "diverged" and found["sampled"]["stable"]
    assert (summary["stable"], found["throughout"]["stable"]) == (False, False)
    assert f"at t = {found['throughout']['worst_at_s']:g} s" in summary["reason"]


def test_jitter_that_spans_an_unstable_window_gives_no_verdict():
    def verdict(**link):
        machines = [{"buses": "generators", "h_s": 4.0, "rating_mva": 150.0}]
        grid = {"network": "case14", "governor_r": 9.4, "governor_lag_s": 5.0, "damping": 0.03}
        law = {"buses": [3], "controller": "idroop", "params": {"r": 30.0, "nu": 0.15, "delta": 0.3}, **link}
        return idroop_rt.analyze({"grid": grid, "machine": machines, "inverter": [law]})["throughout"]["stable"]

    assert [verdict(delay_s=delay_s) for delay_s in (0.04, 0.14, 0.34)] == [True, False, True]
    assert verdict(delay_s=0.04, jitter_s=0.3) is None
