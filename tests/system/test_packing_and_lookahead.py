"""Packing and lookahead may not change a result; their speed is the benchmarks' business."""

import sys
from itertools import count
from math import tau
from pathlib import Path

import msgpack
import pytest

import idroop_rt
from idroop_controllers.droop import Droop
from idroop_rt.agent.agent import Agent
from idroop_rt.controller import Site
from idroop_rt.plugins.host import ControllerHost
from idroop_rt.protocol.agent import ControllerSpec
from idroop_rt.protocol.messages import welcome
from support import PAPER_STEP, ROOT, endpoint_of, scenario, write_scenario
from support.transports import both_transports

NOISE = {"power": 0.05, "frequency": 0.5}
PLAIN_AGENT = ROOT / "examples" / "plain_agent.py"


def same_trace(one, other):
    return one.trace(all_columns=True).equals(other.trace(all_columns=True))


@pytest.mark.parametrize("link", [{}, {"delay_s": 0.05}, {"delay_s": 0.02, "jitter_s": 0.03, "loss": 0.1}])
@both_transports
def test_packed_agents_give_the_same_bits(link):
    case = scenario(buses="all", params={"nu": 0.05}, link=link, noise=NOISE, agents={"per_process": 20})
    packed = idroop_rt.run(case)
    assert packed.ok
    assert len({agent["pid"] for agent in packed.summary["agents"]}) == 2
    assert same_trace(packed, idroop_rt.run(case, in_process=True))


@both_transports
def test_a_fault_event_strikes_one_bus_of_a_packed_fleet():
    kill = {"kind": "kill_agent", "at_s": 1.2, "bus": 31}
    case = scenario(buses=[30, 31, 32], event=[PAPER_STEP, kill], agents={"per_process": 3, "on_failure": "restart"})
    packed = idroop_rt.run(case)
    assert [agent["failures"] for agent in packed.summary["agents"]] == [0, 1, 0]
    assert same_trace(packed, idroop_rt.run(case, in_process=True))


@both_transports
def test_a_controller_that_raises_takes_no_neighbour_with_it():
    Path("frail.py").write_text(
        "from idroop_rt import Controller\n"
        "class Frail(Controller):\n"
        "    def update(self, t_s, f_hz):\n"
        "        return 1 / 0 if t_s >= 1 and self.site.bus == 31 else 1.0\n"
    )
    case = scenario("frail.py:Frail", [30, 31, 32], agents={"per_process": 3, "on_failure": "continue"})
    assert [agent["missed"] for agent in idroop_rt.run(case).summary["agents"]] == [0, 100, 0]


@both_transports
def test_lookahead_works_with_a_plain_agent_beside_one_that_takes_batches(spawn):
    case = scenario("droop", [30, 31], link={"delay_s": 0.2}, noise=NOISE)
    expected = idroop_rt.run(case, in_process=True)
    case["inverter"].append({"buses": [31], "external": True, "delay_s": 0.2})
    server = spawn("run", write_scenario(case), "--out", "out", "--no-figure")
    spawn(endpoint_of("out"), 31, program=[sys.executable, PLAIN_AGENT])
    assert server.wait(120) == 0
    assert same_trace(idroop_rt.open_run("out"), expected)


def test_a_slow_controller_sends_part_of_a_long_batch(monkeypatch):
    """So the server's time-out is for one answer, as it is with no delay. The clock here is the test's own."""
    clock, frames = count(0.0, 0.06), []
    monkeypatch.setattr("idroop_rt.agent.agent.monotonic", lambda: next(clock))
    agent = Agent(lambda frame: frames.append(msgpack.unpackb(frame)))
    agent.hello(ControllerSpec(30, "droop"), ControllerHost.of(Droop(r=15.0)))
    agent.receive(msgpack.packb(welcome(Site(bus=30, sample_s=0.01, f_nominal_hz=60.0, base_mva=100.0), ["batch"])))
    steps = list(range(50))
    f_hz = [60 - step / 1000 for step in steps]
    agent.receive(
        msgpack.packb({"type": "measurements", "bus": [30] * 50, "step": steps, "t_s": [0.0] * 50, "f_hz": f_hz})
    )
    replies = [frame for frame in frames if frame["type"] == "setpoints"]
    assert len(replies) > 2
    assert [step for reply in replies for step in reply["step"]] == steps
    assert [p_mw for reply in replies for p_mw in reply["p_mw"]] == pytest.approx([tau * step / 150 for step in steps])
