"""Running many scenarios: here, on the local cores or on a cluster. Every study goes through here."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol, Self

from idroop_rt.errors import InputError
from idroop_rt.plugins.entry_points import load_for_scheduler
from idroop_rt.scenario.schema import device_classes
from idroop_rt.studies.execution.case import Case, Networks, Summary, attempt_case, launched_laws, run_case
from idroop_rt.studies.execution.local_pool import LocalPool
from idroop_rt.studies.execution.remote_case import RemotePool

MAX_JOBS = 256
# About the work that one core does while a worker process starts.
_STEPS_WORTH_A_POOL = 50_000
_STEP_COSTS = {"linear": 1, "ac": 10, "detailed": 30}
_CHECK_CAPACITY_EVERY_S = 1.0


class Pool(Protocol):
    def capacity(self) -> int:
        """How many cases to have under way."""

    def submit(self, case: Case) -> Future[Any]: ...

    def collect(self, future: Future[Any]) -> Summary | None:
        """None asks for the case to be submitted again."""

    def close(self) -> None: ...


class Workers:
    """Where cases run, for the length of a ``with`` block. Local processes start when first needed."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        if jobs is not None and scheduler is not None:
            raise InputError("`jobs` and `scheduler` cannot be combined; a cluster uses all its workers")
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise InputError(f"`jobs`: must be from 1 to {MAX_JOBS}, not {jobs}")
        self._jobs = jobs
        self._pool: Pool | None = None
        self._steps_here = 0.0
        if scheduler is not None:
            if not scheduler.strip():
                raise InputError("`scheduler`: give an address, such as tcp://127.0.0.1:8786")
            self._pool = RemotePool(load_for_scheduler("pools", scheduler)(scheduler))

    def pool_for(self, cases: Sequence[Case]) -> Pool | None:
        if not isinstance(self._pool, RemotePool) and any(map(_is_defined_here, cases)):
            return None
        self._steps_here += sum(map(_steps_of, cases))  # a search asks for many small batches
        if self._pool is None and (self._jobs or self._steps_here >= _STEPS_WORTH_A_POOL or any(map(_is_risky, cases))):
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            self._pool = LocalPool(self._jobs or min(cores or 1, MAX_JOBS))
        return self._pool

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()


def run_cases(
    cases: Sequence[Case],
    on_done: Callable[[int, Summary], None] = lambda index, summary: None,
    workers: Workers | None = None,
    *,
    keep_invalid: bool = False,
) -> list[Summary]:
    """The summaries, in the order of the cases. ``on_done`` is called as each one ends.

    Without ``workers`` they run in this process. An invalid case raises InputError, unless ``keep_invalid``.
    """
    pool = workers.pool_for(cases) if workers else None
    ended = _run_in(pool, cases) if pool else enumerate(map(attempt_case if keep_invalid else run_case, cases))
    summaries = {}
    for index, summary in ended:
        if summary["status"] == "invalid" and not keep_invalid:
            raise InputError(summary["reason"])
        summaries[index] = summary
        on_done(index, summary)
    return [summaries[index] for index in range(len(cases))]


def _run_in(pool: Pool, cases: Sequence[Case]) -> Iterator[tuple[int, Summary]]:
    cases = list(map(Networks().attach, cases))
    waiting, running = deque(range(len(cases))), dict[Future[Any], int]()
    while waiting or running:
        capacity = pool.capacity()
        while waiting and len(running) < capacity:
            index = waiting.popleft()
            running[pool.submit(cases[index])] = index
        for future in wait(running, _CHECK_CAPACITY_EVERY_S, FIRST_COMPLETED).done:
            index = running.pop(future)
            if (summary := pool.collect(future)) is None:
                waiting.appendleft(index)
            else:
                yield index, summary


def _classes(case: Case) -> list[str]:
    return [*device_classes(case.scenario), *(controller for _, _, controller, _ in launched_laws(case.scenario))]


def _is_defined_here(case: Case) -> bool:
    """No other process can import a class of a script or a notebook."""
    return any(name.startswith("__main__:") for name in _classes(case))


def _is_risky(case: Case) -> bool:
    """A user's own code gets a worker however short it is, since it may take its process down."""
    return not case.in_process or any(":" in name for name in _classes(case))


def _steps_of(case: Case) -> float:
    run = case.scenario.run
    return run.duration_s / run.step_s * _STEP_COSTS[case.scenario.grid.model]
