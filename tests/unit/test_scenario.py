"""Reading scenarios: encodings, overrides and bad input."""

from pathlib import Path

import pytest

import idroop_rt
from idroop_rt import InputError, load_scenario
from idroop_rt.common.key_values import parse_assignments
from idroop_rt.plan.build import make_plan
from idroop_rt.scenario.load import bundled_scenarios
from support import scenario

INVERTER = '[[inverter]]\nbuses = [30]\ncontroller = "idroop"\n'
EVENT = '[[event]]\nkind = "power_step"\nat_s = 1\n'
BAD_INPUT = [
    ("", "the file has no keys"),
    ("[run", "not valid TOML"),
    ("```toml\n[run]\n```", "delete the lines of ```"),
    ("[run]\nseed = 0x" + "f" * 5000, "line 2: a whole number must fit in 64 bits"),
    ("description = \u201cx\u201d", "typographic character"),
    ('[grid]\nnetwork = "C:\\Users\\me.json"', "with / or in single quotes"),
    ('[grid]\nnetwork = "C:\\grids\\me.json"', "with / or in single quotes"),
    ("format = 2\nnew = 1", "format: this version reads scenario format 1"),
    ("[run]\nduration = 1", "run.duration: unknown key; did you mean 'duration_s'?"),
    ("step_s = 1", "step_s: unknown key; did you mean to put it under [run]?"),
    ("[run]\ndelay_s = 1", "run.delay_s: unknown key; did you mean to put it under [[inverter]]?"),
    ("[[power_step]]\nbus = 1", 'power_step: unknown key; did you mean [[event]] with kind = "power_step"?'),
    (
        "[[machine]]\nbuses = [30]\nat_s = 5",
        "machine[0].at_s: unknown key; to change an inertia at a given time, use an [[event]]",
    ),
    (INVERTER + "at_s = 5", "for an inverter that starts late, use join_s"),
    (INVERTER + "nu = 0.5", "A controller's parameters go in params = { ... }"),
    (INVERTER + "[inverter.params]\ndelay_s = 1", "did you mean to put it directly under [[inverter]]?"),
    ("[run]\nsignal = 1", "run.signal: unknown key; did you mean to put it under [playback]?"),
    ("[run]\np_mw = 1", "put it under an [[event]] of kind power_step, load_ramp or impedance_step?"),
    ("[run]\nstep_s = nan", "run.step_s: must be a finite number"),
    ("[run]\nstep_s = 0", "run.step_s: must be at least 1e-06"),
    ('[run]\nstep_s = "0.1"', "run.step_s: must be a number"),
    ("[run]\nstep_s = 30", "step_s (30) must not exceed duration_s (20)"),
    ("[run]\nduration_s = 1e8", "limit of 1,000,000,000 steps"),
    ("[run]\nseed = 1.5", "run.seed: must be a whole number"),
    ('[run]\nclock = "real-time"', "run.clock: 'real-time' is not allowed; did you mean 'realtime'?"),
    ("[noise]\npower = -1", "noise.power: must be at least 0"),
    ("[grid]\ngovernor_r = 0", "grid.governor_r: must be at least"),
    ("[grid]\ngovernor_lag_s = 1e-300", "grid.governor_lag_s: must be 0, for no lag, or at least"),
    ('[grid]\nnetwork = "grid.xyz"', "grid.network: no reader for '.xyz' files"),
    ("[inverter]\nbuses = [30]", "write each entry under [[inverter]]"),
    ("[[inverter]]\nbuses = [30]", "inverter[0]: needs a controller"),
    (INVERTER.replace("30", "40"), "inverter[0].buses: case39 has no bus 40; its buses run from 1 to 39"),
    (INVERTER.replace("[30]", '"generator"'), "did you mean 'generators'?"),
    (
        INVERTER.replace("idroop", "iDrop"),
        "inverter[0]: controller: unknown controller 'iDrop'; did you mean 'idroop'?",
    ),
    (INVERTER.replace("idroop", "~no-such-user/law.py:Law"), "there is no file"),
    (INVERTER + "params = { detla = 1 }", "params.detla: 'idroop' has no such parameter; did you mean 'delta'?"),
    (INVERTER + "params = { r = 0 }", "r must not be 0"),
    (INVERTER + "params = { r = inf }", "inverter[0].params: must hold finite numbers"),
    (INVERTER + f"params = {{ r = {10**400} }}", "inverter[0].params: must hold whole numbers that fit"),
    (INVERTER + 'params = { r = "15" }', "params.r: must be a number"),
    (EVENT + "bus = 30", "event[0].p_mw: this key is required"),
    (EVENT + "bus = 0\np_mw = 1", "event[0].bus: case39 has no bus 0"),
    (EVENT + "bus = 1\np = 1", "event[0].p: unknown key; did you mean 'p_mw'?"),
    (EVENT.replace("power_step", "powerstep"), "event[0]: unknown kind 'powerstep'; did you mean 'power_step'?"),
    ("[[machine]]\nbuses = [1]\nh_s = 3", "machine[0].buses: bus 1 has no machine"),
    ('[[check]]\nmetric = "nadir"\nmin = 1', "check[0].metric: unknown metric 'nadir'; did you mean 'nadir_hz'?"),
    ('[[check]]\nmetric = "nadir_hz"', "check[0]: needs min, max or both"),
    (INVERTER * 10_001, "inverter: has 10,001 entries, over the limit of 10,000"),
    ("#" * (2**22 + 1), "larger than the limit of 4 MiB"),
]


@pytest.mark.parametrize(("text", "message"), BAD_INPUT, ids=[message for _, message in BAD_INPUT])
def test_bad_input_names_the_file_the_key_and_the_mend(text, message):
    Path("case.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        idroop_rt.run("case.toml", out="out", in_process=True)
    assert str(caught.value).startswith("case.toml: ")
    assert message in str(caught.value)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [("ieee39-idrop", "did you mean 'ieee39-idroop'"), (".", "folder"), ("x" * 300 + "/a", "no such")],
)
def test_a_wrong_scenario_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        load_scenario(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_scenario_reads_the_same_however_it_was_saved(encoding, newline):
    Path("case.toml").write_text('description = "Réseau €"\n[run]\nseed = 7\n', encoding=encoding, newline=newline)
    loaded = load_scenario("case.toml")
    assert (loaded.description, loaded.run.seed) == ("Réseau €", 7)


def test_overrides_reach_tables_and_entries():
    overrides = parse_assignments(["run.step_s=.5", "run.clock=realtime", "inverter[0].params.nu=2"], "--set")
    loaded = load_scenario(scenario(), overrides)
    assert (loaded.run.step_s, loaded.run.clock, loaded.inverter[0].params) == (0.5, "realtime", {"nu": 2})
    with pytest.raises(InputError, match="there is no entry 3"):
        loaded.with_overrides({"inverter.3.loss": 0})


@pytest.mark.parametrize("name", bundled_scenarios())
def test_a_bundled_scenario_is_valid_and_survives_being_written(name):
    loaded = load_scenario(name)
    Path("copy.toml").write_text(loaded.to_toml(), encoding="utf-8")
    assert load_scenario("copy.toml").to_dict() == loaded.to_dict()
    assert make_plan(loaded).step_count == round(loaded.run.duration_s / loaded.run.step_s)


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file():
    Path("case.toml").write_bytes('description = "Réseau métro été"\n# '.encode() + b"\xeb")
    assert load_scenario("case.toml").description == "Réseau métro été"


def test_shift_jis_is_read_where_it_is_the_systems_code_page_and_explained_elsewhere(monkeypatch):
    Path("case.toml").write_text('description = "表示"\n', encoding="cp932")
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load_scenario("case.toml")
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert load_scenario("case.toml").description == "表示"


def test_a_path_set_on_a_bundled_scenario_starts_from_the_current_folder():
    changed = load_scenario("ieee39-idroop", {"inverter.controller": "mine.py:Law"})
    assert changed.inverter[0].controller == f"{Path.cwd() / 'mine.py'}:Law"
