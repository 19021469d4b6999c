"""Worker processes on this machine, which never outlive the study."""

import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing import get_context, set_start_method
from multiprocessing.connection import Connection, wait
from types import ModuleType

from idroop_rt.common.parent_watch import exit_with_parent
from idroop_rt.common.text import plain_message
from idroop_rt.errors import word_warnings_plainly
from idroop_rt.studies.execution.case import Case, Summary, attempt_case, lost

_ATTEMPTS = 2


class _Worker:
    """A pool of one, since a death breaks a whole pool and would not tell which case caused it."""

    def __init__(self, scratch: str) -> None:
        context = get_context("spawn")
        self._worker_end, self._parent_end = context.Pipe(duplex=False)
        self.executor = ProcessPoolExecutor(1, context, _set_up_worker, (self._worker_end, scratch))

    def close(self) -> None:
        self._parent_end.close()
        self.executor.shutdown(cancel_futures=True)
        self._worker_end.close()


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A new worker would otherwise run the user's script again, and with it the study."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _set_up_worker(parent_pipe: Connection, scratch: str) -> None:
    tempfile.tempdir = scratch  # so that a killed worker leaves no files
    set_start_method(None, force=True)  # a controller's own pools start as in any other process, not as we did
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    word_warnings_plainly(lambda text: print(plain_message(text), flush=True))
    logging.getLogger("idroop_rt").addHandler(logging.NullHandler())
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=lambda: (wait([parent_pipe]), os._exit(1)), daemon=True).start()
    else:
        os.setpgid(0, 0)  # Ctrl-C is for the parent
        os.dup2(parent_pipe.fileno(), 0)
        exit_with_parent()


def _attempt(case: Case) -> Summary:
    try:
        return attempt_case(case)
    except KeyboardInterrupt:  # someone ended this worker, which must not read as the user's Ctrl-C
        os._exit(1)


class LocalPool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._scratch = tempfile.TemporaryDirectory(prefix="idroop-", ignore_cleanup_errors=True)
        self._idle: list[_Worker] = []
        self._busy: dict[Future[Summary], tuple[_Worker, Case]] = {}
        self._deaths: dict[int, int] = {}

    def capacity(self) -> int:
        return self._size

    def submit(self, case: Case) -> Future[Summary]:
        worker = self._idle.pop() if self._idle else _Worker(self._scratch.name)
        try:
            with _main_hidden():
                future = worker.executor.submit(_attempt, case)
        except BrokenProcessPool as error:  # it died while idle
            future = Future()
            future.set_exception(error)
        except BaseException:
            worker.close()
            raise
        self._busy[future] = worker, case
        return future

    def collect(self, future: Future[Summary]) -> Summary | None:
        worker, case = self._busy.pop(future)
        deaths = self._deaths.pop(id(case), 0) + 1
        if not isinstance(future.exception(), BrokenProcessPool):
            self._idle.append(worker)
            return future.result()
        worker.close()
        if deaths == _ATTEMPTS:
            return lost()
        self._deaths[id(case)] = deaths
        return None

    def close(self) -> None:
        for worker in [*self._idle, *(worker for worker, _ in self._busy.values())]:
            worker.close()
        self._scratch.cleanup()
