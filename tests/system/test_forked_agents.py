"""A forked agent behaves as a new process would."""

import json
import os
from pathlib import Path

import psutil
import pytest

from idroop_rt import Simulation, run
from idroop_rt.runtime.agents import launcher
from support import is_alive, logged, scenario, wait_until
from support.transports import agent_processes, bits, both_transports, linux_only

pytestmark = linux_only

DICE = """
import atexit, json, pathlib, random
import numpy
from idroop_rt import Controller

class Dice(Controller):
    def start(self):
        self.draws = [random.random(), numpy.random.random()]
        atexit.register(pathlib.Path(f"exited{self.site.bus}").touch)

    def update(self, t_s, f_hz):
        return 0.0

    def stop(self):
        pathlib.Path(f"draws{self.site.bus}").write_text(json.dumps(self.draws))
"""
KILL = {"kind": "kill_agent", "at_s": 1.2, "bus": 30}


@pytest.fixture
def statuses(monkeypatch):
    """Of the agents that have ended. The grace time is endless, so none is told twice."""
    seen, describe = [], launcher.describe_exit
    monkeypatch.setattr(launcher, "describe_exit", lambda status: seen.append(status) or describe(status))
    for module in ("launcher", "remote"):
        monkeypatch.setattr(f"idroop_rt.runtime.agents.{module}.GRACE_S", 30.0)
    return seen


@both_transports
def test_forks_share_no_random_state_and_end_as_programs_do(statuses):
    Path("dice.py").write_text(DICE)
    assert run(scenario("dice.py:Dice", [30, 31])).ok
    assert len({draw for bus in (30, 31) for draw in json.loads(Path(f"draws{bus}").read_text())}) == 4
    assert Path("exited30").exists() and Path("exited31").exists()
    assert statuses == [0, 0]


@both_transports
def test_agents_that_are_told_goodbye_exit_by_themselves(statuses):
    events = [{"kind": "withdraw", "at_s": 0.5, "bus": bus} for bus in (30, 32)]
    data = scenario(buses=[30, 31, 32], link={"delay_s": 0.1}, event=events, agents={"per_process": 2})
    with Simulation(data) as simulation:
        while simulation.t_s < 1:
            simulation.step()
        assert wait_until(lambda: statuses) == [0]  # bus 30 leaves a neighbour in its process
    assert statuses == [0, 0]


@both_transports
def test_agents_outlive_their_forker_and_a_restart_starts_another():
    data = scenario(buses=[30, 31], event=[KILL], noise={"frequency": 0.5}, agents={"on_failure": "restart"})
    with Simulation(data, out="out") as simulation:
        agents = agent_processes(2)
        forker = agents[0].parent()
        assert forker.ppid() == os.getpid()
        forker.kill()
        wait_until(lambda: not forker.is_running())
        while not simulation.done:
            simulation.step()
        result = simulation.close()
    assert [agent["restarts"] for agent in result.summary["agents"]] == [1, 0]
    assert bits(result) == bits(run(data, in_process=True))
    wait_until(lambda: not any(is_alive(event["pid"]) for event in logged("out", "agent_started")))


def test_without_forking_each_agent_is_a_new_process(monkeypatch, statuses):
    """As on macOS and Windows."""
    monkeypatch.setattr(launcher, "CAN_FORK", False)
    data = scenario(buses=[30, 31], event=[KILL], noise={"frequency": 0.5}, agents={"on_failure": "restart"})
    with Simulation(data, out="out") as simulation:
        for agent in agent_processes(2):
            assert (agent.parent(), agent.cmdline()[-2]) == (psutil.Process(), "idroop_rt.agent")
        while not simulation.done:
            simulation.step()
        result = simulation.close()
    assert bits(result) == bits(run(data, in_process=True))
    assert statuses == [-9, 0, 0]
