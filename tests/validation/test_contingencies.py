"""Contingencies, against a plain run of each event."""

import json
from pathlib import Path

import networkx
import pandapower.networks
import pytest

from idroop_rt import InputError, contingencies, load_scenario, rollout
from support import cli, write_scenario
from support.detailed import detailed
from support.low_inertia import SOUND_GAINS, low_inertia, summary_of

pytestmark = pytest.mark.process
FLOOR = [{"metric": "nadir_hz", "min": 59.15}]
EVENTS_FILE = """
[[event]]
kind = "generator_trip"
at_s = 1.0
bus = 39

[[event]]
kind = "power_step"
at_s = 1.0
bus = 16
p_mw = -300.0
"""


def fleet(**tables):
    return low_inertia("idroop", [30, 37, 39], SOUND_GAINS, run={"duration_s": 5.0}, **tables)


def after(data, *events, **changes):
    return summary_of(load_scenario(data, {"event": [{"at_s": 1.0, **event} for event in events], **changes}))


def trip(bus):
    return {"kind": "generator_trip", "bus": bus}


def test_every_single_trip_is_judged_or_named_and_the_worst_is_that_of_the_runs():
    net = pandapower.networks.case39()
    ends = [
        *zip(net.line.from_bus, net.line.to_bus, strict=True),
        *zip(net.trafo.hv_bus, net.trafo.lv_bus, strict=True),
    ]
    lines = {frozenset((first + 1, second + 1)) for first, second in ends}
    bridges = set(map(frozenset, networkx.bridges(networkx.Graph(map(tuple, lines)))))
    result = contingencies(fleet())
    by_name = {row["contingency"]: row for row in result.rows}

    def line_of(name):
        return frozenset(map(int, name.removeprefix("line ").split("-")))

    assert set(map(line_of, result.skipped)) == bridges
    assert {line_of(name) for name in by_name if name.startswith("line")} == lines - bridges
    runs = {f"generator {bus}": after(fleet(), trip(bus)) for bus in range(30, 40)}
    runs["line 21-22"] = after(fleet(), {"kind": "line_trip", "buses": [21, 22]})
    for name, summary in runs.items():
        for metric in ("nadir_hz", "rocof_hz_per_s", "peak_p_mw"):
            assert by_name[name][metric] == pytest.approx(summary[metric], abs=1e-7), name
    assert result.worst == min(runs, key=lambda name: runs[name]["nadir_hz"]) == "generator 39"
    # Its prediction asks for more than the rating, so it is run.
    assert (by_name["generator 39"]["source"], by_name["generator 30"]["source"]) == ("run", "predicted")


def test_events_of_your_own_may_be_named_and_combined():
    result = contingencies(fleet(check=FLOOR), {"both": [trip(38), trip(37)], "small": trip(30)})
    assert [(row["contingency"], row["ok"]) for row in result.rows] == [("both", False), ("small", True)]
    assert result.rows[0]["nadir_hz"] == pytest.approx(after(fleet(), trip(38), trip(37))["nadir_hz"], abs=1e-9)
    assert not result.ok


def test_a_grid_that_is_lost_is_the_worst():
    steps = [{"kind": "power_step", "bus": 8, "p_mw": p_mw} for p_mw in (-100.0, -20000.0)]
    result = contingencies(detailed("kundur", duration_s=3.0), steps)
    assert (result.worst, result.rows[0]["nadir_hz"]) == ("power step of -20000 MW at bus 8", None)
    assert [row["ok"] for row in result.rows] == [False, True]


@pytest.mark.parametrize("saved", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-16")])
def test_the_command_reads_a_file_of_events_and_exits_with_1_if_one_fails(saved):
    Path("events.toml").write_bytes(saved(EVENTS_FILE))
    flags = ["--against", "events.toml", "--set", "check.0.min=59.3", "--out", "out", "--json"]
    study = json.loads(cli("contingencies", write_scenario(fleet(check=FLOOR)), *flags, status=1).stdout)
    assert [(row["contingency"], row["ok"]) for row in study["rows"]] == [
        ("generator 39", False),
        ("power step of -300 MW at bus 16", True),
    ]
    assert Path("out/figure.png").exists()


def test_a_stage_must_pass_every_contingency():
    result = rollout(fleet(check=FLOOR), True, contingencies=[trip(35), trip(39)], greedy="nadir_hz")
    order, first = result.orders[0], result.rows[1]
    for stage, row in enumerate(result.rows):
        changes = {"inverter.buses": order[:stage]} if stage else {"inverter": []}
        nadir_hz = after(fleet(), trip(39), **changes)["nadir_hz"]
        assert (row["worst_contingency"], row["ok"]) == ("generator 39", nadir_hz >= 59.15)
        assert row["worst_value"] == pytest.approx(nadir_hz, abs=1e-7)
    assert [row["ok"] for row in result.rows] == [False, False, False, True]
    assert len(result.contingency_table) == 4 * 2
    unlimited = {"inverter.rating_mw": 1e4}
    best, second = (
        after(fleet(), trip(38), **unlimited, **{"inverter.buses": [first[key]]}) for key in ("bus", "runner_up")
    )
    assert first["runner_up_gap"] == pytest.approx(best["nadir_hz"] - second["nadir_hz"], abs=1e-7)


@pytest.mark.parametrize(
    ("against", "message"),
    [
        ("generator", "did you mean 'generators'"),
        ([], "no contingency to judge"),
        ([trip(4)], "generator 4"),
        ([{"kind": "kill_agent", "bus": 30}], "acts on the grid"),
        ([trip(30) | {"at_s": 99.0}], "not before the end"),
        ([{"kind": "line_trip", "buses": [2, 30]}], "islands"),
    ],
)
def test_a_list_that_cannot_be_judged_is_refused(against, message):
    with pytest.raises(InputError, match=message):
        contingencies(fleet(), against)


def test_a_check_on_one_agent_is_judged_and_failures_come_first():
    result = contingencies(
        fleet(check=[{"metric": "agents.2.saturated_steps", "max": 0}]), "generators", metric="zenith_hz"
    )
    assert [row["contingency"] for row in result.rows if not row["ok"]] == [result.worst] == ["generator 39"]


@pytest.mark.parametrize("jitter_s", [0.0, 0.02], ids=["predicted", "run"])
def test_a_run_that_ends_before_the_nadir_gets_a_warning(jitter_s):
    for duration_s in (1.5, 5.0):
        data = load_scenario(fleet(), {"run.duration_s": duration_s, "inverter.jitter_s": jitter_s})
        result = contingencies(data, [trip(35)])
        assert ("still falling" in (result.rows[0]["warning"] or "")) == (duration_s == 1.5)
    assert any("0.1 s before the end" in note for note in contingencies(data, trip(35) | {"at_s": 4.9}).notes)
