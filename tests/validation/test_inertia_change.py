"""The event that changes a machine's inertia, in all three models."""

import numpy as np
import pytest

from idroop_rt import InputError, Simulation, analyze, load_scenario, run
from idroop_rt.plan.build import make_plan
from idroop_rt.replay.grid import Replay, first_difference
from idroop_rt.runtime.session import Options
from support import scenario
from support.detailed import detailed, lone_machine
from support.live import Live

GRIDS = {
    "linear": {},
    "xd": {"include_xd": True},
    "ac": {"model": "ac", "governor_lag_s": 2.0},
    "detailed": {"model": "detailed", "backend": "numpy"},
}
STEP = {"kind": "power_step", "at_s": 0.2, "bus": 30, "p_mw": -50.0}


def change(h_s, at_s=0.1, bus=30, **more):
    return {"kind": "inertia_change", "at_s": at_s, "bus": bus, "h_s": h_s, **more}


def frequencies(case):
    return run(case, in_process=True).trace().filter(like="f_hz_").to_numpy()


def replays_exactly(result):
    return first_difference(result, Replay(result, Options()).run()) is None


@pytest.mark.parametrize("model", ["linear", "ac", "detailed"])
def test_the_frequency_of_a_lone_machine_falls_as_the_formula_says_and_does_not_jump(model):
    """With no load, losses, damping or governor, RoCoF = ΔP·f₀/(2·H·S)."""
    files = lone_machine("GENCLS 5 0", p_mw=0.0, rating_mva=250.0)
    grid = {"model": model, "backend": "numpy", "damping": 0.0, "governor_r": 1e9}
    case = detailed(
        files, STEP | {"at_s": 0.0, "bus": 2, "p_mw": -10.0}, change(2.0, 0.5, 1), duration_s=1.0, grid=grid
    )
    result = run(case, in_process=True)
    t_s, before, after = np.arange(100) / 100, 10 * 60 / (2 * 5 * 250), 10 * 60 / (2 * 2 * 250)
    expected_hz = 60 - before * np.minimum(t_s, 0.5) - after * np.maximum(t_s - 0.5, 0.0)
    # The AC model holds a load's current over a sub-step while the angles turn, which errs in proportion to the step.
    error = 5e-4 if model == "ac" else 1e-6
    assert 60 - result.trace()["f_hz_1"].to_numpy() == pytest.approx(60 - expected_hz, rel=error, abs=1e-9)
    assert result.summary["rocof_hz_per_s"] == pytest.approx((expected_hz[-51] - expected_hz[-1]) / 0.5, rel=error)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_a_change_at_rest_equals_starting_with_that_inertia(grid):
    """So small an inertia needs more sub-steps. In the detailed model, h_s is not on this machine's own rating."""
    h_s, tables = 0.4 if grid.get("model") == "ac" else 0.02, {"grid": grid, "run": {"duration_s": 0.5}}
    changed = scenario("droop", [16], event=[change(h_s), STEP | {"p_mw": -1.0}], **tables)
    started = changed | {"event": changed["event"][1:], "machine": [{"buses": [30], "h_s": h_s}]}
    assert frequencies(changed) == pytest.approx(frequencies(started), abs=1e-8)
    assert np.abs(frequencies(changed) - frequencies(started | {"machine": []})).max() > 1e-3


@pytest.mark.parametrize("model", ["linear", "ac", "detailed"])
def test_a_change_in_a_swing_is_predicted_and_replayed(model):
    events = [STEP, change(8.0, 0.3), {"kind": "line_trip", "at_s": 0.4, "buses": [21, 22]}, change(60.0, 0.5, 35)]
    case = scenario("droop", [30, 16], grid=GRIDS[model], event=events, run={"duration_s": 0.8})
    result, found = run(case, in_process=True), analyze(case)
    for key in ("nadir_hz", "rocof_hz_per_s", "peak_p_mw"):
        assert found["sampled"][key] == pytest.approx(result.summary[key], abs=1e-7)
    assert replays_exactly(result)
    machines = [{"buses": [30], "h_s": 8.0}, {"buses": [35], "h_s": 60.0}]
    started = analyze(case | {"event": events[::2], "machine": machines})
    assert [mode["f_hz"] for mode in found["ideal"]["modes"]] == pytest.approx(
        [mode["f_hz"] for mode in started["ideal"]["modes"]], rel=1e-6
    )


def test_the_verdict_covers_an_inertia_that_lasts_only_a_while():
    """One machine with a delayed droop K is stable below a delay of π·M/(2·K): 83 ms at H = 5 s, 17 ms at 1 s."""
    inverter = [{"buses": [1], "controller": "droop", "params": {"r": 2.0}, "delay_s": 0.04}]
    grid = {"model": "linear", "damping": 0.0, "governor_r": 1e9}
    events = change(1.0, 1.0, 1), change(5.0, 2.0, 1)
    found = analyze(detailed(lone_machine("GENCLS 5 0"), *events, grid=grid, inverter=inverter))
    assert found["sampled"]["stable"] and found["sampled"]["delay_margin_s"] == pytest.approx(0.03)
    assert (found["throughout"]["stable"], found["throughout"]["worst_at_s"]) == (False, 1.0)
    assert "after the inertia_change at bus 1" in found["throughout"]["reason"]


def test_one_unit_of_two_changes_and_the_bus_frequency_follows_the_new_weights():
    def npcc(*events, **tables):
        step = STEP | {"bus": 23, "at_s": 0.05}
        return frequencies(detailed("npcc", step, *events, duration_s=0.2, grid={"backend": "numpy"}, **tables))

    device = [{"buses": [23], "unit": "2", "model": "GENROU", "params": {"H": 1.0}}]
    one_unit = change(1.0, 0.0, 23, unit=2)
    assert npcc(change(9.0, 0.0, 23, unit=2), one_unit) == pytest.approx(npcc(device=device), abs=1e-9)
    assert npcc(one_unit, change(2.0, 0.0, 23)) == pytest.approx(npcc(machine=[{"buses": [23], "h_s": 2.0}]), abs=1e-9)


@pytest.mark.process
@pytest.mark.parametrize("model", ["ac", "detailed"])
def test_ctl_changes_an_inertia_and_refuses_one_that_cannot_be_stepped(model, spawn):
    case = scenario("droop", [30], grid=GRIDS[model], event=[STEP], run={"duration_s": 1000.0, "step_s": 0.02})
    case["machine"] = [{"buses": [31], "rating_mva": 1e-3}] if model == "ac" else []
    case["machine"] += [{"buses": [31], "h_s": 3e6, "xd_pu": 1e-6}] if model == "ac" else []
    with Simulation(case, out="out") as simulation:
        live = Live(simulation, spawn)
        assert "inertia_change acted" in live.ctl("event", "inertia_change", "bus=30", "h_s=4")
        if model == "ac":
            assert "sub-steps" in live.ctl("event", "inertia_change", "bus=31", "h_s=1e-6", status=2)
        for _ in range(20):
            simulation.step()
        result = simulation.close()
    assert [event["h_s"] for event in result.events() if event.get("origin") == "ctl"] == [4]
    assert replays_exactly(result)


@pytest.mark.parametrize(
    ("model", "events", "message"),
    [
        ("linear", [change(3.0, bus=16)], r"event\[0\].bus: bus 16 has no machine"),
        ("linear", [change(0.0)], r"event\[0\].h_s: must be at least"),
        ("ac", [change(3.0, unit=1)], "merges the units of a bus"),
        ("linear", [{"kind": "generator_trip", "at_s": 0.0, "bus": 30}, change(3.0)], r"event\[1\]: .* has tripped"),
        ("detailed", [change(3.0, unit=2)], "bus 30 has no unit '2'; choose from 1"),
        ("detailed", [change(3.0, bus=39)], r"event\[0\]: .* is an infinite bus"),
    ],
)
def test_a_change_that_cannot_act_is_refused_before_the_run(model, events, message):
    infinite = [{"buses": [39], "model": "GENCLS", "params": {"H": 0.0}}]
    with pytest.raises(InputError, match=message):
        make_plan(load_scenario(scenario(grid=GRIDS[model], event=events, device=infinite)))


def test_a_time_in_a_machine_entry_points_to_the_event():
    with pytest.raises(InputError, match=r'machine\[0\].at_s: .*\[\[event\]\] with kind = "inertia_change"'):
        load_scenario({"machine": [{"buses": [30], "h_s": 10.0, "at_s": 5.0}]})
