"""Progress of a long request: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from storjfs.cli.display import note
from storjfs.daemon.control.protocol import Message

LINE_SECONDS = 5

Report = Callable[[Message], None]


@contextmanager
def showing(title: str) -> Iterator[Report]:
    if sys.stderr.isatty():
        with _bar(title) as report:
            yield report
    else:
        yield _lines(title)


def _lines(title: str) -> Report:
    due = 0.0

    def report(progress: Message) -> None:
        nonlocal due
        if progress and time.monotonic() >= due:
            due = time.monotonic() + LINE_SECONDS
            note(f"{title}: {progress['text']}")

    return report


@contextmanager
def _bar(title: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn(title), BarColumn(), TextColumn("{task.description}"), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None, visible=False)

        def report(progress: Message) -> None:
            if progress:
                done, total, text = progress["done"], progress["total"] or None, progress["text"]
                bar.update(task, completed=done, total=total, description=text, visible=True)

        yield report
