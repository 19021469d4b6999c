"""What the results of the studies share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from idroop_rt.errors import some
from idroop_rt.results.flags import flags
from idroop_rt.runtime.event_printer import warn_of
from idroop_rt.scenario.schema import Scenario
from idroop_rt.studies.folder import StudyFolder, study_record

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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


def shared_checks(scenarios: Sequence[Scenario]) -> list[dict[str, Any]]:
    """Those that every one has, so that a figure can draw them as limits."""
    first = scenarios[0].check if scenarios else []
    return [check.model_dump() for check in first if all(check in scenario.check for scenario in scenarios)]


def data_frame(rows: Sequence[Mapping[str, Any]]) -> "pandas.DataFrame":
    import pandas

    table = pandas.DataFrame(rows)
    # Otherwise a column with a gap would turn bus 30 into 30.0.
    for key in [key for key in table if {type(row.get(key)) for row in rows} == {int, type(None)}]:
        table[key] = pandas.array([row.get(key) for row in rows], dtype="Int64")
    return table


@dataclass(frozen=True)
class StudyResult(Generic[RowT]):
    """Each field of a subclass is a key of study.json."""

    kind: ClassVar[str]
    """The kind of study, such as ``sweep``."""
    stores_ok: ClassVar[bool] = True
    """Whether study.json has the key ``ok``."""
    folder: StudyFolder
    """Its ``path`` is the study folder."""
    rows: list[RowT]
    """The rows of ``table``, as dictionaries."""
    finished: bool
    """False if the study was stopped before its last row."""
    ignored_dynamics: str | None = field(default=None, kw_only=True)
    """What a simpler model leaves out of the user's data. It is the first of the notes too."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Unless the class itself has one, @dataclass writes a __repr__ that prints every row.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    @property
    def ok(self) -> bool:
        """The study finished, and every row passed."""
        return self.finished and all(row["ok"] for row in self.rows)

    @property
    def table(self) -> "pandas.DataFrame":
        """The rows and columns of table.csv, in a new DataFrame."""
        return data_frame(self.rows)

    def plot(
        self, metrics: str | Sequence[str] | None = None, *, ax: "Axes | Iterable[Axes] | None" = None
    ) -> "Figure":
        """Draw the study's figure, or only the panels of ``metrics``. ``ax`` is your own axes, one for each panel."""
        from idroop_rt.figures.notebook import shown_once
        from idroop_rt.studies.plots import study_figure

        return shown_once(study_figure(self.folder, self._record(), metrics, ax))

    def __repr__(self) -> str:
        failed = sum(not row.get("ok", True) for row in self.rows)
        words = [f"{len(self.rows):,} row{'s' * (len(self.rows) != 1)}", "ok" if self.ok else "not ok"]
        words += [f"{failed:,} failed"] * bool(failed) + ["unfinished"] * (not self.finished)
        words += [f"{count:,} {word}" for word, count in Counter(it for row in self.rows for it in flags(row)).items()]
        return f"<{type(self).__name__} {', '.join(words)}, in {self.folder.path}>"

    def _repr_html_(self) -> str:
        from idroop_rt.report.notebook import study_html

        return study_html(self.folder, self._record())

    def as_dict(self) -> dict[str, Any]:
        """The content of study.json."""
        return self._record()

    def store(self) -> Self:
        """Write study.json and table.csv. A study does this itself."""
        self.folder.write(self.kind, self.rows, **self._details())
        if self.finished:
            warn_of(self.ignored_dynamics)
        return self

    def _record(self) -> dict[str, Any]:
        return study_record(self.kind, self.rows, **self._details())

    def _details(self) -> dict[str, Any]:
        names = [part.name for part in fields(self) if part.name not in ("folder", "rows")]
        return {name: getattr(self, name) for name in names + ["ok"] * self.stores_ok}
