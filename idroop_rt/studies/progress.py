"""Showing how far a study has come, to a program that calls it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, str], None]
"""Takes the fraction that is done, and a few words. The first call comes when the study's folder is ready."""
ProgressChoice = Progress | bool | None
"""A function of the user's, or whether to show a bar. None shows one in a terminal or a notebook."""


def no_progress(fraction: float, text: str) -> None:
    pass


@contextmanager
def progress_bar(choice: ProgressChoice, name: str) -> Iterator[Progress]:
    if callable(choice):
        yield choice
        return
    in_notebook = "ipykernel" in sys.modules
    if not (choice or (choice is None and (in_notebook or (sys.stderr and sys.stderr.isatty())))):
        yield no_progress
        return
    from tqdm import tqdm

    # Plain text, since a widget needs more packages. A notebook shows standard error in red.
    layout = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"
    with tqdm(total=1.0, desc=name, bar_format=layout, file=sys.stdout if in_notebook else None, miniters=0) as bar:

        def show(fraction: float, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(min(fraction, 1.0) - bar.n)

        yield show
