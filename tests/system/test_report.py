import json
import sys
from base64 import b64decode
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import idroop_rt
from idroop_rt.errors import InputError
from idroop_rt.network.data import Network
from idroop_rt.report.run import run_report
from idroop_rt.report.study import study_report
from idroop_rt.report.writing import write_report
from idroop_rt.results.folder import RunFolder
from idroop_rt.studies.folder import StudyFolder
from support import cli, scenario, write_scenario

HOSTILE = "<img src=x onerror=alert(1)>$^$"
SPIKE = """
import pathlib, idroop_rt
pathlib.Path("imported").touch()
class Spike(idroop_rt.Controller):
    def update(self, t_s, f_hz):
        return 7.0 if round(t_s * 100) == 3001 else 0.0
"""


def run(data, out="run", name="case.toml"):
    return idroop_rt.run(write_scenario(data, name), out=out, in_process=True)


def edit(file, **changes):
    Path(file).write_text(json.dumps(json.loads(Path(file).read_text()) | changes))


def section(report, key):
    return next(part for part in report.sections if part.key == key)


def show(page, folder):
    """Open a report, and require that it is whole, inert and no wider than a laptop or a phone."""
    page.requests.clear()
    page.goto(url := Path(folder, "report.html").absolute().as_uri())
    for width in (390, 1366):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.wait_for_function("() => [...document.images].every(image => image.complete && image.naturalWidth)")
    assert [address for address in page.requests if not address.startswith("data:")] == [url]
    assert not page.errors
    assert page.locator("script, [onerror], :not(picture) > img").count() == 0
    assert "default-src 'none'" in page.locator("meta[http-equiv]").get_attribute("content")


def cells(page, key):
    rows = page.locator(f"#{key} tbody tr").evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.textContent))")
    joined = {}
    for name, *values in rows:  # a wide table goes on below, under the same names
        joined[name] = joined.get(name, []) + values
    return joined


@pytest.mark.slow
def test_reports_in_a_browser(page):
    network = Network.load(run(scenario(buses=[30]), "plain").path / "network.npz")
    names = {
        key: [HOSTILE if bus == 30 else bus for bus in getattr(network, key)] for key in ("buses", "machine_buses")
    }
    with Path("net.npz").open("wb") as file:
        replace(network, **names).write(file)
    step = {"kind": "power_step", "at_s": 1.0, "bus": HOSTILE, "p_mw": -50.0}
    data = scenario("droop", [HOSTILE], grid={"network": "net.npz"}, event=[step], description=f"</pre>{HOSTILE}")
    summary = run(data | {"check": [{"metric": "nadir_hz", "min": 59.0}]}, name=f"{HOSTILE}.toml").summary
    Path("net.npz").unlink()  # the folder's own copy must do
    timing = {f"tick_lateness_{at}_ms": 0.5 for at in ("p50", "p99", "max")}
    agents = [summary["agents"][0] | {"controller": HOSTILE, "missed": 3, "round_trip_p99_ms": 1.25}]
    edit("run/summary.json", agents=agents, tick_lateness_histogram=[[0.1, 199], [0.5, 1]], **timing)
    with Path("run/events.jsonl").open("a") as log:
        log.write(f"{json.dumps({'step': 1, 't_s': 0.01, 'kind': 'agent_failed', 'reason': HOSTILE})}\n" * 1000)
    events = len(Path("run/events.jsonl").read_text().splitlines())
    write_report(Path("run"), ["pdf"])
    show(page, "run")
    assert page.inner_text("h1") == HOSTILE
    assert page.inner_text("#verdict.clean") == "Completed, every check passed"
    metrics, predicted = cells(page, "metrics"), cells(page, "prediction")
    for label, key in {"Nadir (Hz)": "nadir_hz", "RoCoF (Hz/s)": "rocof_hz_per_s", "Zenith (Hz)": "zenith_hz"}.items():
        for text in (metrics[label][0], *predicted[label][:2]):
            assert float(text) == pytest.approx(summary[key], rel=1e-6)
    assert metrics["RoCoF (Hz/s)"][1] == "over a window of 0.5 s"
    controller, _, missed, _, _, round_trip, *_ = cells(page, "agents")[HOSTILE]
    assert (controller, missed, round_trip) == (HOSTILE, "3", "1.25")
    assert page.locator("#timing img").count() == 1
    assert page.locator("#events tbody tr").count() == 501
    assert f"The {events - 500} between them were cut" in page.inner_text("#events")
    assert HOSTILE in page.inner_text("#events") and f"</pre>{HOSTILE}" in page.inner_text("#scenario")
    assert [file.read_bytes()[:4] for file in Path("run").glob("figure*")] == [b"%PDF"] * 2
    Path("run/figure-mine.png").touch()
    RunFolder.create("run", overwrite=True)
    assert {file.name for file in Path("run").iterdir()} == {"events.jsonl", "figure-mine.png"}

    Path("spike.py").write_text(SPIKE)
    run(scenario("spike.py:Spike", [30], run={"duration_s": 60.0}), "spike")
    write_report(Path("spike"))
    show(page, "spike")
    pixels = imread(BytesIO(b64decode(page.get_attribute("#plots img", "src").partition(",")[2])))
    power_panel = pixels[int(0.55 * len(pixels)) :, :, :3]
    is_line = power_panel[:, :, 2] - power_panel[:, :, 0] > 0.3
    assert is_line.any(axis=1).mean() > 0.6  # without the spike, the line is flat

    write_scenario(scenario("droop", [30], check=[{"metric": "nadir_hz", "min": 60.0}]))
    cli("rollout", "case.toml", "--in-process", "--jobs", 1, "--no-figure", "--out", "rollout", status=1)
    write_report(Path("rollout"))
    show(page, "rollout")
    assert page.inner_text("#verdict.failed strong") == "2 of 2 stages FAILED"
    assert "window of 0.5 s" in page.inner_text("#rows")
    stage = dict(
        zip(*(page.locator(f"#rows {part}").all_inner_texts() for part in ("th", "tr:last-child td")), strict=True)
    )
    stored = StudyFolder(Path("rollout")).read()["rows"][-1]
    assert float(stage["measured nadir (Hz)"]) == pytest.approx(stored["nadir_hz"], rel=1e-6)


def test_nothing_amiss_is_shown_as_clean():
    result = run(scenario(buses=[30]))
    clean = result.summary
    for changes, level, word in [
        ({"degraded": ["clock slips: 1"]}, "warning", "DEGRADED"),
        ({"status": "diverged"}, "failed", "DIVERGED"),
        ({"status": "interrupted", "finished": False}, "failed", "UNFINISHED"),
        ({"checks": [{"metric": "nadir_hz", "passed": False}]}, "failed", "1 of 1 checks FAILED"),
    ]:
        result.summary = clean | changes
        verdict = run_report(result, allow_code=False).verdict
        assert verdict.level == level and word in verdict.headline
    study = StudyFolder.create(Path("study"), "sweep", overwrite=False)
    assert study_report(study).verdict.headline == "UNFINISHED"
    metrics = ("nadir_hz", "rocof_hz_per_s", "final_hz", "settling_s", "variance_hz2", "peak_p_mw")
    rows = [
        {"case": n, "seed": n, "ok": True, "status": "completed", **dict.fromkeys(metrics, 1.0)} for n in range(600)
    ]
    rows[-1]["missed_steps"] = 2
    study.write("sweep", rows, scenario="case", vary={}, seeds=list(range(600)))
    report = study_report(study)
    assert report.verdict.headline == "1 of 600 cases DEGRADED"
    assert np.flatnonzero(section(report, "rows").table.marked).tolist() == [499]


def test_a_folders_code_runs_only_if_allowed():
    def reason(result, allow_code=False):
        return section(run_report(result, allow_code=allow_code), "prediction").notes[0]

    result = run(scenario(buses=[30]))
    stored = result.path / "scenario.toml"
    Path("spike.py").write_text(SPIKE)
    for controller, params in [("fmu", {"file": "x.fmu"}), ("this:Class", {}), ("../spike.py:Spike", {})]:
        write_scenario(scenario(controller, [30], params=params), stored)
        assert "--allow-code" in reason(idroop_rt.open_run("run"))
    assert not Path("imported").exists() and "this" not in sys.modules
    assert "does not define linear_form()" in reason(idroop_rt.open_run("run"), allow_code=True)
    assert Path("imported").exists()
    playback = idroop_rt.run(idroop_rt.load_scenario("playback-step"), in_process=True)
    assert "playback" in reason(playback)


def test_the_command_and_its_refusals():
    with pytest.raises(InputError, match="name the folder of a run or of a study"):
        write_report(Path("nowhere"))
    run(scenario(buses=[30]))
    assert "Completed, with no checks to pass" in cli("report", ".", "--figures", "png", cwd="run").stdout
    assert Path("run/figure.png").read_bytes().startswith(b"\x89PNG")
    Path("run/report.html").replace("mine")
    Path("run/report.html").symlink_to(Path("mine").absolute())
    with pytest.raises(InputError, match="is a link"):
        write_report(Path("run"))
    edit("run/summary.json", checks=3)
    with pytest.raises(InputError, match="damaged"):
        write_report(Path("run"))


def test_an_optional_import_finds_nothing_in_the_working_folder(monkeypatch):
    def draw_after_an_optional_import(result):
        with pytest.raises(ImportError):
            import planted  # noqa: F401
        raise InputError("far enough")

    run(scenario(buses=[30]))
    Path("planted.py").touch()
    monkeypatch.setattr("idroop_rt.report.run.run_figure", draw_after_an_optional_import)
    with pytest.raises(InputError, match="far enough"):
        write_report(Path("run"))
