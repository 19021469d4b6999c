"""What an agent on shared memory can reach, cost and leave behind."""

import gc
import os
import signal
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from idroop_rt import Simulation, run
from idroop_rt.protocol.server import MAX_UNANSWERED
from support import descendants, is_alive, logged, scenario, wait_until, write_scenario
from support.misbehaving import FAULTY
from support.transports import SHARED, agent_processes, both_transports, linux_only, session_of

pytestmark = linux_only

HALF_WRITER = '''
import os, signal, struct
from idroop_rt import Controller
from idroop_rt.agent import shared_memory

class HalfWriter(Controller):
    """Answers 1 MW. At step 5 it writes part of an answer of 777 MW, and is struck before its post."""

    def __init__(self, signal_name, byte_count):
        whole, self.t_s = shared_memory.ANSWER, 0.0

        class Answer:
            def pack_into(memory, offset, p_mw, at_s):
                if 0.24 < self.t_s < 0.26:
                    memory[offset : offset + byte_count] = whole.pack(777.0, at_s)[:byte_count]
                    self.t_s = 0.0  # only once
                    os.kill(os.getpid(), getattr(signal, signal_name))
                whole.pack_into(memory, offset, p_mw, at_s)

        shared_memory.ANSWER = Answer

    def update(self, t_s, f_hz):
        self.t_s = t_s
        return 1.0
'''


def mapped_memories(pid):
    lines = Path(f"/proc/{pid}/maps").read_text().splitlines()
    return {int(line.split()[4]) for line in lines if "memfd:idroop-rt" in line}


def open_files(pid):
    """The inode of each descriptor but the standard ones, with what it is."""
    files = [file for file in Path(f"/proc/{pid}/fd").iterdir() if int(file.name) > 2 and file.exists()]
    found = {(file.stat().st_ino, str(file.readlink())) for file in files}
    return {(inode, name) for inode, name in found if not name.startswith(("anon_inode", os.devnull))}


@pytest.mark.parametrize(
    ("name", "clock", "byte_count"),
    [("SIGKILL", "lockstep", 8), ("SIGSTOP", "lockstep", 16), ("SIGKILL", "realtime", 16), ("SIGSTOP", "realtime", 8)],
)
def test_half_an_answer_neither_blocks_the_server_nor_reaches_it(name, clock, byte_count):
    Path("half.py").write_text(HALF_WRITER)
    params = {"signal_name": name, "byte_count": byte_count}
    timing = {"clock": clock, "step_s": 0.05, "duration_s": 1e3}
    agents = SHARED | {"on_failure": "continue", "timeout_s": 0.6}
    data = scenario("half.py:HalfWriter", [30], params=params, run=timing, event=[], agents=agents)
    data["inverter"].append({"buses": [31], "controller": "droop"})
    with closing(session_of(data)) as session:
        session.advance(6)
        (failure,) = wait_until(lambda: session.advance(1) or logged("out", "agent_failed"))
        wait_until(lambda: session.advance(1) or session.source.answered_step[1] > failure["step"])
    trace = session.result.trace(all_columns=True)
    assert failure["bus"] == 30
    assert ("signal 9" if name == "SIGKILL" else "no answer") in failure["reason"]
    assert set(trace["p_mw_30"]) <= {0.0, 1.0}
    assert 0 <= trace["answered_step_30"].max() <= 4


@pytest.mark.parametrize("per_process", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_in_real_time_a_frozen_agent_whose_ring_is_full_recovers(per_process):
    timing = {"clock": "realtime", "duration_s": 1e4, "speed": 20.0}
    agents = SHARED | {"per_process": per_process, "timeout_s": 0.2}
    with closing(session_of(scenario(FAULTY, [30, 31], run=timing, event=[], agents=agents))) as session:
        agent = agent_processes(1)[0]
        agent.suspend()
        wait_until(lambda: agent.status() == psutil.STATUS_STOPPED)
        session.advance(MAX_UNANSWERED + 100)
        wait_until(lambda: session.advance(1) or logged("out", "agent_failed"))
        agent.resume()
        wait_until(lambda: session.advance(20) or min(session.source.answered_step) > MAX_UNANSWERED + 100)
        wait_until(lambda: session.advance(1) or logged("out", "agent_recovered"))
    trace = session.result.trace(all_columns=True)
    assert session.result.summary["agents"][0]["late"] >= MAX_UNANSWERED
    for bus in (30, 31):  # each setpoint is the answer to the step that it is said to be
        answered = trace[trace[f"answered_step_{bus}"] >= 0]
        assert list(answered[f"p_mw_{bus}"]) == pytest.approx(list(1 + 0.01 * answered[f"answered_step_{bus}"]))


def test_an_agent_holds_only_its_own_memory_and_descriptors():
    with Simulation(scenario(FAULTY, [30, 31, 32], params={"child": True}, agents=SHARED), out="out") as simulation:
        simulation.step()
        agents = agent_processes(3)
        forker, memories = agents[0].parent(), [mapped_memories(agent.pid) for agent in agents]
        assert [len(own) for own in memories] == [1, 1, 1]
        assert len(set.union(*memories)) == 3
        assert set.union(*memories) <= mapped_memories(os.getpid())
        assert not mapped_memories(forker.pid)
        assert [name.partition(":")[0] for _, name in open_files(forker.pid)] == ["socket"]
        held = [open_files(process.pid) for process in (*agents, forker)]
        assert sum(map(len, held)) == len(set.union(*held))
        for agent, own, files in zip(agents, memories, held, strict=False):
            assert {inode for inode, name in files if "memfd" in name} <= own
            assert Path(f"/proc/{forker.pid}/fd/0").readlink().name not in {name for _, name in files}
            (child,) = agent.children()
            assert not mapped_memories(child.pid) and not any("memfd" in name for _, name in open_files(child.pid))


def test_a_killed_server_leaves_no_process_and_no_named_memory(spawn):
    data = scenario(buses=[30, 31], run={"duration_s": 1e6}, agents=SHARED)
    server = spawn("run", write_scenario(data), "--out", "out")
    agents = agent_processes(2)
    family = [*descendants(server.pid)[0], *agents]
    # Other programs use /dev/shm too, so it is not compared as a whole.
    for pid in (server.pid, *(member.pid for member in family)):
        assert "/dev/shm" not in Path(f"/proc/{pid}/maps").read_text()
        assert not [file for file in psutil.Process(pid).open_files() if file.path.startswith("/dev/shm")]
    assert not list(Path("/dev/shm").glob("*idroop*"))
    agents[0].suspend()
    server.send_signal(signal.SIGKILL)
    wait_until(lambda: not any(is_alive(member.pid) for member in family))


def switches(agent):
    return sum(agent.num_ctx_switches())


def test_an_agent_sleeps_while_lockstep_is_paused():
    with Simulation(scenario(buses=[30], agents=SHARED), out="out") as simulation:
        (agent,) = agent_processes(1)
        for _ in range(50):
            simulation.step()
        wait_until(lambda: agent.status() == psutil.STATUS_SLEEPING)
        before, launcher_turns = switches(agent), switches(agent.parent())
        wait_until(lambda: switches(agent.parent()) >= launcher_turns + 4)  # the launcher asks it now and then
        assert agent.status() == psutil.STATUS_SLEEPING
        assert switches(agent) <= before + 1


def test_at_a_long_real_time_step_an_agent_wakes_once_for_each():
    data = scenario(buses=[30], run={"clock": "realtime", "step_s": 0.1}, agents=SHARED)
    with closing(session_of(data)) as session:
        (agent,) = agent_processes(1)
        session.advance(1)
        before = agent.num_ctx_switches().voluntary
        for _ in range(4):
            session.advance(1)
            wait_until(lambda: agent.status() == psutil.STATUS_SLEEPING)
        assert agent.num_ctx_switches().voluntary - before <= 2 * 4


@both_transports
def test_many_runs_in_one_process_leak_no_descriptor_and_no_mapping():
    def held():
        return psutil.Process().num_fds(), mapped_memories(os.getpid())

    events = [{"kind": "kill_agent", "at_s": 0.05, "bus": 30}]
    policy = {"on_failure": "restart", "restart_backoff_s": 0.02}
    data = scenario(buses=[30, 31], link={"delay_s": 0.03}, run={"duration_s": 0.2}, event=events, agents=policy)
    run(data)
    gc.collect()
    gc.disable()  # a run must not count on a collection that may come much later
    try:
        before = held()
        for _ in range(3):
            assert run(data).status == "completed"
        assert held() == before
    finally:
        gc.enable()
