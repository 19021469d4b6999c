"""Today's code against what the released code wrote. Only the public API and the command line are used."""

import io
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from math import tau
from pathlib import Path

import msgpack
import numpy as np
import pandas
import pytest
import zmq

from idroop_rt import open_run
from idroop_rt.cli import main
from support import STORED, endpoint_of, logged, require, wait_until

RUNS = ["run-format-1", "run-ac", "run-playback", "run-realtime", "run-failed", "run-detailed"]
STUDIES = {
    "study-rollout": "rollout inputs/step.toml --in-process",
    "study-screen": "rollout inputs/step.toml --screen --metric delay_margin_s",
    "study-sweep": "sweep inputs/step.toml --vary inverter.params.nu=0.05,0.1 --seeds 2 --set noise.power=0.01",
    "study-compare": "compare inputs/step.toml run-ac --in-process",
}
PATIENCE_MS = 60_000


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


COMMANDS = read_json(STORED / "printed/commands.json")
JSON_KEYS = read_json(STORED / "printed/json-keys.json")


def differences(old, new, ignoring=(), place=""):
    """Where ``new`` has lost or changed a part of ``old``. It may have more keys, and other last digits."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key} is lost" for key in old if key not in new]
        shared = [key for key in old if key in new and key not in ignoring]
        return found + [one for key in shared for one in differences(old[key], new[key], ignoring, f"{place}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [one for index, pair in pairs for one in differences(*pair, ignoring, f"{place}/{index}")]
    expected = pytest.approx(old, rel=1e-9, abs=1e-12) if isinstance(old, float) else old
    return [] if type(new) is type(old) and new == expected else [f"{place} is {new!r}, and was {old!r}"]


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in {prefix + key} | key_paths(item, f"{prefix}{key}.")}
    return {path for item in value for path in key_paths(item, prefix)} if isinstance(value, list) else set()


def call_main(words, folder):
    sys.argv, status = ["idroop-rt", *words], 0
    os.environ["COLUMNS"] = "400"  # so that no line of help begins with a flag that it only mentions
    with chdir(folder), redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            main()
        except SystemExit as ended:
            status = ended.code or 0
    return status, stdout.getvalue(), stderr.getvalue()


@pytest.fixture(scope="module")
def command():
    """Run a command line and return what it printed. All share one process, which saves a second of imports each."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:

        def call(line, statuses=(0,)):
            status, stdout, stderr = process.submit(call_main, line.split(), Path.cwd()).result()
            assert status in statuses, f"{line}: exit status {status}\n{stdout}\n{stderr}"
            return stdout

        yield call


@pytest.fixture(autouse=True)
def _work_on_a_copy(_work_in_a_scratch_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def test_a_lost_key_and_a_changed_value_count_as_differences():
    old = {"rows": [{"f_hz": 60.0, "ok": True}]}
    assert differences(old, {"rows": [{"f_hz": 60.0 + 1e-13, "ok": True, "more": 1}]}) == []
    for rows in ([], [{"f_hz": 60.0}], [{"f_hz": 60.000001, "ok": True}], [{"f_hz": 60.0, "ok": 1}]):
        assert len(differences(old, {"rows": rows})) == 1


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_and_exports(command, name):
    result = open_run(name)
    # A check on a run that ended early is no longer judged.
    assert differences(read_json(f"{name}/summary.json"), result.summary, ignoring=["passed"]) == []
    assert result.events() == [json.loads(line) for line in Path(name, "events.jsonl").read_text().splitlines()]
    assert result.scenario.run.step_s == result.summary["step_s"]
    command(f"export {name} --all-columns --csv trace.csv --parquet trace.parquet")
    assert Path("trace.csv").read_text() == Path(f"printed/{name}.csv").read_text()
    assert pandas.read_parquet("trace.parquet").equals(result.trace(all_columns=True))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_replays(command, name):
    # Not bit for bit, since BLAS differs between machines. The command then exits with 1.
    command(f"replay {name} --out again", statuses=(0, 1))
    again, original = open_run("again"), read_json(f"{name}/summary.json")
    trace = again.trace(all_columns=True)
    expected = pandas.read_csv(f"printed/{name}.csv", float_precision="round_trip")
    assert list(trace) == list(expected)
    tolerance = 1e-7 if name == "run-detailed" else 1e-12  # its network is solved by iteration
    np.testing.assert_allclose(trace.to_numpy(), expected.to_numpy(), rtol=0, atol=tolerance)
    assert (again.status, len(trace)) == (original["status"], original["steps"])
    assert again.summary["nadir_hz"] == pytest.approx(original["nadir_hz"], abs=tolerance)


@pytest.mark.parametrize(("name", "version"), [("run-ac", 1), ("run-detailed", 2)])
def test_only_a_network_with_devices_is_written_in_version_2(command, name, version):
    command(f"replay {name} --out again", statuses=(0, 1))
    for folder in (name, "again"):
        with np.load(f"{folder}/network.npz") as stored:
            assert json.loads(str(stored["header"]))["format"] == version


def report_shows(folder, f_hz):
    cells = re.findall(r">\s*(\d+\.\d+)", Path(folder, "report.html").read_text(encoding="utf-8"))
    return pytest.approx(f_hz, abs=5e-5) in map(float, cells)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_reported(command, name):
    command(f"report {name}")
    assert report_shows(name, read_json(f"{name}/summary.json")["nadir_hz"])


def test_the_runs_are_compared(command):
    folders = [*RUNS, "study-compare/cases/1", min(Path("study-rollout/cases").iterdir()).as_posix()]
    rows = json.loads(command(f"compare {' '.join(folders)} --json --no-figure", statuses=(1,)))["rows"]
    summaries = [read_json(f"{folder}/summary.json") for folder in folders]
    assert differences([{key: one[key] for key in ("status", "ok", "nadir_hz")} for one in summaries], rows) == []


@pytest.mark.parametrize("name", [*STUDIES, "study-sweep-stopped"])
def test_a_study_is_reported(command, name):
    command(f"report {name}")
    nadirs_hz = [row.get("nadir_hz") or row["predicted_nadir_hz"] for row in read_json(f"{name}/study.json")["rows"]]
    assert len(nadirs_hz) >= 2
    assert [f_hz for f_hz in nadirs_hz if not report_shows(name, f_hz)] == []


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_comes_out_the_same_over_its_old_folder(command, name):
    study = json.loads(command(f"{STUDIES[name]} --out {name} --overwrite --no-figure --json"))
    wording_and_paths = ["notes", "left_out", "fingerprints", "folder", "network"]
    assert differences(read_json(STORED / name / "study.json"), study, ignoring=wording_and_paths) == []


def test_a_stopped_sweep_keeps_its_rows_when_another_is_sent_to_its_folder(command):
    command(f"{STUDIES['study-sweep']} --out study-sweep-stopped", statuses=(2,))
    study = read_json("study-sweep-stopped/study.json")
    assert study == read_json(STORED / "study-sweep-stopped/study.json")
    assert (study["finished"], len(study["rows"])) == (False, 2)


def test_the_keys_connect_an_operator_and_an_agent_to_a_server(command, spawn):
    for key in Path("keys").iterdir():
        key.chmod(0o600)
    options = ("--bind", "tcp://127.0.0.1:*", "--key", "keys/server.key", "--out", "out", "--no-figure")
    server = spawn("serve", "inputs/external.toml", *options)
    url = endpoint_of("out")
    command(f"ctl status --connect {url} --key keys/operator.key")
    agent = spawn("agent", "--connect", url, "--key", "keys/bus-2.key", "--bus", 2, "--controller", "droop")
    assert (server.wait(60), agent.wait(60)) == (0, 0)
    trace = open_run("out").trace()
    assert trace["p_mw_2"].max() > 0.1
    np.testing.assert_allclose(trace["p_mw_2"], tau * 100 / 15 * (60 - trace["f_hz_2"]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("part", ["core", "helics", "mosaik"])
def test_the_program_that_uses_every_public_name_prints_the_same(part):
    require(part == "core" or find_spec(part), f"the {part} extra")
    done = subprocess.run([sys.executable, "public_api.py", part], capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr
    assert differences(read_json(f"printed/public_api-{part}.json"), json.loads(done.stdout)) == []


def flags_listed(help_text):
    """Those that begin a line, with any others that follow at once, as in ``--figure  --no-figure``."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", help_text)
    return set(re.findall(r"--[\w-]+", " ".join(re.findall(r"^[│|*\s]*((?:--[\w-]+[ ,/]*)+)", plain, re.MULTILINE))))


@pytest.mark.parametrize("name", [name for name in COMMANDS if name.startswith("idroop-rt")])
def test_a_command_still_takes_its_flags(command, name):
    words, flags = name.removeprefix("idroop-rt"), COMMANDS[name]
    assert {flag.split()[0] for flag in flags} <= flags_listed(command(f"{words} --help"))
    command(f"{words} {' '.join(flags).replace('VALUE', '1')} --help")


def test_the_helics_command_still_takes_its_flags():
    printed = subprocess.check_output([sys.executable, "-m", "idroop_adapters.helics", "--help"], text=True)
    assert {flag.split()[0] for flag in COMMANDS["python -m idroop_adapters.helics"]} <= flags_listed(printed)


@pytest.mark.parametrize("line", JSON_KEYS, ids=lambda line: line.split()[0])
def test_json_output_keeps_its_keys(command, line):
    assert set(JSON_KEYS[line]) - key_paths(json.loads(command(line))) == set()


def conversation(name):
    """Who sent each frame, and its bytes."""
    lines = map(json.loads, Path(f"protocol-1/{name}.jsonl").read_text().splitlines())
    return [(line["from"], bytes.fromhex(line["hex"])) for line in lines]


def unbatched(frame):
    """The single messages that a frame stands for, since either side may batch as it likes."""
    message = msgpack.unpackb(frame)
    if message["type"] not in ("measurements", "setpoints"):
        return [message]
    columns = {key: value for key, value in message.items() if isinstance(value, list)}
    rows = zip(*columns.values(), strict=True)
    return [{"type": message["type"].removesuffix("s"), **dict(zip(columns, row, strict=True))} for row in rows]


def play(name, side, send, receive, ignoring):
    """Send one side's stored frames, and expect the other side's in between."""
    received = []
    for sender, frame in conversation(name):
        if sender == side:
            send(frame)
            continue
        for expected in unbatched(frame):
            received = received or unbatched(receive())
            message = received.pop(0)
            if "features" in expected:  # more may be offered
                assert set(expected.pop("features")) <= set(message["features"])
            assert differences(expected, message, ignoring) == []


@pytest.fixture
def open_socket():
    context, sockets = zmq.Context(), []

    def make(kind):
        sockets.append(context.socket(kind))
        sockets[-1].rcvtimeo = PATIENCE_MS
        return sockets[-1]

    yield make
    context.destroy(linger=0)


@pytest.mark.parametrize(("name", "delay_s"), [("agent", 0.0), ("agent-batch", 0.08)])
def test_the_server_answers_a_released_agent_as_before(spawn, open_socket, name, delay_s):
    server = spawn("run", "inputs/external.toml", "--set", f"inverter.delay_s={delay_s}", "--out", "out", "--no-figure")
    agent = open_socket(zmq.DEALER)
    agent.connect(endpoint_of("out"))
    play(name, "client", agent.send, agent.recv, ignoring=["reason"])
    assert server.wait(60) == 0
    assert open_run("out").summary["bad_messages"] == 0


@pytest.mark.parametrize(("name", "bus", "status"), [("agent", 2, 0), ("agent-batch", 2, 0), ("agent-refused", 99, 2)])
def test_the_agent_answers_a_released_server_as_before(spawn, open_socket, name, bus, status):
    server = open_socket(zmq.ROUTER)
    url = f"tcp://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}"
    agent = spawn("agent", "--connect", url, "--bus", bus, "--controller", "droop")
    routing_ids = []

    def receive():
        routing_id, frame = server.recv_multipart()
        routing_ids.append(routing_id)
        return frame

    play(name, "server", lambda frame: server.send_multipart([routing_ids[-1], frame]), receive, ignoring=["pid"])
    assert agent.wait(60) == status


def test_a_live_server_answers_released_clients_with_the_same_keys(spawn, open_socket):
    """Values follow the wall clock here, so only the keys of the replies are compared."""
    server = spawn("run", "inputs/realtime.toml", "--set", "inverter.external=true", "--out", "out", "--no-figure")

    def talk(name):
        """Plays the client of a conversation, one frame for each ``next``."""
        client = open_socket(zmq.DEALER)
        client.connect(endpoint_of("out"))

        def expect(frame):
            expected = msgpack.unpackb(frame)
            while (message := msgpack.unpackb(client.recv()))["type"] != expected["type"]:
                assert message["type"] != "error", message
            assert key_paths(expected) - key_paths(message) == set()
            assert message.get("code") == expected.get("code")

        for sender, frame in conversation(name):
            client.send(frame) if sender == "client" else expect(frame)
            yield

    list(talk("agent-refused"))
    list(talk("agent-leaving"))
    assert wait_until(lambda: logged("out", "agent_failed"))[0]["reason"] == "the agent was stopped"
    list(talk("ctl-status"))
    observer = talk("observer")
    for _ in ("watch", "watching", "state", "renew"):
        next(observer)
    list(talk("ctl-event"))
    next(observer)  # the event
    list(talk("ctl-stop"))
    list(observer)
    assert server.wait(60) == 130
    assert [(event["bus"], event["p_mw"]) for event in logged("out", "power_step")] == [(5, -20.0)]
    assert open_run("out").summary["bad_messages_by_code"] == {"unknown_bus": 1}
