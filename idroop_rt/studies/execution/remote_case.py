"""Sending a case to a machine that has idroop-rt and none of our files, and bringing its results back."""

import json
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

from idroop_rt.common.files import atomic_write
from idroop_rt.errors import RunError, error_context
from idroop_rt.plugins import shipping
from idroop_rt.results.folder import RunFolder
from idroop_rt.scenario.schema import Scenario, device_classes, recording_files
from idroop_rt.studies.execution.case import Case, Summary, attempt_case, launched_laws, lost

Returned = tuple[Summary, dict[str, bytes]]

# The BLAS thread limit and the imported modules belong to the whole process.
_one_at_a_time = threading.Lock()


class ClusterPool(Protocol):
    """Runs a study's cases on a cluster. It is created with the scheduler's address."""

    def capacity(self) -> int:
        """How many tasks to have under way, at least 1. It is asked often, and may raise RunError to end the study."""

    def submit(self, task: Callable[[], object]) -> Future[Any]:
        """Pickle the task, and call it in a worker that has idroop-rt. The worker needs none of the user's files."""

    def collect(self, future: Future[Any]) -> Any:
        """What a finished task returned. None if its worker died at every attempt."""

    def close(self) -> None:
        """Called once, when the study ends. Tasks may still be under way."""


class RemotePool:
    """Implements ``Pool``: packs each case for a ``ClusterPool``, and writes the files that come back."""

    def __init__(self, cluster: ClusterPool) -> None:
        self._cluster = cluster
        self._cases: dict[Future[Any], Case] = {}

    def capacity(self) -> int:
        return self._cluster.capacity()

    def submit(self, case: Case) -> Future[Any]:
        future = self._cluster.submit(partial(run_remote_case, pack(case)))
        self._cases[future] = case
        return future

    def collect(self, future: Future[Any]) -> Summary:
        case, returned = self._cases.pop(future), self._cluster.collect(future)
        return lost() if returned is None else unpack(case, returned)

    def close(self) -> None:
        self._cluster.close()


@dataclass(frozen=True)
class RemoteCase:
    case: Case
    shipments: list[shipping.Shipment]
    """One for each of its ``launched_laws``."""
    device_models: list[shipping.Shipment]
    recording: list[shipping.NamedFile]
    version: str


def pack(case: Case) -> RemoteCase:
    scenario = case.scenario
    with error_context(f"{scenario.source}: controller"):
        shipments = [shipping.pack(controller, params) for _, _, controller, params in launched_laws(scenario)]
    with error_context(f"{scenario.source}: grid.device_models"):
        device_models = [shipping.pack(name, {}) for name in device_classes(scenario)]
    recording = [shipping.pack_file(file) for file in recording_files(scenario) if file.is_file()]
    return RemoteCase(case, shipments, device_models, recording, version("idroop-rt"))


def _with_copies(remote: RemoteCase, unpacker: shipping.Unpacker) -> tuple[Scenario, dict[str, str]]:
    """The scenario as it runs here, and what the sender calls each of its names and paths."""
    scenario, names = remote.case.scenario, {}
    moved: dict[str, Any] = {}
    for (section, number, name, params), shipment in zip(launched_laws(scenario), remote.shipments, strict=True):
        controller, moved[f"{section}.{number}.params"] = unpacker.unpack(shipment, params)
        moved[f"{section}.{number}.controller"], names[controller] = controller, name
    if remote.device_models:
        copies = moved["grid.device_models"] = [unpacker.unpack(shipment, {})[0] for shipment in remote.device_models]
        names |= dict(zip(copies, device_classes(scenario), strict=True))
    if remote.recording and scenario.playback:
        moved["playback.file"] = unpacker.unpack_file(str(scenario.playback.file), *remote.recording)
    return scenario.with_overrides(moved), names | unpacker.originals


def run_remote_case(remote: RemoteCase) -> Returned:
    """On the worker. Its results name the sender's paths, and nothing stays behind."""
    if (own := version("idroop-rt")) != remote.version:
        raise RunError(f"a worker has idroop-rt {own}; install {remote.version} there, as on this machine")
    with _one_at_a_time, tempfile.TemporaryDirectory(prefix="idroop-case-") as scratch:
        root, case = Path(scratch).resolve(), remote.case
        scenario, originals = _with_copies(remote, shipping.Unpacker(root))
        folder = RunFolder(root / "run")
        summary = attempt_case(replace(case, scenario=scenario, out=folder.path))

        def with_original_paths(text: str) -> str:
            for copy, original in originals.items():
                text = text.replace(json.dumps(copy)[1:-1], json.dumps(original)[1:-1])
            return text

        files = {file.name: file.read_bytes() for file in folder.path.glob("*")} if case.out else {}
        for name in files.keys() & {folder.summary_file.name, folder.events_file.name}:
            files[name] = with_original_paths(files[name].decode()).encode()
        if files:
            as_run = case.scenario.with_overrides({"run.clock": "lockstep"})
            files[folder.scenario_file.name] = as_run.to_toml().encode()
        return json.loads(with_original_paths(json.dumps(summary))), files


def unpack(case: Case, returned: Returned) -> Summary:
    summary, files = returned
    if case.out and files:
        folder = RunFolder.create(case.out, overwrite=True)
        for name, content in files.items():
            with atomic_write(folder.path / Path(name).name) as file:
                file.write(content)
        folder.release()
    return summary
