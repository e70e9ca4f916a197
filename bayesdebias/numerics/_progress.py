"""Progress bars that appear only for slow work, and only where a person is watching."""

import html
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(
    description: str, total: int | None, show: bool = True, delay: float = _DELAY_SECONDS
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step; ``total`` is None when unknown."""
    console = Console(stderr=True) if show else None
    if console is None or not (console.is_terminal or console.is_jupyter):
        yield lambda: None
        return
    bar = (_NotebookBar if console.is_jupyter else _TerminalBar)(console, description, total)
    due = time.monotonic() + delay
    done = 0

    def advance() -> None:
        nonlocal due, done
        done += 1
        if time.monotonic() >= due:
            bar.draw(done)
            due = time.monotonic() + 0.2

    try:
        if delay == 0:
            bar.draw(0)
        yield advance
    finally:
        bar.close()


@contextmanager
def status(description: str, show: bool = True) -> Iterator[None]:
    """Say what one long step, such as a compilation, is doing while it runs."""
    with progress_bar(description, None, show, delay=0):
        yield


class _TerminalBar:
    def __init__(self, console: Console, description: str, total: int | None) -> None:
        count = [MofNCompleteColumn()] if total else []
        self.progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            *count,
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self.task = self.progress.add_task(description, total=total)

    def draw(self, done: int) -> None:
        self.progress.update(self.task, completed=done)
        self.progress.start()

    def close(self) -> None:
        if self.progress.live.is_started:
            self.progress.stop()


class _NotebookBar:
    """Plain HTML, because rich's live display needs ipywidgets in a notebook."""

    def __init__(self, console: Console, description: str, total: int | None) -> None:
        self.description = html.escape(description)
        self.total = total
        self.handle: Any = None

    def draw(self, done: int) -> None:
        from IPython.display import display

        amount = f' value="{done}" max="{self.total}"' if self.total else ""
        content = {"text/html": f"{self.description} <progress{amount}></progress>"}
        if self.handle is None:
            self.handle = display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)

    def close(self) -> None:
        if self.handle is not None:
            self.handle.update({"text/html": ""}, raw=True)
