"""The grid in real HELICS and mosaik federations, on loopback."""

import asyncio
import shlex
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from math import nan, tau
from pathlib import Path

import numpy as np
import psutil
import pytest

import idroop_rt
from idroop_adapters.helics import _report_result, run_federate
from support import PAPER_STEP, ROOT, require, scenario, write_scenario
from support.detailed_runs import DETAILED

EXAMPLES = ROOT / "examples"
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


def assert_same_as_our_droop(result, lag_steps, case=CASE):
    droop = {"buses": [30], "controller": "droop", "delay_s": 0.01 * lag_steps}
    ours = idroop_rt.run(case | {"inverter": [*case["inverter"], droop]}, in_process=True).trace()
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


@pytest.mark.process
@pytest.mark.parametrize("framework", ["helics", "mosaik"])
def test_the_example_matches_our_droop_with_no_lag(framework):
    require(find_spec(framework), f"the {framework} extra")
    command = [sys.executable, EXAMPLES / f"{framework}_droop.py", write_scenario(CASE), "out"]
    subprocess.run(command, check=True, timeout=100)
    assert_same_as_our_droop(idroop_rt.open_run("out"), 0)


@pytest.mark.slow
@pytest.mark.process
@pytest.mark.parametrize("framework", ["helics", "mosaik"])
def test_the_example_runs_on_the_detailed_model(framework):
    require(find_spec(framework), f"the {framework} extra")
    case = CASE | {"grid": DETAILED, "event": [PAPER_STEP | {"at_s": 0.02, "p_mw": -200.0}]}
    command = [sys.executable, EXAMPLES / f"{framework}_droop.py", write_scenario(case), "out"]
    subprocess.run(command, check=True, timeout=100)
    assert_same_as_our_droop(idroop_rt.open_run("out"), 0, case)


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
    assert _report_result(idroop_rt.open_run(result.path)) == 1
    printed = capsys.readouterr()
    assert "completed, DEGRADED" in printed.out
    assert printed.err.count("degraded: injection zeroed at bus 30") == 2


def publishing(helics_droop, publications):
    """Run with a peer that sends one (type, unit, call, *values) to each of the buses from 1, before time 0."""
    helics, buses = helics_droop.helics, range(1, len(publications) + 1)

    def peer(port):
        info = helics.helicsCreateFederateInfo()
        info.core_type, info.core_name = "zmq", f"peer{port}"
        info.core_init = f"--broker_address=127.0.0.1 --brokerport={port} --local_interface=127.0.0.1"
        federate = helics.helicsCreateValueFederate("peer", info)
        ports = []
        for bus, (kind, unit, *_) in zip(buses, publications, strict=True):
            ports.append(helics.helicsFederateRegisterTypePublication(federate, f"p{bus}", kind, unit))
            helics.helicsPublicationAddTarget(ports[-1], f"grid/p_mw_{bus}")
        with suppress(helics.HelicsException):  # the grid refused
            federate.enter_initializing_mode()
            for port, (_, _, call, *values) in zip(ports, publications, strict=True):
                getattr(helics, f"helicsPublicationPublish{call}")(port, *values)
            federate.enter_executing_mode()
        federate.disconnect()

    return federation(helics_droop, peer, buses=buses)


MINUS_5_MW = [
    ("double", "kW", "Double", -5000.0),
    ("double", "", "Double", -5.0),
    ("double", "hp", "Double", -5e6 / 745.69987158227),
    ("int64", "W", "Integer", -5_000_000),
    ("int64", "kilowatt", "Integer", -5000),
    ("complex", "MW", "Complex", -5 + 1j),
    ("complex", "kW", "Complex", -5000 + 0j),
    ("complex", "kVA", "Complex", -5000 - 1000j),
    ("complex", "VA", "Complex", -5e6 - 1e6j),
    ("vector", "kW", "Vector", [-5000.0]),
    ("complex_vector", "VA", "Complex", -5e6 + 1e6j),
    ("named_point", "GW", "NamedPoint", "p", -0.005),
    ("named_point", "kW", "String", "-5000"),
    ("string", "kW", "String", "-5000"),
    ("string", "kW", "Complex", -5000 + 1000j),
    ("string", "kW", "NamedPoint", "p", -5000.0),
    ("string", "kVA", "String", "-5000+1000j"),
    ("string", "", "String", "-5e+06-1e+06j VA"),
    ("string", "MW", "String", "-5000 kW"),
    ("string", "", "String", "+10000+120d kVA"),
    ("any", "kW", "Double", -5000.0),
    ("any", "kVA", "Complex", -5000 + 1000j),
    ("json", "kW", "Double", -5000.0),
    ("json", "kVA", "Complex", -5000 + 1000j),
]
NOT_ONE_POWER = [
    ("vector", "MW", "Vector", [-3.0, -4.0]),
    ("vector", "MW", "Vector", []),
    ("complex_vector", "MW", "Vector", [-3.0, 1.0, -4.0, 1.0]),
    ("string", "MW", "String", "off"),
    ("string", "MW", "String", "-5 MVAr"),
    ("string", "MW", "String", "-5 mw"),
    ("string", "MW", "String", "-5,5"),
    ("string", "MW", "String", "[1,2,3]"),
    ("named_point", "MW", "NamedPoint", "p", nan),
]


def test_every_helics_type_gives_its_real_power_or_degrades_the_run(helics_droop, caplog):
    result = publishing(helics_droop, MINUS_5_MW + NOT_ONE_POWER)
    assert result.ok, result.summary["reason"]
    trace = result.trace()
    for bus, publication in enumerate(MINUS_5_MW + NOT_ONE_POWER, 1):
        expected_mw = -5 if bus <= len(MINUS_5_MW) else 0
        assert trace[f"input_mw_{bus}"].tolist() == pytest.approx([expected_mw] * 30, rel=1e-12), publication
    assert len(result.summary["degraded"]) == len(NOT_ONE_POWER)
    assert "the peer sent [-3.0, -4.0]" in result.summary["degraded"][0]
    assert "grid/p_mw_2 declares no unit" in caplog.text


@pytest.mark.parametrize(
    ("kind", "unit", "words"),
    [
        ("bool", "MW", "of type bool"),
        ("double", "kVAR", "reactive power"),
        ("double", "puMW", "no base"),
        ("double", "mw", "MW or mW"),
        ("complex", "hp", "cannot be converted for the type complex"),
        ("complex", "MWh", "MWh is not convertible"),
    ],
)
def test_a_publication_that_is_no_real_power_fails_the_run_at_the_start(helics_droop, kind, unit, words):
    result = publishing(helics_droop, [(kind, unit, "Double", 1.0)])
    assert (result.status, result.summary["steps"]) == ("failed", 0)
    assert words in result.summary["reason"]


def test_a_peer_gets_the_frequency_in_its_own_unit(helics_droop, monkeypatch):
    helics, seen = helics_droop.helics, []
    subscribe = helics.helicsFederateRegisterSubscription
    monkeypatch.setattr(helics, "helicsFederateRegisterSubscription", lambda *given: subscribe(*given[:2], "rad/s"))

    def peer(port):
        federate, frequency, _ = helics_droop.join(port)
        seen.append(helics.helicsInputGetDouble(frequency))
        federate.disconnect()

    federation(helics_droop, peer)
    assert seen == [pytest.approx(60 * tau)]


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


@pytest.mark.slow
@pytest.mark.process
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


def test_a_missing_value_names_mosaiks_cache(mosaik_droop, monkeypatch):
    monkeypatch.setattr(mosaik_droop.Droop, "get_data", lambda *_: {"inverter": {"p_mw": None}})
    mosaik_droop.simulate({"python": "mosaik_droop:Droop"}, scenario=CASE, out="out", in_process=True)
    (fault,) = idroop_rt.open_run("out").summary["degraded"]
    assert "World(cache=False)" in fault


@pytest.mark.filterwarnings("ignore:A connection between the non-persistent")
@pytest.mark.parametrize("kind", ["time-based", "event-based", "hybrid"])
@pytest.mark.parametrize("shifted", [True, False])
def test_each_mosaik_peers_power_holds_until_it_changes(mosaik_droop, monkeypatch, kind, shifted):
    class Peer(mosaik_droop.Droop):
        def init(self, sid, time_resolution, p_mw):
            self.p_mw = p_mw
            self.meta["type"] = kind
            if kind == "hybrid":
                self.meta["models"]["Inverter"]["non-persistent"] = ["p_mw"]
            return self.meta

        def step(self, time, inputs, max_advance):
            self.now = time
            return next((tick for tick in self.p_mw if tick > time), 1000)

        def get_data(self, outputs):
            return {"inverter": {"p_mw": self.p_mw[self.now]}}

    monkeypatch.setattr(mosaik_droop, "Peer", Peer, raising=False)
    simulators = {"Grid": {"python": "idroop_adapters.mosaik:Grid"}, "Peer": {"python": "mosaik_droop:Peer"}}
    shift = {"time_shifted": True, "initial_data": {"p_mw": 0.0}} if shifted else {}
    options = {"time_resolution": 0.01, "skip_greetings": True, "cache": kind != "time-based"}
    with mosaik_droop.mosaik.World(simulators, {"addr": ("127.0.0.1", 0)}, **options) as world:
        grid = world.start("Grid", scenario=CASE, out="out", in_process=True)
        bus = grid.Bus(bus=30)
        for name, p_mw in [("first", {0: 5.0, 20: 0.0}), ("second", {0: 1.0, 10: -2.0})]:
            world.connect(world.start("Peer", sim_id=name, p_mw=p_mw).Inverter(), bus, "p_mw", **shift)
            if kind == "event-based":
                world.set_initial_event(name)
        world.run(until=grid.until(), print_progress=False)
    result = idroop_rt.open_run("out")
    # Without the shift, a power is applied over the step that ends at its time.
    assert injected_mw(result) == [6] * (9 + shifted) + [3] * 10 + [-2] * (11 - shifted)
    assert not result.summary["degraded"]


@pytest.mark.slow
@pytest.mark.process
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
