"""What the results of the studies share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

from idroop_rt.errors import some
from idroop_rt.runtime.event_printer import warn_of
from idroop_rt.studies.folder import StudyFolder, study_record

RowT = TypeVar("RowT", bound=Mapping[str, Any])


def each_note_once(notes_by_name: Mapping[str, Iterable[str | None]], *, always_named: bool = False) -> list[str]:
    """A note that is not true of every row starts with the names of those that have it."""
    names: dict[str, list[str]] = {}
    for name, notes in notes_by_name.items():
        for note in dict.fromkeys(filter(None, notes)):
            names.setdefault(note, []).append(name)
    everyone = 0 if always_named else len(notes_by_name)
    return [note if len(own) == everyone else f"{some(own)}: {note}" for note, own in names.items()]


def joined_warning(warning_by_name: Mapping[str, str | None]) -> str | None:
    """The ``ignored_dynamics`` of a study whose rows may differ in it."""
    return ". ".join(each_note_once({name: [text] for name, text in warning_by_name.items()})) or None


@dataclass(frozen=True)
class StudyResult(Generic[RowT]):
    """Each field of a subclass is a key of study.json."""

    kind: ClassVar[str]
    stores_ok: ClassVar[bool] = True
    folder: StudyFolder
    rows: list[RowT]
    finished: bool
    ignored_dynamics: str | None = field(default=None, kw_only=True)
    """What a simpler model leaves out of the user's data. It is the first of the notes too."""

    @property
    def ok(self) -> bool:
        return self.finished and all(row["ok"] for row in self.rows)

    def as_dict(self) -> dict[str, Any]:
        """The content of study.json."""
        return study_record(self.kind, self.rows, **self._details())

    def store(self) -> Self:
        self.folder.write(self.kind, self.rows, **self._details())
        if self.finished:
            warn_of(self.ignored_dynamics)
        return self

    def _details(self) -> dict[str, Any]:
        names = [part.name for part in fields(self) if part.name not in ("folder", "rows")]
        return {name: getattr(self, name) for name in names + ["ok"] * self.stores_ok}
