"""The files of a run folder."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from io import BytesIO
from pathlib import Path
from typing import cast

from idroop_rt.common.files import atomic_write, read_result, write_result
from idroop_rt.common.nesting import parse_json
from idroop_rt.errors import InputError
from idroop_rt.network.data import Network
from idroop_rt.results.lock import FolderLock
from idroop_rt.results.overwriting import RUN, make_room
from idroop_rt.results.ownership import DISPLAY_NAMES, RESERVE_BYTES, RUN_NAME
from idroop_rt.results.records import LoggedEvent, RunSummary
from idroop_rt.scenario.schema import Scenario, input_files

RUN_FORMAT = 1


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary_file = path / "summary.json"
        self.scenario_file = path / "scenario.toml"
        self.network_file = path / "network.npz"
        self.events_file = path / "events.jsonl"
        self.endpoint_file = path / "endpoint"
        self._reserve_file = path / "reserve"
        self._lock: FolderLock | None = None

    def segment_file(self, number: int) -> Path:
        return self.path / f"trace-{number}.arrows"

    def segment_files(self) -> Iterator[Path]:
        number = 0
        while self.segment_file(number).exists():
            yield self.segment_file(number)
            number += 1

    @classmethod
    def create(
        cls, path: str | os.PathLike[str] | None, *, overwrite: bool, inputs: Iterable[Path] = ()
    ) -> "RunFolder":
        """Other files may share the folder, and are never touched. Nor are ``inputs``, which the run reads."""
        if path is None:
            folder = cls(Path(tempfile.mkdtemp(prefix="idroop-run-")))
            weakref.finalize(folder, shutil.rmtree, folder.path, ignore_errors=True)
            return folder
        folder = cls(Path(path).absolute())
        try:
            with ExitStack() as on_error:
                folder.path.mkdir(parents=True, exist_ok=True)
                folder._lock = FolderLock(folder.path)
                on_error.callback(folder.release)
                make_room(folder.path, RUN, overwrite=overwrite, inputs=inputs)
                folder.events_file.touch(exist_ok=False)  # of two runs that race with no lock, one gets it
                on_error.pop_all()
        except OSError as error:
            raise InputError(f"{path}: cannot create the run folder: {error.strerror}") from error
        return folder

    def release(self) -> None:
        """Let another command write here."""
        if self._lock:
            self._lock.release()

    def reclaim(self) -> None:
        """Undo ``release``."""
        if self._lock:
            self._lock = FolderLock(self.path)

    def clear_records(self) -> None:
        """Empty the trace and the event log."""
        for file in list(self.segment_files()):
            file.unlink()
        self.events_file.write_bytes(b"")

    def owns(self, path: Path) -> bool:
        """Whether ``path`` is one of the files that make up this run."""
        real = Path(os.path.realpath(path))
        return real.parent == self.path.resolve() and (
            real.name in DISPLAY_NAMES or bool(RUN_NAME.fullmatch(real.name))
        )

    def write_opening(self, summary: RunSummary, scenario: Scenario, network: Network, url: str | None) -> None:
        """From here on the folder opens, however the run ends."""
        self.write_scenario(scenario)
        with atomic_write(self.network_file) as file:
            network.write(file)
        with atomic_write(self.summary_file) as file:
            file.write(_as_json(summary))
        with atomic_write(self._reserve_file) as file:
            # Given up at the end, so that a full disk still has room to say what happened.
            file.write(os.urandom(RESERVE_BYTES))
        if url:
            with atomic_write(self.endpoint_file) as file:
                file.write(f"{url}\n".encode())

    def write_scenario(self, scenario: Scenario) -> None:
        with atomic_write(self.scenario_file) as file:
            file.write(scenario.to_toml().encode())

    def write_closing(self, summary: RunSummary) -> None:
        """Raises RunError if summary.json cannot be written."""
        for file in (self.endpoint_file, self._reserve_file):
            with suppress(OSError):
                file.unlink(missing_ok=True)
        write_result(self.summary_file, _as_json(summary))

    def read_summary(self) -> RunSummary:
        try:
            summary = parse_json(read_result(self.summary_file))
        except OSError as error:
            raise InputError(f"{self.path} is not a run folder: summary.json: {error.strerror}") from error
        except ValueError as error:
            raise InputError(f"{self.summary_file} is damaged: {error}") from error
        if not isinstance(summary, dict) or "format" not in summary or "status" not in summary:
            raise InputError(f"{self.path} is not a run folder: its summary.json is of something else")
        if summary["format"] != RUN_FORMAT:
            raise InputError(
                f"{self.path} has run format {summary['format']}, and this version reads {RUN_FORMAT}; "
                "upgrade idroop-rt"
            )
        if missing := {"finished", "steps", "f_nominal_hz"} - summary.keys():
            raise InputError(f"{self.summary_file} is damaged: it lacks '{min(missing)}'")
        return cast(RunSummary, summary)

    def read_events(self) -> Iterator[LoggedEvent]:
        try:
            with self.events_file.open("rb") as file:
                # A last line without its end was cut short by a kill or a full disk.
                yield from (_event(line, number) for number, line in enumerate(file, 1) if line.endswith(b"\n"))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.events_file} cannot be read: {error}") from error


def inputs_to_keep(scenario: Scenario, network: Network, out: str | os.PathLike[str] | None) -> list[Path]:
    """A run may be repeated in its own folder, since it writes its scenario and an unchanged network back."""
    inputs = input_files(scenario)
    if out is None:
        return inputs
    folder = RunFolder(Path(os.path.realpath(out)))
    written_back = [folder.scenario_file]
    if Path(os.path.realpath(scenario.grid.network)) == folder.network_file:
        network.write(content := BytesIO())
        with suppress(OSError):
            written_back += [folder.network_file] * (content.getvalue() == folder.network_file.read_bytes())
    return [file for file in inputs if Path(os.path.realpath(file)) not in written_back]


def _as_json(summary: RunSummary) -> bytes:
    return json.dumps(summary, indent=1, allow_nan=False).encode() + b"\n"


def _event(line: bytes, number: int) -> LoggedEvent:
    event = parse_json(line)
    if not isinstance(event, dict) or not {"step", "t_s", "kind"} <= event.keys():
        raise ValueError(f"it is damaged: line {number} is not an event")
    return cast(LoggedEvent, event)
