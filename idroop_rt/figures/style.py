"""What all figures share: colours, panels, legends and saving."""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idroop_rt.common.files import atomic_write
from idroop_rt.common.text import plain
from idroop_rt.errors import InputError, list_choices
from idroop_rt.figures.notebook import NotebookFigure
from idroop_rt.results.overwriting import may_replace
from idroop_rt.results.ownership import CREATOR

Metrics = str | Sequence[str] | None
"""The panels that a user asks for. None means the usual ones."""
AxesChoice = Axes | Iterable[Axes] | None
"""A user's axes, one for each panel. None means a new figure."""

# One colour of each name. The first five are from Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000", "#8C510A", "#E41A1C")
FAILED = COLOURS[-1]
"""For limits and failures. It comes last, so that few figures also have a series in it."""
_MARKERS = "osD^vP*"
_DASHES = ("-", "--", "-.", ":")
DPI = 130
_CHARACTERS_PER_INCH = 11
_MAX_LEGEND_ROWS = 7
_SIGNATURES: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": CREATOR}},
    "pdf": {"metadata": {"Creator": CREATOR}},
}


def line_style(index: int) -> dict[str, Any]:
    dash = _DASHES[index // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dash, "linewidth": 1.1}


def compared_style(index: int) -> dict[str, Any]:
    """Neighbours differ in their dashes too, so that one does not hide another that it coincides with."""
    return line_style(index) | {"linestyle": _DASHES[(index % len(COLOURS) + index // len(COLOURS)) % len(_DASHES)]}


def marker(index: int) -> str:
    """Tells series apart in a print without colour. A colour gets another marker each time that it comes round."""
    return _MARKERS[(index + index // len(COLOURS)) % len(_MARKERS)]


def new_figure(
    rows: int, columns: int = 1, *, width: float = 9.0, row_height: float = 2.8, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(width, 0.5 + rows * row_height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False)
    return figure, panels


def choose_metrics(wanted: Metrics, available: Sequence[str], usual: Sequence[str] | None = None) -> list[str]:
    """``available`` holds those that have values, so that no panel is empty."""
    if wanted is None:
        return list(available if usual is None else usual)
    names = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    choices = list_choices(available) if available else "this result has no values"
    if not names:
        raise InputError(f"name one or more things to plot; {choices}")
    for name in names:
        if name not in available:
            hint = "pass axes as ax=..." if isinstance(name, Axes) else choices
            raise InputError(f"there are no values of {name!r} to plot; {hint}")
    return names


class Panels:
    """One panel for each name, in a new figure or on a user's axes. Iterating gives each name with its panel."""

    def __init__(
        self,
        names: Sequence[str],
        ax: AxesChoice = None,
        *,
        columns: int = 1,
        width: float = 9.0,
        row_height: float = 2.8,
        sharex: bool = True,
        sharey: bool = False,
    ) -> None:
        self.names, self.is_own = list(names), ax is None
        if ax is not None:
            self.axes = _users_axes(ax, self.names)
            self.figure = self.axes[0].figure.figure  # the first may be a subfigure
            self._lowest = [it for it in self.axes if not _shares_x_with_one_below(it, self.axes)]
            return
        count = max(len(names), 1)
        columns = min(columns, count)
        rows = ceil(count / columns)
        self.figure, cells = new_figure(rows, columns, width=width, row_height=row_height, sharex=sharex, sharey=sharey)
        self.axes = cells[: len(names)]
        for spare in cells[len(names) :]:
            spare.remove()
        self._lowest = self.axes[-columns:] if sharex else self.axes
        for panel in self._lowest:
            panel.tick_params(labelbottom=True)

    def __iter__(self) -> "zip[tuple[str, Axes]]":
        return zip(self.names, self.axes, strict=True)

    def label_x(self, text: str) -> None:
        for panel in self._lowest:
            panel.set_xlabel(text)

    def labelled(self) -> dict[str, Artist]:
        """One line or mark for each label in the panels."""
        found = (panel.get_legend_handles_labels() for panel in self.axes)
        return {label: handle for handles, labels in found for handle, label in zip(handles, labels, strict=True)}

    def warn(self, text: str) -> None:
        """Say what went wrong above the panels, where it cannot be taken for a name."""
        look: dict[str, Any] = {"color": FAILED, "fontsize": "medium"}
        if self.is_own:
            self.figure.suptitle(text, wrap=True, **look)
        else:
            lift = 20 if self.axes[0].get_title("left") else 4
            self.axes[0].annotate(text, (0, 1), (0, lift), "axes fraction", "offset points", va="bottom", **look)

    def finish(
        self, title: str = "", entries: Mapping[str, Artist] | None = None, *, legend_title: str | None = None
    ) -> Figure:
        """Add one legend, by default of every label in the panels. A user's figure gets no title."""
        entries = self.labelled() if entries is None else entries
        if self.is_own and title:
            self.figure.suptitle(title, wrap=True)
        if not self.axes:
            self.figure.text(0.5, 0.5, "There are no values to draw.", ha="center")
        elif entries:
            self._add_legend(entries, legend_title)
        return self.figure

    def _add_legend(self, entries: Mapping[str, Artist], title: str | None) -> None:
        handles, blanks, longest = list(entries.values()), ["-"] * len(entries), max(map(len, entries))
        if self.is_own:
            fitting = max(1, int(_CHARACTERS_PER_INCH * self.figure.get_figwidth()) // (longest + 7))
            columns = ceil(len(entries) / ceil(len(entries) / fitting))
            place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
            legend = self.figure.legend(handles, blanks, title=title, **place)
        else:
            columns = ceil(len(entries) / _MAX_LEGEND_ROWS)
            legend = self.axes[0].legend(handles, blanks, title=title, ncols=columns, fontsize="small")
        for text, label in zip(
            legend.get_texts(), entries, strict=True
        ):  # a legend may drop a label that starts with _
            text.set_text(label)


def _users_axes(ax: object, names: Sequence[str]) -> list[Axes]:
    given = ax.flat if isinstance(ax, np.ndarray) else ax
    axes: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(it, Axes) for it in axes):
        raise InputError(f"`ax`: give one matplotlib Axes or a sequence of them, not this {type(ax).__name__}")
    if not names:
        raise InputError("this result has no values to plot")
    if len(axes) != len(names):
        raise InputError(
            f"`ax`: {len(axes)} given, but the plot needs {len(names)}, for {', '.join(names)}; "
            f"give one for each, or name what to draw, as in plot({names[0]!r}, ax=ax)"
        )
    return axes


def _shares_x_with_one_below(panel: Axes, panels: Sequence[Axes]) -> bool:
    place = panel.get_position()
    others = (other.get_position() for other in panels if panel.get_shared_x_axes().joined(panel, other))
    return any(other.y1 <= place.y0 and other.overlaps(place.translated(0, other.y0 - place.y0)) for other in others)


def literal(text: object) -> str:
    """A user's text as a label: matplotlib would read a pair of dollars as a formula."""
    return plain(text).replace("$", r"\$")


def shortened(name: str, longest: int) -> str:
    half = longest // 2
    return name if len(name) <= longest else f"{name[:half]}…{name[-half:]}"


def save_figure(figure: Figure, path: Path, *, named_by_user: bool = False) -> bool:
    """False, with a note, if a user's file is in the way. A file that the user named for this is replaced."""
    if not (named_by_user or may_replace(path)):
        return False
    ending = path.suffix.removeprefix(".").lower() or "png"
    with atomic_write(path) as file:
        figure.savefig(file, format=ending, dpi=DPI, **_SIGNATURES.get(ending, {}))
    return True
