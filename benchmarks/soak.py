"""Kill and freeze the agents of a real-time run at random, then check that nothing hung, leaked or was lost."""

import argparse
import json
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
import tomli_w

COMMAND = (sys.executable, "-P", "-m", "idroop_rt")
TIMEOUT_S = 2.0
FREEZES_S = {"short freeze": (0.05, TIMEOUT_S / 2), "long freeze": (1.5 * TIMEOUT_S, 2.5 * TIMEOUT_S)}
START_PATIENCE_S = 120.0
END_PATIENCE_S = 30.0
MAX_STALL_S = 5.0
ORPHAN_PATIENCE_S = 3.0
MAX_GROWTH_MB = 5.0
POLL_S = 0.05


def write_scenario(file: Path, duration_s: float, seed: int, transport: str) -> None:
    scenario = {
        "run": {"duration_s": duration_s, "clock": "realtime", "seed": seed},
        "noise": {"power": 0.01, "frequency": 0.001},
        "agents": {"on_failure": "restart", "timeout_s": TIMEOUT_S, "transport": transport},
        "inverter": [{"buses": "generators", "controller": "idroop"}],
        "event": [{"kind": "power_step", "at_s": 1.0, "bus": 30, "p_mw": -50.0}],
    }
    file.write_text(tomli_w.dumps(scenario), encoding="utf-8")


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def is_agent(process: psutil.Process) -> bool:
    """A forked agent keeps its forker's command line, but takes a name of its own."""
    with suppress(psutil.NoSuchProcess):
        return is_alive(process) and (process.name().startswith("agent ") or "idroop_rt.agent" in process.cmdline())
    return False


class Soak:
    """Signals only the run that it started and that run's descendants. psutil refuses an id that was reused."""

    def __init__(self, folder: Path, duration_s: float, fault_count: int, seed: int, transport: str) -> None:
        self.out, self.duration_s = folder / "run", duration_s
        self.faults: Counter[str] = Counter()
        self.memory_mb: list[float] = []
        self.longest_stall_s = 0.0
        self.seen: set[psutil.Process] = set()
        self._random = random.Random(seed)
        kinds = ["kill", "short freeze", "kill", "long freeze"]
        self._due = sorted(
            (self._random.uniform(0.05, 0.9) * duration_s, kinds[number % len(kinds)]) for number in range(fault_count)
        )
        self._thaw_at_s: dict[psutil.Process, float] = {}
        write_scenario(folder / "soak.toml", duration_s, seed, transport)
        with (folder / "run.log").open("wb") as log:
            command = [*COMMAND, "run", str(folder / "soak.toml"), "--out", str(self.out), "--no-figure"]
            self.server = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def watch(self) -> bool:
        """Whether the run ended by itself, in time."""
        if not self._wait(self._is_stepping, START_PATIENCE_S):
            return False
        began_s = grew_s = time.monotonic()
        trace_bytes = 0
        # The last second is left out: the run then reads its trace back, for the summary.
        while self.server.poll() is None and (now_s := time.monotonic()) - began_s < self.duration_s - 1.0:
            self._disturb(now_s - began_s)
            with suppress(psutil.NoSuchProcess):
                self.memory_mb.append(self.server.memory_info().rss / 1e6)
            self.longest_stall_s = max(self.longest_stall_s, now_s - grew_s)
            if (size := (self.out / "trace-0.arrows").stat().st_size) > trace_bytes:
                trace_bytes, grew_s = size, now_s
            time.sleep(POLL_S)
        return self._wait(lambda: False, END_PATIENCE_S)  # whoever is still frozen is the run's to clear away

    def _is_stepping(self) -> bool:
        events = self.out / "events.jsonl"
        return events.exists() and b"agent_started" in events.read_bytes() and (self.out / "trace-0.arrows").exists()

    def _wait(self, condition: Callable[[], bool], patience_s: float) -> bool:
        give_up_s = time.monotonic() + patience_s
        while self.server.poll() is None and not condition():
            if time.monotonic() > give_up_s:
                return False
            self._children()
            time.sleep(POLL_S)
        return True

    def _children(self) -> list[psutil.Process]:
        with suppress(psutil.NoSuchProcess):
            children = sorted(self.server.children(recursive=True), key=lambda child: child.pid)
            self.seen.update(children)
            return children
        return []

    def _disturb(self, t_s: float) -> None:
        for agent in [agent for agent, at_s in self._thaw_at_s.items() if at_s <= t_s]:
            del self._thaw_at_s[agent]
            with suppress(psutil.NoSuchProcess):
                agent.resume()
        children = self._children()
        if not self._due or self._due[0][0] > t_s:
            return
        agents = [child for child in children if child not in self._thaw_at_s and is_agent(child)]
        if not agents:
            return
        kind, agent = self._due[0][1], agents[int(self._random.random() * len(agents))]
        with suppress(psutil.NoSuchProcess):  # the fault then stays due
            if kind == "kill":
                agent.kill()
            else:
                agent.suspend()
                self._thaw_at_s[agent] = t_s + self._random.uniform(*FREEZES_S[kind])
            self.faults[kind] += 1
            del self._due[0]

    def orphans(self) -> list[psutil.Process]:
        psutil.wait_procs(list(self.seen), timeout=ORPHAN_PATIENCE_S)
        return [process for process in self.seen if is_alive(process)]

    def clear_away(self) -> None:
        self._children()
        for process in (self.server, *self.seen):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.server.wait()


def check_memory(samples_mb: list[float]) -> tuple[bool, str]:
    """The last quarter against the second, since the first is still warming up."""
    quarter = len(samples_mb) // 4
    if not quarter:
        return False, "too few samples"
    early, late = statistics.median(samples_mb[quarter : 2 * quarter]), statistics.median(samples_mb[-quarter:])
    return late - early <= MAX_GROWTH_MB, f"{early:.1f} MB, then {late:.1f} MB; peak {max(samples_mb):.1f} MB"


def check_replay(out: Path, patience_s: float) -> tuple[bool, str]:
    command = [*COMMAND, "replay", str(out), "--out", str(out.with_name("replay"))]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=patience_s, check=False)
    except subprocess.TimeoutExpired:
        return False, "it did not end"
    return done.returncode == 0, "bit for bit" if done.returncode == 0 else (done.stderr + done.stdout)[-400:]


def soak(folder: Path, duration_s: float, fault_count: int, seed: int, transport: str) -> bool:
    run = Soak(folder, duration_s, fault_count, seed, transport)
    try:
        ended = run.watch()
        orphans = run.orphans()
    finally:
        run.clear_away()
    file = run.out / "summary.json"
    summary = json.loads(file.read_bytes()) if file.exists() else {}
    checks = {
        "completed": (run.server.returncode == 0, f"{summary.get('status')}, {summary.get('steps')} steps"),
        "faults sent": (run.faults.total() == fault_count, ", ".join(f"{k}: {n}" for k, n in run.faults.items())),
        "no hang": (
            ended and run.longest_stall_s <= MAX_STALL_S,
            f"the trace stood still for {run.longest_stall_s:.2f} s at most",
        ),
        "no orphan": (not orphans, f"{len(orphans)} left of {len(run.seen)} processes"),
        "flat memory": check_memory(run.memory_mb),
        "identical replay": check_replay(run.out, START_PATIENCE_S + duration_s),
    }
    for name, (passed, figures) in checks.items():
        print(f"{name:<18}{'ok' if passed else 'FAILED':<8}{figures}")
    agents = summary.get("agents", [])
    counts = {key: summary.get(key) for key in ("agent_failures", "missed_steps", "clock_slips")}
    counts["restarts"] = sum(agent["restarts"] for agent in agents)
    counts["missed answers"] = sum(agent["missed"] for agent in agents)
    counts["running at the end"] = sum(agent["health"] == "running" for agent in agents)
    for name, count in counts.items():
        print(f"{name.replace('_', ' '):<26}{count}")
    return all(passed for passed, _ in checks.values())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0, help="how long the run lasts (default: 10)")
    parser.add_argument("--faults", type=int, default=100, help="how many kills and freezes (default: 100)")
    parser.add_argument("--seed", type=int, default=0, help="seeds the faults and the noise (default: 0)")
    parser.add_argument(
        "--transport", choices=["zeromq", "shared_memory"], default="zeromq", help="agents.transport (default: zeromq)"
    )
    arguments = parser.parse_args()
    if not 0.25 <= arguments.minutes <= 1e4 or arguments.faults < 0 or arguments.seed < 0:
        parser.error("--minutes must be from 0.25 to 10000, and --faults and --seed 0 or more")
    folder = Path(tempfile.mkdtemp(prefix="idroop-soak-"))
    print(f"soaking for {arguments.minutes:g} min in {folder}, which is kept if a check fails", file=sys.stderr)
    if not soak(folder, round(60 * arguments.minutes), arguments.faults, arguments.seed, arguments.transport):
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
