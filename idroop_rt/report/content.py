"""What a report is made of. Every string is plain text."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from idroop_rt.common.text import plain

MAX_ROWS = 500
MAX_CHARACTERS = 2000
LONG_CHARACTERS = 50
"""A longer text wraps in its cell."""
# The page's width and a cell's, from page.html, in a wide font.
_PAGE_PX, _LONG_CELL_PX, _PADDING_PX, _CHARACTER_PX = 1030, 288, 20, 9.2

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
    naming_columns: int = 1
    """How many of the first columns tell the rows apart."""

    def parts(self) -> list["Table"]:
        """A table that is wider than the page goes on below, where the columns that name a row come again."""
        naming = list(range(min(self.naming_columns, len(self.headings))))
        if sum(map(self._width_px, naming)) > _PAGE_PX / 2:
            naming = naming[:1]
        groups = [list(naming)]
        for column in range(len(naming), len(self.headings)):
            if groups[-1] != naming and sum(map(self._width_px, [*groups[-1], column])) > _PAGE_PX:
                groups.append(list(naming))
            groups[-1].append(column)
        return [
            Table([self.headings[it] for it in group], [[row[it] for it in group] for row in self.rows], self.marked)
            for group in groups
        ]

    def _width_px(self, column: int) -> float:
        lengths = [len(shown(row[column])) for row in self.rows]
        heading = 1.15 * max(map(len, self.headings[column].split()), default=0)  # bold
        unbroken = max([heading, *(length for length in lengths if length <= LONG_CHARACTERS)])
        is_long = max(lengths, default=0) > LONG_CHARACTERS
        return _PADDING_PX + max(_CHARACTER_PX * unbroken, _LONG_CELL_PX * is_long)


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
    environment.globals["long_characters"] = LONG_CHARACTERS
    return environment


def table_section(
    key: str,
    title: str,
    rows: Sequence[Row],
    columns: Mapping[str, str],
    has_problem: Sequence[bool],
    notes: Sequence[str] = (),
    max_rows: int = MAX_ROWS,
    naming: Collection[str] = (),
) -> Section:
    """``columns`` maps keys to headings. An empty column is left out. Rows with a problem are cut last."""
    kept = sorted(sorted(range(len(rows)), key=lambda index: not has_problem[index])[:max_rows])
    if len(kept) < len(rows):
        notes = [*notes, f"{len(kept)} of {len(rows):,} rows are shown, chosen first from those with a problem."]
    filled = [name for name in columns if any(rows[index].get(name) is not None for index in kept)]
    cells = [[rows[index].get(name) for name in filled] for index in kept]
    naming_columns = sum(name in naming for name in filled) or 1
    table = Table([columns[name] for name in filled], cells, [has_problem[index] for index in kept], naming_columns)
    return Section(key, title, notes, table if rows else None)
