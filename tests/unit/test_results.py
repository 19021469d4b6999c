"""Run folders, metrics, checks and exports."""

from pathlib import Path

import numpy as np
import pytest

import idroop_rt
from idroop_rt import InputError
from idroop_rt.results import recorder
from idroop_rt.results import trace as trace_module
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.thinning import thinned
from idroop_rt.results.trace import Trace
from support import scenario, write_scenario


@pytest.fixture
def small_blocks(monkeypatch):
    """A short run then wraps the ring, and is read in many blocks."""
    monkeypatch.setattr(recorder, "_MIN_RING_BYTES", 40_000)
    monkeypatch.setattr(trace_module, "_BLOCK_VALUES", 300)


def run(data, **options):
    return idroop_rt.run(data, in_process=True, **options)


def recorded(rows):
    folder = RunFolder.create("rows", overwrite=False)
    writer = recorder.Recorder(folder, None)
    writer.begin_segment(["t_s", "a", "b"])
    for row in rows:
        writer.write_row(row)
    writer.close()
    assert writer.failure is None
    return Trace(folder, len(rows))


def test_metrics_by_blocks_equal_numpy_on_the_whole_trace(small_blocks):
    result = run(scenario(grid={"governor_lag_s": 5.0}, run={"duration_s": 30.0}, metrics={"variance_from_s": 2.0}))
    trace = result.trace()
    t_s, f_hz, p_mw = trace["t_s"].to_numpy(), trace.filter(like="f_hz").to_numpy(), trace.filter(like="p_mw").abs()
    outside = np.abs(f_hz - f_hz[-1].mean()).max(axis=1) > 0.05 * np.abs(f_hz - 60).max()
    expected = {
        "steps": 3000,
        "nadir_hz": f_hz.min(),
        "nadir_t_s": t_s[f_hz.min(axis=1).argmin()],
        "nadir_bus": 30 + f_hz.min(axis=0).argmin(),
        "zenith_hz": f_hz.max(),
        "final_hz": f_hz[-1].mean(),
        "rocof_hz_per_s": np.abs(f_hz[50:] - f_hz[:-50]).max() / 0.5,
        "settling_s": t_s[outside][-1] + 0.01 - 1.0,
        "variance_hz2": f_hz[200:].var(axis=0).mean(),
        "peak_p_mw": p_mw.max(axis=None),
        "peak_p_bus": 30 + p_mw.max().argmax(),
    }
    assert {key: result.summary[key] for key in expected} == pytest.approx(expected, rel=1e-9)


def test_the_ring_wraps_many_times_and_loses_no_row(small_blocks):
    rows = np.arange(60_003.0).reshape(-1, 3)
    assert np.array_equal(recorded(rows).read(["t_s", "a", "b"]), rows)


def test_any_failure_of_the_writer_is_reported():
    writer = recorder.Recorder(RunFolder.create("out", overwrite=False), None)
    writer.log({"kind": object()})
    writer.close()
    assert "cannot write" in writer.failure


@pytest.mark.parametrize("count", [1, 100, 101, 5003])
def test_thinning_keeps_real_points_in_order_and_the_extremes(small_blocks, count):
    rows = np.column_stack([np.arange(count), np.random.default_rng(0).normal(size=(count, 2))])
    t_s, values = thinned(recorded(rows), ["a", "b"], count, max_points=100)
    assert len(values) <= 100
    assert (np.diff(t_s, axis=0) >= 0).all()
    assert np.array_equal(values, np.take_along_axis(rows[:, 1:], t_s.astype(int), axis=0))
    assert np.array_equal([values.min(0), values.max(0)], [rows[:, 1:].min(0), rows[:, 1:].max(0)])


@pytest.mark.parametrize(("name", "message"), [("out/trace-0.arrows", "part of the run"), ("x" * 300, "cannot write")])
def test_an_export_to_a_wrong_place_harms_nothing(name, message):
    result = run(scenario(), out="out")
    with pytest.raises(InputError, match=message):
        result.to_csv(name)
    assert len(result.trace()) == 200


def test_a_run_is_overwritten_only_on_request_and_other_files_stay():
    run(scenario(), out="out")
    Path("out/notes.txt").write_text("mine")
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    with pytest.raises(InputError, match="already holds a run"):
        run(scenario("droop"), out="out")
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before
    run(scenario("droop"), out="out", overwrite=True)
    assert idroop_rt.open_run("out").scenario.inverter[0].controller == "droop"
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_users_own_scenario_toml_is_never_replaced():
    with pytest.raises(InputError, match="is in the way"):
        run(write_scenario(scenario(), "scenario.toml"), out=".", overwrite=True)


def test_a_trace_cut_short_is_not_passed_off_as_whole():
    run(scenario(), out="out")
    file = Path("out/trace-0.arrows")
    file.write_bytes(file.read_bytes()[:-1000])
    with pytest.raises(InputError, match="damaged"):
        idroop_rt.open_run("out").to_csv("a.csv")
    assert not Path("a.csv").exists()


def test_a_metric_without_a_value_fails_its_check():
    assert not run(scenario(check=[{"metric": "tick_lateness_p99_ms", "max": 1.0}])).ok
