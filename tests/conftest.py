import os
from pathlib import Path

import pytest
from hypothesis import settings

from support import start_process

pytest_plugins = [
    "support.browser",
    "support.cluster",
    "support.namespaces",
    "support.process_guard",
    "support.transports",
]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # The network cache lasts from one test run to the next, and stays out of the user's own.
    os.environ.setdefault("IDROOP_RT_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "networks"))
    # Idle OpenBLAS threads sleep at once. Their spinning is otherwise a fifth of each start-up's CPU time.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def spawn():
    """``start_process``, in the background. Whatever still runs when the test ends is killed."""
    started = []

    def start(*args, **options):
        started.append(start_process(*args, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        for stream in (process.stdin, process.stdout, process.stderr):
            if stream:
                stream.close()
