"""The grid in real HELICS and mosaik federations, on loopback."""

import asyncio
import shlex
import subprocess
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from math import nan
from pathlib import Path

import numpy as np
import psutil
import pytest

import idroop_rt
from idroop_adapters.helics import _conclude, run_federate
from support import PAPER_STEP, require, scenario, write_scenario

EXAMPLES = Path(__file__).parents[1] / "examples"
SHORT = {"run": {"duration_s": 0.3}, "event": [PAPER_STEP | {"at_s": 0.02}]}
CASE = scenario("idroop", [31], **SHORT)

# A remote mosaik simulator that fails at its fifth step.
FAILING = """
import asyncio, os, sys, time
import mosaik_api_v3

class Failing(mosaik_api_v3.Simulator):
    def create(self, num, model):
        return [{"eid": "i", "type": model}]
    def step(self, tick, inputs, max_advance):
        if tick == 5:
            os._exit(1) if sys.argv[1] == "dies" else time.sleep(60)
        return tick + 1
    def get_data(self, outputs):
        return {"i": {"p_mw": 1.0}}

model = {"public": True, "params": [], "attrs": ["f_hz", "p_mw"]}
simulator = Failing({"type": "time-based", "models": {"Inverter": model}})
asyncio.run(mosaik_api_v3.run_as_client(simulator, "127.0.0.1", int(sys.argv[2].split(":")[1])))
"""


def example(framework, monkeypatch):
    require(find_spec(framework), f"the {framework} extra")
    monkeypatch.syspath_prepend(EXAMPLES)
    return import_module(f"{framework}_droop")


@pytest.fixture
def helics_droop(monkeypatch):
    return example("helics", monkeypatch)


@pytest.fixture
def mosaik_droop(monkeypatch):
    return example("mosaik", monkeypatch)


def injected_mw(result):
    return result.trace()["input_mw_30"].tolist()


def assert_same_as_our_droop(result, lag_steps):
    droop = {"buses": [30], "controller": "droop", "delay_s": 0.01 * lag_steps}
    ours = idroop_rt.run(CASE | {"inverter": [*CASE["inverter"], droop]}, in_process=True).trace()
    assert result.ok, result.summary["reason"]
    assert not result.summary["degraded"]
    theirs = result.trace().rename(columns={"input_mw_30": "p_mw_30"})
    assert ours["p_mw_30"].max() > 0.5
    np.testing.assert_allclose(theirs[ours.columns], ours, rtol=0, atol=1e-9)


def federation(helics_droop, peer, **options):
    broker, port = helics_droop.start_broker()
    thread = threading.Thread(target=peer, args=(port,), daemon=True)
    thread.start()
    try:
        return run_federate(CASE, broker=f"127.0.0.1:{port}", in_process=True, **{"buses": [30]} | options)
    finally:
        thread.join(30)
        broker.disconnect()


@pytest.mark.parametrize("framework", ["helics", "mosaik"])
def test_the_example_matches_our_droop_with_no_lag(framework):
    require(find_spec(framework), f"the {framework} extra")
    command = [sys.executable, EXAMPLES / f"{framework}_droop.py", write_scenario(CASE), "out"]
    subprocess.run(command, check=True, timeout=100)
    assert_same_as_our_droop(idroop_rt.open_run("out"), 0)


def test_a_federate_at_the_grids_own_times_lags_one_step(helics_droop):
    assert_same_as_our_droop(federation(helics_droop, lambda port: helics_droop.droop(port, 0)), 1)


def test_helics_converts_units_and_zeroes_bad_or_stale_power(helics_droop, caplog, capsys):
    seen = {}

    def peer(port):
        federate, frequency, power = helics_droop.join(port, units="kW")
        for step, p_kw in enumerate([2000.0, nan, 3000.0, 1e30, 4000.0]):
            federate.request_time((step + 0.5) * 0.01)
            helics_droop.helics.helicsPublicationPublishDouble(power, p_kw)
        seen["units"] = helics_droop.helics.helicsInputGetInjectionUnits(frequency)
        seen["hosts"] = {link.laddr.ip for link in psutil.Process().net_connections() if link.status == "LISTEN"}
        federate.disconnect()

    result = federation(helics_droop, peer, hold_s=0.02)
    assert injected_mw(result) == pytest.approx([2, 0, 3, 0, 4, 4, 4] + [0] * 23)
    assert seen == {"units": "Hz", "hosts": {"127.0.0.1"}}
    assert "bus 30 sent nan" in caplog.text
    assert "t = 0.07 s: the peer at bus 30 has sent nothing" in caplog.text
    assert _conclude(idroop_rt.open_run(result.path)) == 1
    printed = capsys.readouterr()
    assert "completed, DEGRADED" in printed.out
    assert printed.err.count("degraded: injection zeroed at bus 30") == 2


def test_a_peer_that_never_publishes_degrades_the_run_but_a_watched_bus_does_not(helics_droop):
    result = federation(helics_droop, lambda port: helics_droop.join(port)[0].disconnect(), buses=[30, 32], hold_s=0.02)
    (fault,) = result.summary["degraded"]
    assert "bus 30, first at t = 0.03 s" in fault


def test_two_publications_to_one_bus_fail_the_run(helics_droop, monkeypatch):
    helics, add_target = helics_droop.helics, helics_droop.helics.helicsPublicationAddTarget
    register = helics.helicsFederateRegisterTypePublication

    def register_two(federate, name, *rest):
        add_target(register(federate, "second", *rest), "grid/p_mw_30")
        return register(federate, name, *rest)

    monkeypatch.setattr(helics, "helicsFederateRegisterTypePublication", register_two)
    result = federation(helics_droop, lambda port: helics_droop.join(port)[0].disconnect())
    assert result.status == "failed"
    assert "2 publications target grid/p_mw_30" in result.summary["reason"]


def test_a_killed_federate_ends_the_run_and_its_results_are_kept(helics_droop, spawn):
    def peer(port):
        code = f"import os, helics_droop as h; peer = h.join({port}); peer[0].request_time(0.055); os._exit(1)"
        spawn("-c", code, program=[sys.executable], cwd=EXAMPLES)

    result = federation(helics_droop, peer, timeout_s=1.5)
    assert result.status == "failed"
    assert "waiting for the other federates" in result.summary["reason"]
    assert len(result.trace()) == result.summary["steps"] > 0


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"core": "udp"}, "'udp' is not offered"),
        ({"broker": "127.0.0.1"}, "HOST:PORT"),
        ({"buses": [99]}, "99"),
        ({"timeout_s": nan}, "timeout_s"),
    ],
)
def test_bad_settings_leave_no_folder(wrong, message):
    with pytest.raises(idroop_rt.InputError, match=message):
        run_federate(CASE, out="out", **{"broker": "127.0.0.1:23404", "buses": [30]} | wrong)
    assert not Path("out").exists()


def test_a_further_shift_in_mosaik_lags_one_step(mosaik_droop):
    mosaik_droop.simulate(
        {"python": "mosaik_droop:Droop"}, shift_frequency=True, scenario=CASE, out="out", in_process=True
    )
    assert_same_as_our_droop(idroop_rt.open_run("out"), 1)


def test_mosaik_zeroes_bad_power(mosaik_droop, monkeypatch, caplog):
    values = iter([2, nan, "5", None, 10**400, [1], True] + [3.0] * 24)
    monkeypatch.setattr(mosaik_droop.Droop, "get_data", lambda *_: {"inverter": {"p_mw": next(values)}})
    mosaik_droop.simulate({"python": "mosaik_droop:Droop"}, scenario=CASE, out="out", in_process=True)
    assert injected_mw(idroop_rt.open_run("out")) == [2] + [0] * 6 + [3] * 23
    assert caplog.text.count("the peer at bus 30 sent") == 1
    (fault,) = idroop_rt.open_run("out").summary["degraded"]
    assert "bus 30, first at t = 0.01 s: the peer sent nan" in fault


@pytest.mark.parametrize("fault", ["dies", "hangs"])
def test_a_failed_simulator_ends_the_world_and_the_results_are_kept(mosaik_droop, fault):
    Path("failing.py").write_text(FAILING)
    peer = {"cmd": f"{shlex.quote(sys.executable)} failing.py {fault} %(addr)s", "posix": True}
    closed = mosaik_droop.mosaik.exceptions.ConnectionClosedError
    with pytest.raises((asyncio.CancelledError, closed)):
        mosaik_droop.simulate(peer, scenario=CASE, out="out", in_process=True, timeout_s=1.5)
    result = idroop_rt.open_run("out")
    assert result.summary["finished"]
    assert not result.ok
    assert injected_mw(result) == [1.0] * 5
    assert fault == "dies" or "waiting for the other simulators at t = 0.05 s" in result.summary["reason"]
