"""A user's linear form is tested against its update() before anything is predicted from it."""

import math
import os
import socket
from pathlib import Path

import pytest

import idroop_rt
from idroop_rt import Controller, TransferFunction, analyze
from idroop_rt.analysis.forms import LinearForms
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.plan.build import make_plan
from support import cli, scenario, write_scenario

LAWS = """
import socket, threading
from math import exp, tau
from idroop_rt import Controller, TransferFunction
from idroop_controllers.droop import Droop as _Droop
from idroop_controllers.idroop import IDroop as _IDroop
from idroop_controllers.ieee1547 import Ieee1547 as _Ieee1547
from idroop_controllers.virtual_inertia import VirtualInertia as _VirtualInertia

class Droop(_Droop): pass
class IDroop(_IDroop): pass
class Ieee1547(_Ieee1547): pass
class VirtualInertia(_VirtualInertia): pass

class Gain(Controller):
    def __init__(self, real=100.0, declared=100.0, beyond=1.0, most_mw=1e9, late=False, at_bus=None):
        self.real, self.declared, self.beyond, self.most_mw = real, declared, beyond, most_mw
        self.late, self.at_bus, self.last = late, at_bus, 0.0
    def update(self, t_s, f_hz):
        gain = self.real if self.at_bus in (None, self.site.bus) else self.declared
        p_mw = min(gain * (60 - f_hz) * (self.beyond if abs(60 - f_hz) > 0.2 else 1), self.most_mw)
        self.last, last = p_mw, self.last
        return last if self.late else p_mw
    def linear_form(self):
        return TransferFunction([-self.declared / tau / 100])

class Euler(_IDroop):
    def update(self, t_s, f_hz):
        omega = self.site.omega(f_hz)
        self._z += self.site.sample_s * self.delta * ((self.nu - 1 / self.r) * omega - self._z)
        return 100 * (self._z - self.nu * omega)

class WrongDroop(_VirtualInertia):
    def linear_form(self):
        return _VirtualInertia(r=self.r * 2).linear_form()

class Logging(Gain):
    def start(self):
        self.log = open("log.csv", "w")
    def update(self, t_s, f_hz):
        print(f_hz, file=self.log, flush=True)
        return super().update(t_s, f_hz)

class Wired(Gain):
    def __init__(self, port):
        super().__init__()
        self.port = port
    def start(self):
        socket.create_connection(("127.0.0.1", self.port))

class StuckForm(Gain):
    def linear_form(self):
        threading.Event().wait()

class StuckUpdate(Gain):
    def update(self, t_s, f_hz):
        while True: pass
"""


@pytest.fixture(autouse=True)
def _laws(_work_in_a_scratch_folder):
    Path("laws.py").write_text(LAWS)


def analysis(name, link=None, **params):
    return analyze(scenario(f"laws.py:{name}", [30, 34], params=params, link=link))


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("Gain", {}),
        ("Droop", {"droop_percent": 5.0, "deadband_hz": 0.036}),
        ("IDroop", {}),
        ("Ieee1547", {}),
        ("VirtualInertia", {}),
        ("VirtualInertia", {"filter_s": 0.0, "mv": 0.01}),
    ],
)
@pytest.mark.parametrize("sample_s", [0.01, 0.05])
def test_the_built_in_laws_pass_the_test_of_a_users_law(name, params, sample_s):
    found = analysis(name, {"sample_s": sample_s}, **params)
    assert found["notes"] == [] and found["throughout"]["stable"] == found["sampled"]["stable"]


@pytest.mark.parametrize(
    ("name", "params", "words"),
    [
        ("Gain", {"real": 628.0}, "update() gives 628 MW/Hz and linear_form() gives 100"),
        ("Gain", {"real": -100.0}, "update() gives -100 MW/Hz"),
        ("Gain", {"real": 90.0}, "update() gives 90 MW/Hz"),
        ("Gain", {"declared": 0.0}, "linear_form() gives 0"),
        ("Gain", {"beyond": 3.0}, "59.45 Hz, update() gives 300 MW/Hz"),
        ("Gain", {"real": 300.0, "at_bus": 34}, "at bus 34"),
        ("WrongDroop", {}, "does not match"),
    ],
)
def test_a_form_that_does_not_match_gives_no_verdict(name, params, words):
    found = analysis(name, **params)
    assert words in found["notes"][0] and found["throughout"]["reason"] == found["notes"][0]
    assert (found["throughout"]["stable"], found["certified"]) == (None, False)
    assert all("does not match" in found["caveats"][group][0] for group in ("response", "steady_state"))


def test_every_command_says_so():
    fleet = [{"buses": [30], "controller": "laws.py:Gain", "params": {"real": 628.0}}]
    file = write_scenario(scenario(inverter=[*fleet, {"buses": [34], "controller": "idroop"}]))
    assert "does not match" in cli("analyze", file).stdout.splitlines()[1]
    assert "does not match" in cli("tune", file, "--for", "nadir", status=2).stderr
    assert "does not match" in cli("rollout", file, "--screen", status=2).stderr
    assert "does not match" in cli("run", file, "--in-process", "--no-figure").stderr


def test_another_way_of_sampling_gets_a_note_and_needs_a_sample_of_margin():
    found = analysis("Euler")
    assert found["throughout"]["stable"] is True and "define sampled_form()" in found["notes"][0]
    margin_s = analysis("Gain", real=600.0, declared=600.0)["sampled"]["delay_margin_s"]
    late = analysis("Gain", {"delay_s": margin_s}, real=600.0, declared=600.0, late=True)
    assert (late["sampled"]["stable"], late["throughout"]["stable"]) == (True, None)


def test_a_limit_inside_the_controller_matters_only_if_the_response_reaches_it():
    assert analysis("Gain", most_mw=30.0)["caveats"]["response"] == []
    assert "not known to be linear beyond 0.01 Hz" in analysis("Gain", most_mw=2.0)["caveats"]["response"][0]


def test_the_test_does_not_touch_the_controllers_log():
    Path("log.csv").write_text("from the last run")
    found = analysis("Logging", real=200.0)
    assert Path("log.csv").read_text() == "from the last run"
    assert ("does not match" if hasattr(os, "fork") else "could not be tested") in found["notes"][0]


@pytest.mark.parametrize("has_fork", [True, False])
def test_the_test_signals_reach_no_equipment(has_fork, monkeypatch):
    if not has_fork:
        monkeypatch.delattr(os, "fork", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as rig:
        found = analysis("Wired", port=rig.getsockname()[1])
        rig.setblocking(False)
        with pytest.raises(BlockingIOError):
            rig.accept()
    assert "could not be tested against update(): it uses the network" in found["notes"][0]
    assert "does not match" in analysis("Gain", real=200.0)["notes"][0]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a thread that spins cannot be ended")
def test_a_controller_that_hangs_does_not_hang_the_analysis():
    def predict(name):
        plan = make_plan(idroop_rt.load_scenario(scenario(f"laws.py:{name}", [30])))
        return Prediction(plan, forms=LinearForms(wait_s=1.5))

    assert "did not return within 1.5 s" in predict("StuckForm").not_analysable[30]
    assert "took too long" in predict("StuckUpdate").law_notes[0]


class Counting(Controller):
    calls = 0

    def update(self, t_s, f_hz):
        Counting.calls += 1
        return 0.0

    def linear_form(self):
        return TransferFunction([0.0])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="without fork the test runs in this process")
def test_the_test_leaves_no_trace_in_a_notebooks_class():
    assert analyze(scenario(Counting, [30]))["throughout"]["stable"] is True
    assert Counting.calls == 0


class Summing(Controller):
    """Right in a new process, and wrong after another of its kind."""

    needs_own_process = True
    started = 0

    def start(self):
        Summing.started += 1

    def update(self, t_s, f_hz):
        return Summing.started * (60.0 - f_hz)

    def linear_form(self):
        return TransferFunction([-1 / (math.tau * self.site.base_mva)])


def test_a_law_that_needs_its_own_process_gets_no_false_mismatch():
    notes = analyze(scenario(Summing, [30]))["notes"]
    assert "could not be tested against update(): it needs a process of its own" in notes[0]


def test_an_error_that_uses_the_same_words_is_no_mismatch():
    Path("shape.py").write_text(
        "from idroop_controllers.droop import Droop\n"
        "class Shape(Droop):\n"
        "    def linear_form(self):\n"
        "        raise ValueError('the shape does not match')\n"
    )
    printed = cli("analyze", write_scenario(scenario("shape.py:Shape", [30]))).stdout
    assert "the shape does not match" in printed
    assert "NONE OF IT APPLIES" not in printed
