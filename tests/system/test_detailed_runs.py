"""Runs of the detailed model: agents, ``ctl``, watching, voltages, replay and reports."""

import json
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import msgpack
import numpy as np
import pandas
import pytest
import zmq

from idroop_rt import InputError, Simulation, open_run, run
from idroop_rt.figures.run import run_figure
from idroop_rt.replay.grid import Replay, first_difference
from idroop_rt.results.oscillation import find_oscillation
from idroop_rt.results.result import trace_of
from idroop_rt.runtime.server import observers
from idroop_rt.runtime.session import Options
from idroop_rt.studies.compare import compare
from support import cli, endpoint_of, require, scenario, write_scenario
from support.detailed_runs import detailed, with_own_governor
from support.live import Live

FAULT = {"kind": "bus_fault", "at_s": 0.3, "bus": 16, "duration_s": 0.05}
RESISTOR = {"kind": "impedance_step", "at_s": 0.5, "bus": 4, "p_mw": -80.0}


def replays_exactly(result):
    return first_difference(result, Replay(result, Options()).run()) is None


def test_agent_processes_give_the_same_trace_with_noise_a_pll_and_a_fault():
    case = detailed(
        link={"sensor": "pll", "delay_s": 0.02},
        noise={"power": 0.01, "frequency": 0.001},
        event=[FAULT, RESISTOR],
        run={"record_voltages": [16, 30]},
        check=[{"metric": "nadir_hz", "min": 59.0}],
    )
    apart = run(case, out="out")
    trace = apart.trace(all_columns=True)
    assert apart.ok and trace.equals(run(case, in_process=True).trace(all_columns=True))
    assert np.flatnonzero(trace["v_pu_16"] < 0.1).tolist() == list(range(30, 35))
    assert [panel.get_ylabel() for panel in run_figure(apart).axes][2:] == ["Voltage (per unit)"]

    printed = cli("replay", "out").stdout
    assert "bit for bit" in printed and "detailed, stepped by numpy" in printed
    assert printed.count("The voltage fell under") == 1
    cli("export", "out", "--csv", "trace.csv")
    exported = pandas.read_csv("trace.csv", float_precision="round_trip")
    assert list(exported)[-4:] == ["v_pu_16", "v_pu_30", "angle_rad_16", "angle_rad_30"]
    assert exported.equals(apart.trace())
    cli("report", "out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "does not cover the detailed model" in page and "Every inverter certified" not in page
    assert "bus_fault" in page and "detailed model on numpy" in page


def test_a_watched_run_with_ctl_events_and_injections_replays(spawn, monkeypatch):
    monkeypatch.setattr(observers, "WATCH_LEASE_S", 1e6)
    case = detailed([30], event=[], run={"duration_s": 10_000.0, "record_voltages": [16, 4]})
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket, Simulation(case, out="out") as simulation:
        live, socket.linger, seen = Live(simulation, spawn), 0, []
        socket.connect(endpoint_of("out"))
        request = {"type": "watch", "protocol": 1, "every_s": 0.05, "buses": [16, 4], "voltages": True, "angles": True}
        socket.send(msgpack.packb(request))
        live.until(lambda: socket.poll(0))
        live.ctl("deploy", "--bus", 4, "--controller", "droop")
        live.ctl("event", "bus_fault", "bus=16", "duration_s=0.05")
        events = [{"kind": "impedance_step", "bus": 8, "p_mw": -40.0}, {"kind": "generator_trip", "bus": 37, "unit": 1}]
        for event in events:
            assert live.ask({"command": "event", "event": event})[0]["type"] == "accepted"
        assert "unit" in live.ctl("event", "generator_trip", "bus=36", "unit=2", status=2)
        for _ in range(20):
            simulation.step({20: -30.0})
        v_pu = simulation.v_pu([16])
        simulation.step()
        result = simulation.close()
        while socket.poll(200):
            seen.append(msgpack.unpackb(socket.recv()))
    acted = [event["kind"] for event in result.events() if event.get("origin") == "ctl"]
    assert acted == ["deploy", "bus_fault", "impedance_step", "generator_trip"]
    trace, states = result.trace(), [message for message in seen if message["type"] == "state"]
    assert v_pu == {16: trace["v_pu_16"].iloc[-1]}
    assert seen[0]["voltages"] and min(state["v_pu"][0] for state in states) < 0.1
    for key in ("v_pu", "angle_rad"):
        recorded = trace.loc[[state["step"] for state in states], [f"{key}_16", f"{key}_4"]]
        np.testing.assert_allclose([state[key] for state in states], recorded, rtol=0, atol=1e-6)
    assert replays_exactly(result)


def test_the_simpler_models_have_no_voltages():
    with Simulation(scenario(), in_process=True) as simulation, pytest.raises(InputError, match="detailed"):
        simulation.v_pu()


def test_numba_is_ready_before_the_clock_and_a_replay_without_it_says_why_it_differs():
    require(find_spec("numba"), "the numba extra")
    from idroop_rt.grid.detailed import compiled

    trip = {"kind": "generator_trip", "at_s": 0.7, "bus": 37}
    case = detailed(grid={"backend": "numba"}, event=[FAULT, RESISTOR, trip], run={"clock": "realtime"})
    with Simulation(case, out="out") as simulation:
        assert len(compiled._advance.overloads) == 1
        while not simulation.done:
            simulation.step()
        result = simulation.close()
    assert len(compiled._advance.overloads) == 1
    assert (result.summary["backend"], result.summary["versions"]["numba"]) == ("numba", version("numba"))
    assert result.ok and replays_exactly(result)

    program = "import sys; sys.modules['numba'] = None; from idroop_rt.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", program, "replay", "out", "--out", "again"], capture_output=True)
    assert done.returncode == 1 and b"numba, which is not installed here" in done.stdout, done.stderr
    again = open_run("again")
    assert again.summary["backend"] == "numpy" and "not installed here" in again.summary["notes"][-1]
    np.testing.assert_allclose(again.trace(), result.trace(), rtol=0, atol=1e-6)


def test_a_replay_uses_the_recorded_backend_whatever_auto_means_here():
    run(detailed(), out="out", in_process=True)
    file = Path("out/scenario.toml")
    file.write_text(file.read_text().replace('backend = "numpy"', 'backend = "auto"'))
    assert Replay(open_run("out"), Options()).run().summary["backend"] == "numpy"


@pytest.mark.parametrize(
    ("event", "link", "oscillating"),
    [
        (FAULT | {"duration_s": 0.1}, {}, False),
        (RESISTOR, {}, False),
        (RESISTOR, {"delay_s": 0.4}, True),
    ],
)
def test_the_trace_alone_tells_a_growing_swing_from_a_disturbance(event, link, oscillating):
    case = detailed(
        [30, 32, 35],
        controller="droop",
        params={"r": 0.5 if oscillating else 15.0},
        link=link,
        event=[event],
        grid={"backend": "auto"},
        run={"duration_s": 12.0 if oscillating else 40.0},
    )
    result = run(case, in_process=True)
    assert result.summary["stable"] is not oscillating
    found = find_oscillation(trace_of(result), result.events(), result.scenario, result.summary | {"stable": None})
    assert found[0] is oscillating, found
    assert oscillating or 1 < result.summary["settling_s"] < 35


def test_a_folder_s_device_models_are_imported_only_with_permission():
    run(with_own_governor(), out="out", in_process=True)
    summary = json.loads(Path("out/summary.json").read_text())
    del summary["stable_reason"]  # so that a report and a comparison want to predict it
    Path("out/summary.json").write_text(json.dumps(summary))
    Path("imported").unlink()

    for words in ([], ["--bus", 30, "--controller", "idroop"]):
        refusal = cli("replay", "out", *words, status=2).stderr
        assert "own.py:MYGOV" in refusal and "--allow-code" in refusal
    cli("report", "out")
    assert "--allow-code" in Path("out/report.html").read_text(encoding="utf-8")
    assert "--allow-code" in compare(["out", "out"]).rows[0]["stable_reason"]
    assert not Path("imported").exists()

    assert "bit for bit" in cli("replay", "out", "--allow-code").stdout
    cli("report", "out", "--allow-code")
    assert "Stable as it runs" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_dashboard_shows_the_new_events(spawn, page):
    case = detailed(event=[], run={"clock": "realtime", "duration_s": 600.0})
    server = spawn("run", write_scenario(case), "--dashboard", "--no-figure", "--out", "out")
    page.goto(next(word for line in server.stderr for word in line.split() if word.startswith("http://")))
    page.locator("body[data-phase=live]").wait_for()
    for words, text in [
        ("bus_fault bus=16 duration_s=0.05", "bus fault at 16: 0.05 s"),
        ("impedance_step bus=4 p_mw=-80", "impedance step at 4: -80 MW"),
        ("generator_trip bus=37 unit=1", "generator trip at 37: unit 1"),
    ]:
        cli("ctl", "event", *words.split(), "--connect", "out")
        page.locator("#events").get_by_text(text).wait_for()
    assert page.errors == []
