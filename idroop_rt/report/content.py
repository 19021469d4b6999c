"""What a report is made of. Every string is plain text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from idroop_rt.common.text import plain

MAX_ROWS = 500
MAX_CHARACTERS = 2000

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Verdict:
    level: Literal["clean", "warning", "failed"]
    headline: str
    reasons: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    marked: Sequence[bool] = ()
    """For each row, whether it has a problem."""


@dataclass(frozen=True)
class Plot:
    stem: str
    """Of the file that it is saved as, which must be one that the folder owns."""
    figure: Figure
    caption: str
    narrows: bool = False
    """Whether it can be drawn again for a phone. Otherwise it scrolls sideways there."""


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    notes: Sequence[str] = ()
    table: Table | None = None
    plots: Sequence[Plot] = ()
    listing: str = ""


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    verdict: Verdict
    sections: list[Section] = field(default_factory=list)


def shown(value: object, max_characters: int = MAX_CHARACTERS) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    cut = len(text) - max_characters
    return plain(text[:max_characters], keep_lines=True) + (f"… ({cut:,} more characters were cut)" if cut > 0 else "")


def template_environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("idroop_rt.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = shown
    return environment


def table_section(
    key: str,
    title: str,
    rows: Sequence[Row],
    columns: Mapping[str, str],
    has_problem: Sequence[bool],
    notes: Sequence[str] = (),
    max_rows: int = MAX_ROWS,
) -> Section:
    """``columns`` maps keys to headings. An empty column is left out. Rows with a problem are cut last."""
    kept = sorted(sorted(range(len(rows)), key=lambda index: not has_problem[index])[:max_rows])
    if len(kept) < len(rows):
        notes = [*notes, f"{len(kept)} of {len(rows):,} rows are shown, chosen first from those with a problem."]
    filled = [name for name in columns if any(rows[index].get(name) is not None for index in kept)]
    cells = [[rows[index].get(name) for name in filled] for index in kept]
    table = Table([columns[name] for name in filled], cells, [has_problem[index] for index in kept])
    return Section(key, title, notes, table if rows else None)
