"""``sweep --scheduler``, with a real scheduler and two real workers."""

import json
import os
import signal
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
from typer.testing import CliRunner

import idroop_rt
from idroop_rt import open_run
from idroop_rt.cli.app import app
from idroop_rt.errors import InputError
from support import require, scenario, wait_until, write_scenario
from support.detailed_runs import with_own_governor
from support.sweeps import own_law, pids_at, sweep

pytestmark = pytest.mark.process


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(cluster, spawn):
    file = own_law()
    args = [file, "--vary", "inverter.params.r=10,20,14,30", "--seeds", "2", "--keep-runs"]
    Path("hold").touch()
    process = spawn("sweep", *args, "--out", "far", "--scheduler", cluster.address, "--no-figure")
    victim = wait_until(lambda: pids_at(20))[0]
    assert victim in [worker.pid for worker in cluster.workers]
    os.kill(victim, signal.SIGKILL)
    Path("hold").unlink()
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 1, errors
    rows = sweep(*args, "--out", "near", status=1)
    assert [row["status"] for row in rows] == ["completed"] * 4 + ["failed"] * 2 + ["completed"] * 2
    assert rows[0]["nadir_hz"] != rows[1]["nadir_hz"]
    assert Path("far/table.csv").read_text() == Path("near/table.csv").read_text()
    assert open_run("far/cases/3").summary["nadir_hz"] == rows[2]["nadir_hz"]
    assert Path("far/cases/3/scenario.toml").read_bytes() == Path("near/cases/3/scenario.toml").read_bytes()
    # The values, not the file: where its batches end depends on when the recorder woke.
    far, near = (open_run(f"{place}/cases/3").trace(all_columns=True) for place in ("far", "near"))
    assert far.equals(near)

    # The worker must not keep the module that the last sweep sent.
    Path("code/gains.py").write_text("SCALE = 0\n")
    assert sweep(file, "--seeds", "1", "--scheduler", cluster.address)[0]["peak_p_mw"] == 0

    def rollout(*where):
        command = ["rollout", write_scenario(scenario(buses=[30, 32])), "--json", "--no-figure", *where]
        return json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)["rows"]

    assert rollout("--scheduler", cluster.address, "--out", "stages") == rollout("--in-process")
    assert len(open_run("stages/cases/fleet-002").summary["agents"]) == 2


@pytest.mark.slow
def test_a_sweep_that_loses_its_scheduler_stops_and_resumes_locally(cluster, spawn):
    args = [own_law(), "--vary", "inverter.params.r=10,20", "--out", "out"]
    Path("hold").touch()
    process = spawn("sweep", *args, "--scheduler", cluster.address)
    wait_until(lambda: pids_at(20))
    cluster.scheduler.kill()
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 1
    assert "error: lost the Dask scheduler" in errors
    Path("hold").unlink()
    assert [row["ok"] for row in sweep(*args)] == [True, True]


@pytest.mark.slow
def test_workers_get_a_user_s_device_models_and_dyr_data(cluster):
    case = with_own_governor()
    case["grid"]["dyr_file"] = "own.dyr"
    Path("own.dyr").write_text("32 'TGOV1' 1 0.05 0.5 10 0 1 1 0 /\n")
    with Path("code/own.py").open("a") as file:
        file.write(f"\nPath({str(Path('places').absolute())!r}).open('a').write(__file__ + '\\n')\n")
    args = [write_scenario(case), "--vary", "device.params.R=0.05,0.02", "--keep-runs"]
    far = sweep(*args, "--out", "far", "--scheduler", cluster.address)
    assert "idroop-case-" in Path("places").read_text()  # a worker imported a copy
    assert far == sweep(*args, "--out", "near") and far[0]["final_hz"] != far[1]["final_hz"]
    assert Path("far/cases/1/scenario.toml").read_bytes() == Path("near/cases/1/scenario.toml").read_bytes()


def test_a_malformed_scheduler_address_is_refused():
    require(find_spec("distributed"), "the dask extra")
    with pytest.raises(InputError, match=r"`scheduler`: .*unknown address scheme"):
        sweep(write_scenario(scenario()), "--seeds", "2", "--scheduler", "bogus://127.0.0.1:1")


@pytest.mark.slow
def test_siting_and_contingencies_give_the_local_results(cluster):
    data = scenario(buses=[30, 32, 34], link={"rating_mw": 9.0})
    for study in (partial(idroop_rt.siting, data, 2), partial(idroop_rt.contingencies, data, "generators")):
        assert study(scheduler=cluster.address).rows == study().rows
