"""Siting, against a plain run of every choice."""

import json
from itertools import combinations

import pytest

import idroop_rt
from idroop_rt import InputError, load_scenario, siting
from idroop_rt.studies.siting.search import SetSearch
from support import cli, write_scenario
from support.low_inertia import PRETRIP_GAINS, SOUND_GAINS, low_inertia, opaque, summary_of

pytestmark = pytest.mark.process
CANDIDATES = [2, 16, 30, 31, 37]


def batteries(link=None, **tables):
    return low_inertia("idroop", CANDIDATES, SOUND_GAINS, link, run={"duration_s": 4.0}, **tables)


def run_at(data, buses, **changes):
    return summary_of(load_scenario(data, {"inverter.buses": list(buses), **changes}))


@pytest.mark.parametrize(("rating_mw", "source"), [(500.0, "predicted"), (40.0, "run")])
def test_the_ranking_is_that_of_a_run_of_every_set(rating_mw, source):
    data = batteries({"rating_mw": rating_mw})
    nadirs_hz = {pair: run_at(data, pair)["nadir_hz"] for pair in combinations(CANDIDATES, 2)}
    expected = sorted(nadirs_hz, key=nadirs_hz.get, reverse=True)
    result = siting(data, 2)
    assert (result.search, result.best, set(result.table["source"])) == ("exhaustive", list(expected[0]), {source})
    assert result.table["buses"].tolist() == [f"{first},{second}" for first, second in expected]
    assert result.table["nadir_hz"].tolist() == pytest.approx([nadirs_hz[pair] for pair in expected], abs=1e-9)
    (ranking,) = result.rankings
    assert ranking["runner_up"] == list(expected[1])
    assert ranking["gap"] == pytest.approx(nadirs_hz[expected[0]] - nadirs_hz[expected[1]], abs=1e-9)
    assert ranking["baseline"] == pytest.approx(summary_of(data | {"inverter": []})["nadir_hz"], abs=1e-9)


def test_swaps_mend_a_first_choice_that_does_not_belong_to_the_best_set():
    costs, judged = {(1,): 0, (1, 2): 5, (2, 3): 1}, []

    def judge(sets):
        judged.extend(sets)
        return [(costs.get(buses, 9),) for buses in sets]

    search = SetSearch([1, 2, 3, 4], 2, judge)
    search.greedy()
    assert search.best_of(buses for buses in judged if len(buses) == 2) == (2, 3)
    assert len(judged) == len(set(judged))


@pytest.mark.slow
def test_many_sets_are_searched_greedily_and_the_result_says_so():
    result = siting(batteries({"rating_mw": 500.0}), 3, "all")
    assert (result.search, len(result.candidates)) == ("greedy", 39)
    assert any("may miss the best set" in note for note in result.notes)
    assert result.rows[0]["nadir_hz"] == pytest.approx(run_at(batteries({"rating_mw": 500.0}), result.best)["nadir_hz"])


def test_an_unstable_set_comes_last_whatever_its_nadir():
    data = low_inertia("idroop", [38, 39], PRETRIP_GAINS, run={"duration_s": 4.0})
    rows = siting(data, 1, [4, 38, 39]).rows
    verdicts = [run_at(data, [int(row["buses"])])["stable"] for row in rows]
    assert [row["stable"] for row in rows] == verdicts == sorted(verdicts, reverse=True)
    assert verdicts[-1] is False and not rows[-1]["ok"] and rows[-1]["gap"] is None


def test_one_command_shows_that_the_model_reverses_the_ranking():
    data = low_inertia("idroop", [30], SOUND_GAINS, run={"duration_s": 5.0})
    flags = ["--count", "1", "--candidates", "31,35,36,37", "--models", "linear,linear_xd"]
    printed = cli("siting", write_scenario(data), *flags, "--out", "out").stdout
    assert "depend on the grid model" in printed
    study = json.loads(cli("siting", "case.toml", *flags, "--json", "--no-figure").stdout)
    for ranking, with_xd in zip(study["rankings"], (False, True), strict=True):
        nadirs_hz = {bus: run_at(data, [bus], **{"grid.include_xd": with_xd})["nadir_hz"] for bus in (31, 35, 36, 37)}
        assert ranking["best"] == [max(nadirs_hz, key=nadirs_hz.get)] == [36 if with_xd else 31]
    assert not study["models_agree"]
    assert "Report" in cli("report", "out").stdout


def test_other_entries_stay_and_a_controller_without_a_linear_form_is_run():
    data = opaque(SOUND_GAINS, run={"duration_s": 3.0})
    data["inverter"].append({"buses": [30], "controller": "droop"})
    result = siting(data, 1, [30, 37, 39], inverter=0)
    assert result.candidates == [37, 39] and set(result.table["source"]) == {"run"}
    expected = summary_of(load_scenario(data, {"inverter.0.buses": result.best}))
    assert result.rows[0]["nadir_hz"] == expected["nadir_hz"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "1 or more"),
        ({"count": 5}, "nothing to choose"),
        ({"count": 1, "candidates": [30, 99]}, "99"),
        ({"count": 9, "candidates": "all", "search": "exhaustive"}, "limit is 10,000"),
        ({"count": 1, "models": ["lineer"]}, "did you mean 'linear'"),
        ({"count": 1, "metric": "variance_hz2"}, "noise"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        idroop_rt.siting(batteries(), **options)


def test_a_tie_is_called_a_tie():
    data = load_scenario(batteries(), {"event": [{"kind": "power_step", "at_s": 1.0, "bus": 16, "p_mw": 100.0}]})
    data = data.with_overrides({"run.duration_s": 1.1})
    assert any("tie for the best nadir_hz" in note and "zenith_hz" in note for note in siting(data, 1).notes)


def test_a_best_set_that_fails_in_another_model_is_named():
    result = siting(batteries(check=[{"metric": "nadir_hz", "min": 59.4}]), 1, models="linear_xd, linear")
    assert f"{result.best[0]}, the best set in linear_xd, FAILS in linear: nadir_hz" in result.notes[0]


def test_checks_are_judged_whatever_the_metric():
    data = batteries(noise={"power": 1e-3}, check=[{"metric": "nadir_hz", "min": 59.5}])
    result = siting(data, 1, [30, 31], metric="variance_hz2")
    nadir_hz = run_at(data, result.best)["nadir_hz"]
    assert not result.ok and result.rows[0]["failure"] == f"nadir_hz = {nadir_hz:.7g} is below 59.5"
