"""The search for the smallest step that a machine holds."""

import json

import pytest

from idroop_rt.studies.doctor import find_smallest_step, measure_transports, plain_fleet
from support import cli, scenario, write_files, write_scenario

SLOW = """
import time
from idroop_rt import Controller

class Slow(Controller):
    def update(self, t_s, f_hz):
        time.sleep(0.03)
        return 0.0
"""


@pytest.mark.parametrize(("holds_from_s", "tried"), [(0.005, [0.001, 0.002, 0.005]), (9.0, None)])
def test_doctor_stops_at_the_first_step_that_holds(holds_from_s, tried):
    def machine(case):
        steps = round(case.run.duration_s / case.run.step_s)
        missed = 0 if case.run.step_s >= holds_from_s else steps / 100
        timing = {"tick_lateness_p99_ms": 0.1, "round_trip_p99_ms": 0.5}
        return {"steps": steps, "loop_wall_s": steps / 1500, "missed_steps": missed, "agents": [{}] * 4, **timing}

    found = find_smallest_step(plain_fleet(4), 2.0, print, machine)
    assert found["smallest_step_s"] == (tried and tried[-1])
    assert tried is None or [trial["step_s"] for trial in found["trials"]] == tried


def test_doctor_measures_real_processes():
    found = json.loads(cli("doctor", "--agents", 2, "--trial-s", 0.1, "--json").stdout)
    assert found["agents"] == 2
    assert found["trials"][-1]["step_s"] == found["smallest_step_s"]
    assert found["trials"][-1]["round_trip_p99_ms"] > 0
    assert set(found["transports"]) == {"zeromq", "shared_memory"}
    assert found["transports"]["shared_memory"]["trials"][-1]["round_trip_p99_ms"] > 0


def test_doctor_recommends_the_transport_that_holds_the_shorter_step_and_leaves_a_margin():
    def machine(case):
        steps = round(case.run.duration_s / case.run.step_s)
        holds = case.run.step_s >= {"zeromq": 0.005, "shared_memory": 0.0005}[case.agents.transport]
        timing = {"tick_lateness_p99_ms": 0.1, "round_trip_p99_ms": 0.5}
        return {
            "steps": steps,
            "loop_wall_s": steps / 9000,
            "missed_steps": steps * (not holds),
            "agents": [],
            **timing,
        }

    found = measure_transports(plain_fleet(4), 2.0, print, machine)
    assert found["smallest_step_s"] == 0.005
    assert found["recommended"] == {"agents.transport": "shared_memory", "run.step_s": 0.001}


def test_a_run_that_misses_many_steps_says_what_to_try():
    write_files({"slow.py": SLOW})
    case = scenario("slow.py:Slow", [30], run={"duration_s": 0.3, "clock": "realtime"})
    printed = cli("run", write_scenario(case), "--no-figure").stdout
    assert 'agents.transport = "shared_memory"' in printed.partition("Advice")[2]
    case["event"] = [{"kind": "cut_link", "at_s": 0.0, "bus": 30, "duration_s": 0.3}]
    assert "Advice" not in cli("run", write_scenario(case), "--no-figure").stdout
