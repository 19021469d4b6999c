"""A program that steps a run: its setpoints, going back, and not recording. ``run`` gives the expected traces."""

import copy
import gc
import threading
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import idroop_rt
from idroop_controllers.idroop import IDroop
from idroop_rt import InputError, RunError, Simulation, load_scenario, open_run
from support import cli, scenario, write_files
from support.detailed import detailed

BUSES = [30, 31, 35]
LINK = {
    **{"delay_s": 0.03, "jitter_s": 0.02, "loss": 0.1, "sample_s": 0.02, "measurement_filter_s": 0.02},
    **{"rating_mw": 5.0, "energy_mwh": 0.002, "response_lag_s": 0.02},
}
EVENTS = [
    {"kind": "load_ramp", "at_s": 0.2, "bus": 16, "p_mw": -80.0, "duration_s": 0.7},
    {"kind": "cut_link", "at_s": 0.4, "bus": 31, "duration_s": 0.3},
    {"kind": "line_trip", "at_s": 0.6, "buses": [21, 22]},
    {"kind": "deploy", "at_s": 0.8, "bus": 33, "controller": "virtual_inertia"},
    {"kind": "generator_trip", "at_s": 1.0, "bus": 37},
    {"kind": "kill_agent", "at_s": 1.1, "bus": 35},
    {"kind": "withdraw", "at_s": 1.3, "bus": 30},
]
COUNTER = """
import random
from idroop_rt.controller import Controller

calls = []  # a copy of the instance would miss this

class Counter(Controller):
    def start(self):
        random.seed(self.site.bus)
        open("starts", "a").write("+")

    def update(self, t_s, f_hz):
        calls.append(f_hz)
        return 10 * (60 - sum(calls) / len(calls)) + random.random()

    def stop(self):
        open("starts", "a").write("-")
"""
MODELS = {
    "linear": {"model": "linear"},
    "ac": {"model": "ac"},
    "numba": {"model": "detailed", "backend": "numba"},
    "numpy": {"model": "detailed", "backend": "numpy"},
}


def busy(model="linear", controller="idroop", seed=0):
    """Something of every kind that has a state."""
    tables = {
        "noise": {"frequency": 1e-3, "power": 1e-3},
        "agents": {"on_failure": "restart", "restart_backoff_s": 0.1},
    }
    run = {"duration_s": 1.5, "seed": seed}
    if MODELS[model]["model"] == "detailed":
        run["record_voltages"] = [16]
    return scenario(controller, BUSES, link=LINK, grid=MODELS[model], event=EVENTS, run=run, **tables)


def steps(simulation, count=None, **inputs):
    while not simulation.done and count != 0:
        simulation.step(**inputs)
        count = None if count is None else count - 1


def assert_same_run(result, expected):
    assert_frame_equal(result.trace(all_columns=True), expected.trace(all_columns=True), check_exact=True)
    assert result.events() == expected.events()
    timed = ("loop_wall_s", "started_at")
    assert {**result.summary, **dict.fromkeys(timed)} == {**expected.summary, **dict.fromkeys(timed)}


@pytest.mark.parametrize("model", MODELS)
def test_any_path_through_snapshots_gives_the_plain_run(model):
    with Simulation(busy(model), in_process=True) as simulation:
        saved = []
        while not simulation.done:
            saved.append(simulation.snapshot())
            steps(simulation, 13)
        for snapshot in (*reversed(saved), *saved):
            simulation.restore(snapshot)
            assert simulation.t_s == snapshot.t_s
            steps(simulation, 9, inject_mw={4: 40.0})  # a side path that must leave nothing behind
        for snapshot in saved[::4]:
            simulation.restore(snapshot)
            steps(simulation, 20)
            later = simulation.snapshot()
            simulation.reset(seed=5)
            steps(simulation, 30)
            simulation.restore(later)
        steps(simulation)
        assert_same_run(simulation.close(), idroop_rt.run(busy(model), in_process=True))


@pytest.mark.parametrize("model", ["linear", "numba"])
def test_a_reset_with_a_seed_is_the_run_with_that_seed_and_replays(model):
    with Simulation(busy(model), in_process=True, out="out") as simulation:
        steps(simulation, 120)
        simulation.reset(seed=np.int64(7))
        steps(simulation)
    assert_same_run(open_run("out"), idroop_rt.run(busy(model, seed=7), in_process=True))
    assert open_run("out").scenario.run.seed == 7
    cli("replay", "out", "--out", "again")


def test_a_reset_without_a_seed_goes_back_to_the_scenarios():
    with Simulation(busy(seed=3), in_process=True) as simulation:
        simulation.reset(seed=7)
        simulation.reset()
        steps(simulation)
        assert_same_run(simulation.close(), idroop_rt.run(busy(seed=3), in_process=True))


def test_injections_are_part_of_a_snapshot():
    def injected(detour):
        with Simulation(scenario(), in_process=True) as simulation:
            steps(simulation, 50)
            simulation.step({4: 10.0})
            if detour:
                saved = simulation.snapshot()
                steps(simulation, 5, inject_mw={4: 99.0, 8: 1.0})
                simulation.restore(saved)
            steps(simulation, 50)
            steps(simulation, inject_mw={12: -5.0})
            return simulation.close()

    assert_same_run(injected(True), injected(False))


def test_a_playback_goes_back():
    with Simulation("playback-step", in_process=True) as simulation:
        steps(simulation, 300)
        simulation.reset()
        steps(simulation)
        assert_same_run(simulation.close(), idroop_rt.run("playback-step", in_process=True))


@pytest.mark.parametrize("own_process", [False, True])
def test_a_users_controller_goes_back_with_its_globals_and_random_numbers(own_process):
    write_files({"counter.py": COUNTER + f"    needs_own_process = {own_process}\n"})
    data = busy(controller="counter.py:Counter")
    with Simulation(data, in_process=True) as simulation:
        steps(simulation, 135)  # one has been restarted, and one withdrawn
        saved = simulation.snapshot()
        simulation.reset()
        steps(simulation, 20)
        simulation.restore(saved)
        steps(simulation)
        result = simulation.close()
    starts = Path("starts").read_text()
    assert starts.count("+") == starts.count("-")
    assert_same_run(result, idroop_rt.run(data, in_process=True))


def test_a_controller_that_answers_otherwise_the_second_time_is_named():
    write_files({"counter.py": COUNTER.replace("random.random()", "__import__('time').perf_counter() % 1")})
    with Simulation(scenario("counter.py:Counter", [30]), in_process=True) as simulation:
        steps(simulation, 5)
        with pytest.raises(RunError, match=r"bus 30 cannot be restored.*at t = 0 s"):
            simulation.restore(simulation.snapshot())
        simulation.reset()
        steps(simulation)
        assert simulation.close().ok


@pytest.mark.parametrize("options", [{"out": "out"}, {}, {"record": False}])
def test_a_run_goes_back_after_it_diverged(options):
    data = scenario(run={"max_deviation_hz": 0.5})
    with Simulation(data, in_process=True, **options) as simulation:
        steps(simulation, 10)
        saved = simulation.snapshot()
        for _ in range(2):
            with pytest.raises(RunError, match="diverged"):
                steps(simulation, inject_mw={30: 1e5})
            assert simulation.done
            if "out" in options:
                assert open_run("out").status == "diverged"
            simulation.restore(saved)
        steps(simulation)
        result = simulation.close()
    assert result.ok
    if "record" not in options:
        assert_same_run(result, idroop_rt.run(data, in_process=True))


def test_going_back_never_overwrites_another_run():
    with Simulation(scenario(run={"max_deviation_hz": 0.5}), in_process=True, out="out") as simulation:
        with pytest.raises(RunError):
            steps(simulation, inject_mw={30: 1e5})
        other = idroop_rt.run(scenario(), in_process=True, out="out", overwrite=True)
        with pytest.raises(InputError, match="has been overwritten"):
            simulation.reset()
    assert len(other.trace()) == 200


def test_what_cannot_go_back_says_why():
    with Simulation(scenario(), in_process=True) as one, Simulation(scenario(), in_process=True) as other:
        with pytest.raises(InputError, match="this same Simulation"):
            one.restore(other.snapshot())
        with pytest.raises(TypeError, match="cannot be copied"):
            copy.deepcopy(one.snapshot())
        for seed in (-1, 1.5, True, 2**63):
            with pytest.raises(InputError, match="seed must be"):
                one.reset(seed)
        one.step()
    with pytest.raises(RunError, match="is closed"):
        one.reset()


def as_controller(simulation):
    """The program does what an iDroop agent would do."""
    laws = {bus: IDroop() for bus in simulation.sites}
    for bus, law in laws.items():
        law.site = simulation.sites[bus]
        law.start()
    while not simulation.done:
        simulation.step(
            setpoint_mw={bus: laws[bus].update(simulation.t_s, f_hz) for bus, f_hz in simulation.measured_hz().items()}
        )
        simulation.step()  # the sample period is two steps
    return simulation.close()


@pytest.mark.parametrize(
    ("model", "agents"),
    [
        ("linear", None),
        ("numba", None),
        ("linear", "zeromq"),
        ("linear", "shared_memory"),
    ],
)
def test_a_setpoint_meets_the_same_link_noise_and_limits_as_a_controller(model, agents):
    events = [event for event in EVENTS if event["kind"] != "cut_link"]
    data = load_scenario(busy(model), {"event": events, "agents.transport": agents or "zeromq"})
    with Simulation(data, in_process=agents is None, controlled=[30, "31"], out="out") as simulation:
        result = as_controller(simulation)
    expected = idroop_rt.run(data, in_process=True)
    assert_frame_equal(result.trace(all_columns=True), expected.trace(all_columns=True), check_exact=True)
    assert [agent["controller"] for agent in result.summary["agents"][:2]] == ["program", "program"]
    assert result.summary["stable"] is not True
    cli("replay", "out", "--out", "again")


def test_a_setpoint_is_delayed_limited_and_counted():
    data = scenario("constant", [30], link={"rating_mw": 100.0, "delay_s": 0.06})
    with Simulation(data, in_process=True, controlled=[30]) as simulation:
        steps(simulation, setpoint_mw={30: 5000.0})
        result = simulation.close()
    assert result.trace()["p_mw_30"].tolist() == [0.0] * 6 + [100.0] * 194
    assert (result.summary["peak_p_mw"], result.summary["saturated_steps"]) == (100.0, 194)


def test_an_injection_after_the_measurement_gives_the_same_voltages():
    def voltages(measure):
        with Simulation(detailed(duration_s=0.2, run={"record_voltages": [8]}), in_process=True) as simulation:
            while not simulation.done:
                if measure:
                    simulation.measured_hz()
                simulation.step({8: -1000 * simulation.t_s})
            return simulation.close().trace()

    assert_frame_equal(voltages(True), voltages(False), check_exact=True)


def test_bad_setpoints_and_buses_are_refused_and_the_run_goes_on():
    with pytest.raises(InputError, match="no inverter at bus 4; choose from 30"):
        Simulation(scenario(buses=[30]), in_process=True, controlled=[4])
    with pytest.raises(InputError, match="a deploy event would take bus 33"):
        Simulation(busy(), in_process=True, controlled=[33])
    with pytest.raises(InputError, match=r"a list of buses, such as \[30\]"):
        Simulation(scenario(), in_process=True, controlled=30)
    with Simulation(scenario(), in_process=True, controlled=[30]) as simulation:
        with pytest.raises(InputError, match=r"controlled=\[31\]"):
            simulation.step(setpoint_mw={30: 1.0, 31: 1.0})
        with pytest.raises(InputError, match="setpoint at bus 30 must be within"):
            simulation.step(setpoint_mw={30: float("nan")})
        with pytest.raises(InputError, match="one number of MW"):
            simulation.step(setpoint_mw={30: None})
        simulation.step()
        assert simulation.p_mw[30] == 0.0


def test_without_recording_there_is_no_folder_and_no_check_passes_unseen(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    data = scenario(check=[{"metric": "nadir_hz", "min": 50.0}])
    with Simulation(data, in_process=True, record=False) as simulation:
        steps(simulation, 199)
        last_hz = simulation.f_hz()[30]
        simulation.step()
        result = simulation.close()
    assert not list(tmp_path.iterdir())
    assert last_hz == idroop_rt.run(data, in_process=True).trace()["f_hz_30"].iloc[-1]
    assert (result.status, result.ok, result.summary["steps"]) == ("completed", False, 200)
    assert "not recorded" in repr(result) and "record=False" in result._repr_html_()
    for read in (result.trace, result.events, result.plot, lambda: result.to_csv("a.csv"), lambda: result.path):
        with pytest.raises(InputError, match="record=False"):
            read()
    with pytest.raises(InputError, match="takes no `out`"):
        Simulation(data, record=False, out="out")


def test_a_dropped_simulation_closes_itself():
    before = set(threading.enumerate())
    for number in range(3):
        Simulation(scenario(), in_process=True, out=f"out{number}").step()
    gc.collect()
    assert set(threading.enumerate()) <= before
    assert open_run("out2").summary["finished"] and open_run("out2").summary["steps"] == 1


@pytest.mark.parametrize("model", ["ac", "numba"])
def test_the_machines_frequencies_are_those_of_the_trace(model):
    with Simulation(busy(model), in_process=True) as simulation:
        rows = []
        while not simulation.done:
            rows.append(simulation.machine_hz())
            simulation.step()
        trace = simulation.close().trace()
    assert [row[38] for row in rows] == trace["f_hz_38"].tolist()
    assert 37 in rows[99] and 37 not in rows[100]
