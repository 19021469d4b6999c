"""Showing a figure in Jupyter exactly once, with no need for pyplot."""

import sys
from importlib import import_module
from io import BytesIO
from typing import Any

from matplotlib.figure import Figure

from idroop_rt.figures.fonts import FigureWithFallback

_DPI = 100
_waiting: list[Figure] = []
"""The figures that the running cell has drawn, and has not shown yet."""


class NotebookFigure(FigureWithFallback):
    def _repr_mimebundle_(self, **_: object) -> dict[str, bytes]:
        content = BytesIO()
        self.savefig(content, format="png", dpi=_DPI)
        return {"image/png": content.getvalue()}


def shown_once(figure: Figure) -> Figure:
    """In Jupyter, the figure appears by the end of the cell, and only once even if it is the cell's value too."""
    shell = _kernel_shell()
    if shell and figure not in _waiting and (isinstance(figure, NotebookFigure) or _pyplot_will_show(figure)):
        if _end_cell not in shell.events.callbacks["post_execute"]:
            shell.events.register("post_execute", _end_cell)
        _waiting.append(figure)
        vars(figure)["_ipython_display_"] = lambda: _show_up_to(figure)
    return figure


def _kernel_shell() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def _pyplot_will_show(figure: Figure) -> bool:
    """The inline backend shows each open figure at the end of a cell, and closes it."""
    pyplot, manager = sys.modules.get("matplotlib.pyplot"), figure.canvas.manager
    return bool(pyplot and manager and "inline" in pyplot.get_backend() and pyplot.fignum_exists(manager.num))


def _show_up_to(last: Figure) -> None:
    """Those that were drawn before it come first."""
    while last in _waiting:
        figure = _take_next()
        if isinstance(figure, NotebookFigure):
            _display(figure)
        elif figure is last:
            _display(figure)
            sys.modules["matplotlib.pyplot"].close(figure)


def _end_cell() -> None:
    while _waiting:
        if isinstance(figure := _take_next(), NotebookFigure):  # pyplot shows its own
            _display(figure)


def _take_next() -> Figure:
    figure = _waiting.pop(0)
    del vars(figure)["_ipython_display_"]
    return figure


def _display(figure: Figure) -> None:
    import_module("IPython.display").display(figure)  # IPython is no dependency, but a kernel has it
