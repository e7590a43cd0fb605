"""Keeping the states of the files that Nautilus shows up to date."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gi.repository import Gio, GLib, Nautilus

Record = dict[str, Any]

FIRST_SECONDS = 0.05  # lets the files of a folder gather into one question
BUSY_SECONDS = 1.0
IDLE_SECONDS = 3.0
REST_FACTOR = 5  # a huge folder must not keep the daemon busy
ANSWER_SECONDS = 60


class States:
    """Asks one `storjfs desktop states`, which runs only while a mount's files are shown."""

    def __init__(self, command: Callable[[], list[str]]) -> None:
        self._command = command
        self._records: dict[str, Record | None] = {}
        self._child: Any = None
        self._answers: Any = None
        self._timer = 0
        self._is_asking = False
        self._has_news = False
        self._rested_at = 0.0
        self._redrawn: set[str] = set()  # at our own request
        self._mounts_seen = (-1.0, False)

    def of(self, path: str) -> Record | None:
        return self._records.get(path)

    def follow(self, path: str) -> None:
        """Nautilus has met this file, or seen it change."""
        if path in self._redrawn:
            self._redrawn.remove(path)
        elif self._is_anything_mounted():
            self._records.setdefault(path, None)
            self.ask_soon()

    def ask_soon(self) -> None:
        if not self._has_news and not self._is_asking:
            self._schedule(FIRST_SECONDS)
        self._has_news = True

    def _is_anything_mounted(self) -> bool:
        if time.monotonic() - self._mounts_seen[0] > FIRST_SECONDS:
            found = b" - fuse.storjfs " in Path("/proc/self/mountinfo").read_bytes()
            self._mounts_seen = time.monotonic(), found
        return self._mounts_seen[1]

    def _schedule(self, seconds: float) -> None:
        if self._timer:
            GLib.source_remove(self._timer)
        seconds = max(seconds, self._rested_at - time.monotonic())
        self._timer = GLib.timeout_add(int(seconds * 1000), self._ask)

    def _ask(self) -> None:
        self._timer, self._has_news = 0, False
        self._records = {path: record for path, record in self._records.items() if _shown(path)}
        self._redrawn &= self._records.keys()
        if not self._records:
            self._end_child()
            return
        paths, began, was_running = list(self._records), time.monotonic(), self._child is not None
        try:
            self._start_child()
        except GLib.Error:  # storjfs was removed
            self._take(paths, {})
            return
        self._is_asking = True
        deadline = GLib.timeout_add_seconds(ANSWER_SECONDS, lambda: self._child.force_exit() or True)

        def answered(stream: Any, result: Any) -> None:
            GLib.source_remove(deadline)
            try:
                answer = json.loads(stream.read_line_finish_utf8(result)[0] or "")
            except (GLib.Error, ValueError):  # no emblem is better than a stale one
                self._end_child()
                answer = dict.fromkeys(paths)
            if was_running:
                self._rested_at = time.monotonic() + min(
                    REST_FACTOR * (time.monotonic() - began), ANSWER_SECONDS
                )
            self._take(paths, answer)

        question = Gio.MemoryInputStream.new_from_bytes(GLib.Bytes(json.dumps(paths).encode() + b"\n"))
        self._child.get_stdin_pipe().splice_async(question, 0, GLib.PRIORITY_DEFAULT, None, None)
        self._answers.read_line_async(GLib.PRIORITY_DEFAULT, None, answered)

    def _take(self, paths: list[str], answer: dict[str, Record | None]) -> None:
        self._is_asking = False
        for path in paths:
            earlier, record = self._records.pop(path), answer.get(path)
            if path in answer:
                self._records[path] = record
            if record != earlier and (file := _shown(path)):
                self._redrawn.add(path)
                file.invalidate_extension_info()
        is_busy = any(record and record["state"] in ("pending", "sending") for record in answer.values())
        self._schedule(FIRST_SECONDS if self._has_news else BUSY_SECONDS if is_busy else IDLE_SECONDS)

    def _start_child(self) -> None:
        if self._child is None:
            flags = Gio.SubprocessFlags.STDIN_PIPE | Gio.SubprocessFlags.STDOUT_PIPE
            self._child = Gio.Subprocess.new([*self._command(), "desktop", "states"], flags)
            self._answers = Gio.DataInputStream.new(self._child.get_stdout_pipe())

    def _end_child(self) -> None:
        if self._child is not None:
            self._child.force_exit()
        self._child = self._answers = None


def _shown(path: str) -> Any:
    """Nautilus's object for a file, as long as it keeps one."""
    return Nautilus.FileInfo.lookup(Gio.File.new_for_path(path))
