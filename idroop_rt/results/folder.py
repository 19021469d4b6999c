"""The files of a run folder. docs/results.md describes the format."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from idroop_rt.errors import InputError
from idroop_rt.grid.network import Network
from idroop_rt.scenario.schema import Scenario

RUN_FORMAT = 1
_OWN_FILES = (
    "summary.json",
    "scenario.toml",
    "network.npz",
    "events.jsonl",
    "trace-*.arrows",
    "endpoint",
    "reserve",
    "figure.*",
    "figure-timing.png",
    "figure-timing.pdf",
    "report.html",
)
_RESERVE_BYTES = 2**17


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary_file = path / "summary.json"
        self.scenario_file = path / "scenario.toml"
        self.network_file = path / "network.npz"
        self.events_file = path / "events.jsonl"
        self.endpoint_file = path / "endpoint"
        self._reserve_file = path / "reserve"

    def segment_file(self, number: int) -> Path:
        return self.path / f"trace-{number}.arrows"

    def segment_files(self) -> Iterator[Path]:
        number = 0
        while self.segment_file(number).exists():
            yield self.segment_file(number)
            number += 1

    @classmethod
    def create(cls, path: str | os.PathLike[str] | None, *, overwrite: bool) -> "RunFolder":
        if path is None:
            folder = cls(Path(tempfile.mkdtemp(prefix="idroop-run-")))
            weakref.finalize(folder, shutil.rmtree, folder.path, ignore_errors=True)
            return folder
        folder = cls(Path(path).absolute())
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            folder._make_room(overwrite)
            folder.events_file.touch(exist_ok=False)  # of two runs that race for a folder, one gets it
        except OSError as error:
            raise InputError(f"{path}: cannot create the run folder: {error.strerror}") from error
        return folder

    def _make_room(self, overwrite: bool) -> None:
        """Other files may share the folder, and are never touched."""
        taken = [file for pattern in _OWN_FILES for file in self.path.glob(pattern)]
        if taken and not self.events_file.exists():
            raise InputError(f"{taken[0]} is in the way, and is not part of a run; choose another folder")
        if taken and not overwrite:
            raise InputError(f"{self.path} already holds a run; choose another folder, or pass --overwrite")
        for file in taken:
            file.unlink()

    def owns(self, path: Path) -> bool:
        """Whether ``path`` is one of the files that make up this run."""
        real = Path(os.path.realpath(path))
        return real.parent == self.path.resolve() and any(real.match(pattern) for pattern in _OWN_FILES)

    def write_opening(self, summary: dict[str, Any], scenario: Scenario, network: Network, url: str | None) -> None:
        """From here on the folder opens, however the run ends."""
        try:
            self.scenario_file.write_text(scenario.to_toml(), encoding="utf-8")
            network.save(self.network_file)
            self._write_summary(summary)
            # Given up at the end, so that a full disk still has room to say what happened.
            self._reserve_file.write_bytes(os.urandom(_RESERVE_BYTES))
            if url:
                self.endpoint_file.write_text(f"{url}\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"{self.path}: cannot write to the run folder: {error.strerror}") from error

    def write_closing(self, summary: dict[str, Any]) -> None:
        with suppress(OSError):  # the opening summary then stands, and says that the run did not finish
            self.endpoint_file.unlink(missing_ok=True)
            self._reserve_file.unlink(missing_ok=True)
            self._write_summary(summary)

    def _write_summary(self, summary: dict[str, Any]) -> None:
        draft = self.summary_file.with_suffix(".tmp")
        try:
            draft.write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n", encoding="utf-8")
            draft.replace(self.summary_file)
        finally:
            draft.unlink(missing_ok=True)

    def read_summary(self) -> dict[str, Any]:
        try:
            summary = json.loads(self.summary_file.read_bytes())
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
        if lacking := {"finished", "steps", "f_nominal_hz"} - summary.keys():
            raise InputError(f"{self.summary_file} is damaged: it lacks '{min(lacking)}'")
        return summary

    def read_events(self) -> Iterator[dict[str, Any]]:
        try:
            with self.events_file.open("rb") as file:
                # A last line without its end was cut short by a kill or a full disk.
                yield from (_event(line, number) for number, line in enumerate(file, 1) if line.endswith(b"\n"))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.events_file} cannot be read: {error}") from error


def _event(line: bytes, number: int) -> dict[str, Any]:
    event = json.loads(line)
    if not isinstance(event, dict) or not {"step", "t_s", "kind"} <= event.keys():
        raise ValueError(f"it is damaged: line {number} is not an event")
    return event
