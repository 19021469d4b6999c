"""The files that a sweep's rows depend on, so that one table never mixes two versions of them."""

import ast
import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from idroop_rt.common.text import decode_text, plain
from idroop_rt.errors import InputError, error_context
from idroop_rt.plugins.controller_files import code_files, digest_of, named_files, named_folders
from idroop_rt.plugins.loading import installed_code_params
from idroop_rt.plugins.local_files import LocalFiles, is_installation
from idroop_rt.scenario.schema import Scenario, control_laws, device_classes, recording_files
from idroop_rt.studies.execution.case import launched_laws

# With these, code is loaded that no import statement names.
_LOADS_CODE = re.compile(rb"pickle|dill|joblib|torch\.load|spec_from_|SourceFileLoader|runpy|(?<![\w.])(exec|eval)\(")
_MAX_ENTRIES = 5000
_RESULT_FOLDERS = ({"study.json", "table.csv"}, {"summary.json", "events.jsonl"})


class WatchedFiles:
    def __init__(self) -> None:
        self._digests: dict[Path, str | None] = {}
        self._stamps: dict[Path, object] = {}
        self._code: dict[str, tuple[LocalFiles | None, dict[Path, bytes]]] = {}
        self._device_models: set[str] = set()
        self._only_read: set[Path] = set()
        """The others are named in parameters, and may be a controller's own output."""
        self._listings: dict[tuple[Path, str], list[Path]] = {}

    def add(self, scenario: Scenario) -> None:
        only_read = recording_files(scenario)
        named = []
        self._device_models.update(device_classes(scenario))
        classes = [("controller", controller, params) for _, _, controller, params in launched_laws(scenario)]
        classes += [("grid.device_models", name, {}) for name in device_classes(scenario)]
        for key, controller, params in classes:
            if controller not in self._code:
                with error_context(f"{scenario.source}: {key}"):
                    self._code[controller] = code_files(controller)
            search, sources = self._code[controller]
            named += named_files(search, params)
            named += [file for folder in named_folders(search, params) for file in self._listed(folder)]
            only_read += sources
            if search and any(map(_LOADS_CODE.search, sources.values())):
                for folder in search.own_folders():
                    only_read += self._listed(Path(folder).resolve(), ".py")
            only_read += named_files(None, {key: params.get(key) for key in installed_code_params(controller)})
        self._only_read.update(only_read)
        for file in [*only_read, *named]:
            if file not in self._digests:
                self._stamps[file], self._digests[file] = _stamp(file), digest_of(file)

    def _listed(self, folder: Path, suffix: str = "") -> list[Path]:
        if (folder, suffix) not in self._listings:
            self._listings[folder, suffix] = _files_under(folder, suffix)
        return self._listings[folder, suffix]

    def digests(self) -> dict[str, str | None]:
        return {str(file): digest for file, digest in sorted(self._digests.items())}

    def resume(self, stored: dict[str, str | None] | None, study_file: Path) -> list[str]:
        """The files that have changed since. In a folder with no ``stored`` digests, only their dates can tell."""
        if stored is None:
            stored_ns = study_file.stat().st_mtime_ns
            files = filter(Path.is_file, self._digests.keys() - self._flat_sources().keys())
            return sorted(str(file) for file in files if file.stat().st_mtime_ns > stored_ns)
        # In a folder that holds the study itself, files come and go. Only an edit counts there.
        working = [
            folder for folder, suffix in self._listings if not suffix and study_file.absolute().is_relative_to(folder)
        ]
        gone = {name for name in stored if not Path(name).exists() and any(map(Path(name).is_relative_to, working))}
        added = self._added_to_folders(stored, study_file.stat().st_mtime_ns, working)
        for file in self._digests.keys() - self._only_read - set(map(Path, stored)):
            del self._digests[file]  # the sweep itself has made it
        code = {str(file) for _, sources in self._code.values() for file in sources}
        edited = {name for name in code.union(stored) if self._digests.get(Path(name)) != stored.get(name)}
        return sorted((edited - gone) | added)

    def _added_to_folders(self, stored: dict[str, str | None], stored_ns: int, skipped: list[Path]) -> set[str]:
        """A named folder that began empty is taken to be for a controller's output."""
        named = [files for (folder, suffix), files in self._listings.items() if not suffix and folder not in skipped]
        inputs = [file for files in named if not stored.keys().isdisjoint(map(str, files)) for file in files]
        return {
            str(file) for file in inputs if str(file) not in stored and max(_stamp(file)[1:], default=0) > stored_ns
        }

    def require_unchanged(self) -> None:
        for file, digest in self._digests.items():
            if self._stamps[file] in (None, stamp := _stamp(file)):
                continue
            self._stamps[file] = stamp
            if digest_of(file) == digest:
                continue
            if file in self._only_read:
                raise InputError(f"{file} changed during the sweep; restore it to resume, or pass `overwrite=True`")
            self._stamps[file] = None
            logging.getLogger("idroop_rt").warning(
                "%s changed during the sweep; if a controller reads it, the rows mix its versions", plain(file)
            )

    def fingerprint(self, base: Scenario) -> object:
        """Of fewer files than ``digests``. Every stored sweep holds it, so it must stay as it is."""
        digests = [
            digest_of(Path(str(law.params.get(key))))
            for _, _, law in control_laws(base)
            if law.controller
            for key in installed_code_params(law.controller)
        ]
        return sorted(self._flat_sources().items()), [digest for digest in digests if digest]

    def _flat_sources(self) -> dict[Path, bytes]:
        """Each controller file, and the single files beside it that it imports."""
        places = [controller.rpartition(":")[0] for controller in self._code if controller not in self._device_models]
        waiting, sources = [Path(place) for place in places if place.endswith(".py")], dict[Path, bytes]()
        while waiting:
            if (file := waiting.pop()) in sources or not file.is_file():
                continue
            with suppress(OSError, SyntaxError, ValueError, InputError):  # loading it will say what is wrong
                sources[file] = file.read_bytes()
                for node in ast.walk(ast.parse(decode_text(sources[file]))):
                    if isinstance(node, ast.Import):
                        waiting += [file.with_name(f"{alias.name}.py") for alias in node.names]
                    elif isinstance(node, ast.ImportFrom) and node.module:
                        waiting.append(file.with_name(f"{node.module}.py"))
        return sources


def _files_under(top: Path, suffix: str) -> list[Path]:
    """Without hidden files, caches, installed libraries and our own results."""
    files, entries = list[Path](), 0
    for folder, inner, names in os.walk(top):
        if folder != str(top) and (is_installation(folder) or any(it.issubset(names) for it in _RESULT_FOLDERS)):
            inner.clear()
            continue
        inner[:] = sorted(name for name in inner if not name.startswith((".", "__pycache__")))
        wanted = [Path(folder, name) for name in sorted(names) if name.endswith(suffix) and not name.startswith(".")]
        files += wanted
        if (entries := entries + 1 + len(wanted)) > _MAX_ENTRIES:
            logging.getLogger("idroop_rt").warning("%s is too large to watch whole; an edit may be missed", plain(top))
            break
    return files[:_MAX_ENTRIES]


def _stamp(file: Path) -> tuple[int, ...]:
    """Spares reading a large file after every case."""
    with suppress(OSError):
        status = file.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return ()
