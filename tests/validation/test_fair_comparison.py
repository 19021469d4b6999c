"""Tuning any controller, and varying a controller together with its parameters. Plain runs give the expected values."""

import json
from pathlib import Path

import numpy as np
import pytest

import idroop_rt
from idroop_rt import InputError, compare, load_scenario, sweep, tune
from support import cli, write_scenario
from support.low_inertia import SOUND_GAINS, low_inertia, summary_of

pytestmark = pytest.mark.process
LAWS = {"droop": {"r": 10.0}, "virtual_inertia": {"r": 18.85, "mv": 0.02}, "idroop": SOUND_GAINS}
LAGGED = """
from math import exp
from idroop_rt.controller import Controller, TransferFunction

class Lagged(Controller):
    def __init__(self, gain_pu=0.05, lag_s=1.0):
        self.gain_pu, self.lag_s, self.p_pu = gain_pu, lag_s, 0.0

    def update(self, t_s, f_hz):
        p_pu, decay = self.p_pu, exp(-self.site.sample_s / self.lag_s)
        self.p_pu = decay * p_pu - (1 - decay) * self.gain_pu * self.site.omega(f_hz)
        return p_pu * self.site.base_mva

    def linear_form(self):
        return TransferFunction([-self.gain_pu], [self.lag_s, 1.0])
"""


def batteries(bus=16):
    step = {"kind": "power_step", "at_s": 0.1, "bus": bus, "p_mw": -800.0}
    return low_inertia("idroop", [30, 39], SOUND_GAINS, run={"duration_s": 5.0}, event=[step])


def under(controller, params, **changes):
    return load_scenario(batteries(), {"inverter.controller": controller, "inverter.params": params, **changes})


@pytest.mark.parametrize(
    ("controller", "name", "values"),
    [("droop", "r", np.geomspace(2, 50, 15)), ("virtual_inertia", "mv", np.geomspace(0.002, 0.2, 15))],
)
def test_no_value_of_a_scan_does_better_under_the_same_limits(controller, name, values):
    result = tune(batteries(), "nadir", 0.04, 70.0, controller=controller)
    tuned = summary_of(result.tuned)
    assert list(result.params) == [name] and tuned["peak_p_mw"] <= 70.0
    assert tuned["nadir_hz"] == pytest.approx(result.after["nadir_hz"], abs=1e-8)
    allowed = []
    for value in values.tolist():
        found = summary_of(under(controller, {name: value}))
        later = idroop_rt.analyze(under(controller, {name: value}))["throughout"]
        if found["peak_p_mw"] <= 70.0 and (later["tolerates_any_delay"] or (later["delay_margin_s"] or 0) >= 0.04):
            allowed.append(found["nadir_hz"])
    assert 2 < len(allowed) < len(values) and max(allowed) <= tuned["nadir_hz"] + 1e-3


def test_a_nadir_that_the_inverters_cannot_reach_is_noted():
    far, near = (tune(batteries(bus), controller="droop").notes for bus in (38, 16))
    assert any("under 1 %" in note for note in far) and not any("under 1 %" in note for note in near)


def test_a_users_controller_is_tuned_in_the_parameters_that_are_named():
    Path("lagged.py").write_text(LAGGED)
    flags = ["--controller", "lagged.py:Lagged lag_s=0.5", "--parameter", "gain_pu=0.01:1", "--max-peak-p-mw", "40"]
    result = json.loads(cli("tune", write_scenario(batteries()), *flags, "--json").stdout)
    run = summary_of(under("lagged.py:Lagged", {"lag_s": 0.5, **result["params"]}))
    assert 39 < run["peak_p_mw"] <= 40.0  # the limit decides, less what a tie of 0.1 % in the nadir saves
    assert run["nadir_hz"] == pytest.approx(result["after"]["nadir_hz"], abs=1e-8)


def test_each_choice_of_the_trade_off_is_true_and_none_is_beaten():
    result = tune(batteries(), controller="droop", trade_off=True)
    costs = []
    for row in result.trade_off:
        run = summary_of(under("droop", row["params"]))
        assert (row["nadir_hz"], row["peak_p_mw"]) == pytest.approx((run["nadir_hz"], run["peak_p_mw"]), abs=1e-7)
        costs.append(
            (-row["nadir_hz"], row["peak_p_mw"], -np.inf if row["tolerates_any_delay"] else -row["delay_margin_s"])
        )
    assert len(costs) >= 4
    assert not any(np.less_equal(one, other).all() for one in costs for other in costs if one is not other)
    (panel,) = result.plot().axes
    assert sum(len(line.get_xdata()) for line in panel.lines) == len(costs) + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["mu"]}, "no parameter 'mu'"),
        ({"parameters": {"nu": (2, 1)}}, "a lower and a higher number"),
        ({"controller": "constant"}, "what to tune"),
    ],
)
def test_what_cannot_be_tuned_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        tune(batteries(), **options)


def test_a_sweep_varies_each_controller_with_its_own_parameters():
    table = sweep(batteries(), {"inverter.delay_s": [0.0, 0.04]}, controllers=LAWS).table
    assert len(table) == 6
    for _, row in table.iterrows():
        expected = under(row["controller"], LAWS[row["controller"]], **{"inverter.delay_s": row["inverter.delay_s"]})
        assert row["nadir_hz"] == summary_of(expected)["nadir_hz"]


def test_compare_and_the_commands_take_the_same_controllers():
    expected = [summary_of(under(*law))["nadir_hz"] for law in LAWS.items()]
    assert compare(batteries(), controllers=LAWS, in_process=True).table["nadir_hz"].tolist() == expected
    flags = ["--controller", "droop r=10", "--controller", "virtual_inertia r=18.85 mv=0.02", "--controller", "idroop"]
    for command in ("sweep", "compare"):
        study = json.loads(cli(command, write_scenario(batteries()), *flags, "--json", "--no-figure").stdout)
        assert [row["nadir_hz"] for row in study["rows"]] == expected


def test_varying_the_name_alone_points_to_the_way_that_works():
    done = cli("sweep", write_scenario(batteries()), "--vary", "inverter.controller=droop,idroop", status=1)
    assert "--controller" in done.stdout + done.stderr


def test_parameters_of_the_scenario_are_never_dropped_unseen():
    assert tune(batteries(), controller="idroop nu=0.1", parameters="delta").inverter[0]["params"]["r"] == 18.85
    notes = compare(batteries(), controllers=["idroop nu=0.1", "droop r=9"], in_process=True).notes
    assert "idroop: the defaults of r, delta apply, and not the scenario's values" in notes


def test_a_fixed_parameter_stays_and_a_failing_check_is_told():
    data = batteries() | {"check": [{"metric": "peak_p_mw", "max": 10.0}]}
    result = tune(data, controller="idroop delta=0.2")
    assert list(result.params) == ["nu"] and result.tuned.inverter[0].params["delta"] == 0.2
    assert result.failed_checks == ["peak_p_mw"] and not result.ok and not summary_of(result.tuned)["ok"]
    with pytest.raises(InputError, match="nothing is left to tune"):
        tune(data, controller="droop r=10")


def test_before_is_the_scenario_as_it_was_given():
    result = tune(batteries(), controller="virtual_inertia", allow_saturation=True)
    assert result.before["nadir_hz"] == idroop_rt.analyze(batteries())["sampled"]["nadir_hz"]
    assert result.untuned.inverter[0].controller == "idroop" and result.before["params"] == {"mv": None}
