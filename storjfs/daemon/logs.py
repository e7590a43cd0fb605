"""The daemon's log: private, bounded, one line for each event."""

import logging
import logging.handlers
import os
from io import TextIOWrapper
from pathlib import Path

from storjfs.messages.wording import printable

MAX_SIZE = 4 << 20  # and one older file of that size


class _Formatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")

    def format(self, record: logging.LogRecord) -> str:
        # Only a traceback takes more lines, and they are indented so that none can pass for an event.
        return "\n    ".join(map(printable, super().format(record).split("\n")))

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _PrivateFile(logging.handlers.RotatingFileHandler):
    def _open(self) -> TextIOWrapper:
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        return open(descriptor, "a", encoding="utf-8")


def log_to_file(path: Path) -> None:
    path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.parent.mkdir(mode=0o700, exist_ok=True)
    _add(_PrivateFile(path, maxBytes=MAX_SIZE, backupCount=1), logging.INFO)
    logging.getLogger("storjfs").setLevel(logging.INFO)
    logging.captureWarnings(True)


def log_problems_to_stderr() -> None:
    _add(logging.StreamHandler(), logging.WARNING)


def _add(handler: logging.Handler, level: int) -> None:
    handler.setFormatter(_Formatter())
    handler.setLevel(level)
    logging.getLogger().addHandler(handler)
