"""A study's folder: ``study.json``, the same rows as ``table.csv``, figures, and its runs under ``cases``."""

import csv
import io
import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from idroop_rt.errors import InputError
from idroop_rt.files import replacing
from idroop_rt.text import spreadsheet_text

STUDY_FORMAT = 1
_OWN_FILES = ("study.json", "table.csv", "figure*.png", "figure*.pdf", "report.html", "cases")


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.study_file = path / "study.json"

    @classmethod
    def create(cls, path: Path, kind: str, *, overwrite: bool) -> "StudyFolder":
        """Other files may share the folder, and are never touched."""
        folder = cls(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            taken = [file for pattern in _OWN_FILES for file in path.glob(pattern)]
            if taken and not folder.study_file.exists():
                raise InputError(f"{taken[0]} is in the way, and is not part of a study; choose another folder")
            if taken and not overwrite:
                raise InputError(f"{path} already holds a study; choose another folder, or pass --overwrite")
            for file in taken:
                shutil.rmtree(file) if file.is_dir() else file.unlink()
        except OSError as error:
            raise InputError(f"{path}: cannot create the study folder: {error.strerror}") from error
        folder.write(kind, [], finished=False)
        return folder

    def case_folder(self, name: str) -> Path:
        return self.path / "cases" / name

    def write(self, kind: str, rows: Sequence[Mapping[str, Any]], **details: Any) -> dict[str, Any]:
        """Rows are flat: each value is a number, text, a boolean or None. Return what was stored."""
        study = {"format": STUDY_FORMAT, "kind": kind, "finished": True, **details, "rows": list(rows)}
        with replacing(self.study_file) as file:
            file.write(json.dumps(study, indent=1, allow_nan=False).encode() + b"\n")
        with replacing(self.path / "table.csv") as file:
            file.write(_as_csv(rows).encode())
        return study

    def read(self) -> dict[str, Any]:
        try:
            study = json.loads(self.study_file.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path} is not a study folder: study.json cannot be read: {error}") from error
        if not isinstance(study, dict) or study.get("format") != STUDY_FORMAT:
            raise InputError(f"{self.study_file} is not in study format {STUDY_FORMAT}; upgrade idroop-rt")
        return study


def _as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(key)) for key in columns] for row in rows)
    return text.getvalue()


def _inert(value: object) -> object:
    return spreadsheet_text(value) if isinstance(value, str) else value
