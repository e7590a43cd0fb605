"""The windows that the menu opens. Names and messages go into plain labels, never into markup."""

import json
import os
from typing import Any

from gi.repository import Gio, GLib, Gtk

from .commands import Runner

MARGIN = 18
MAX_VERSIONS = 500
LIFETIMES = {"For a day": "1d", "For a week": "7d", "For 30 days": "30d", "With no end date": None}


class _Window:
    def __init__(self, title: str, width: int = 460) -> None:
        self.column = Gtk.Box(orientation=Gtk.Orientation.VERTICAL, spacing=12)
        for side in ("top", "bottom", "start", "end"):
            self.column.set_property(f"margin-{side}", MARGIN)
        parent = Gio.Application.get_default().get_active_window()
        self.window = Gtk.Window(title=title, child=self.column, transient_for=parent, default_width=width)
        self.window.set_titlebar(Gtk.HeaderBar())
        close = Gtk.Shortcut.new(
            Gtk.ShortcutTrigger.parse_string("Escape"), Gtk.NamedAction.new("window.close")
        )
        self.window.add_controller(shortcuts := Gtk.ShortcutController())
        shortcuts.add_shortcut(close)

    def add(self, widget: Any) -> Any:
        self.column.append(widget)
        return widget

    def add_text(self, text: str) -> Any:
        return self.add(Gtk.Label(label=text, wrap=True, xalign=0, max_width_chars=50))


def tell(title: str, text: str) -> None:
    window = _Window(title)
    window.add_text(text)
    window.window.present()


class Share(_Window):
    def __init__(self, runner: Runner, path: str) -> None:
        super().__init__(f"Share {_name(path)}")
        self._runner, self._path = runner, path
        self._text = self.add_text("A grant lets anyone who holds it mount this folder, and no other.")
        self._may_change = self.add(Gtk.CheckButton(label="Allow changes"))
        self._lifetime = self.add(Gtk.DropDown.new_from_strings(list(LIFETIMES)))
        self._lifetime.set_selected(1)
        self._button = self.add(
            Gtk.Button(label="Make a Grant and Copy It", css_classes=["suggested-action"])
        )
        self._button.connect("clicked", self._make)
        self.window.present()

    def _make(self, _: Any) -> None:
        lifetime = list(LIFETIMES.values())[self._lifetime.get_selected()]
        options = ["--read-only"] * (not self._may_change.get_active()) + [f"--expires={lifetime}"] * bool(
            lifetime
        )
        self._button.set_sensitive(False)
        self._runner.run(["share", *options, "--", self._path], failed=self._end, done=self._copy)

    def _copy(self, grant: str, remarks: str) -> None:
        self.window.get_clipboard().set(grant)
        self._end(f"The grant is on the clipboard. {remarks}")

    def _end(self, text: str) -> None:
        self._text.set_label(text)
        self._button.set_sensitive(True)


class Versions(_Window):
    def __init__(self, runner: Runner, path: str, mountpoint: str) -> None:
        super().__init__(f"Versions of {_name(path)}", width=620)
        self._runner, self._path, self._mountpoint = runner, path, mountpoint
        self._text = self.add_text("Asking the bucket…")
        self._list = self.add(Gtk.ScrolledWindow(min_content_height=260, vexpand=True))
        self._load("While versioning is on, a restore adds a version and erases none.")
        self.window.present()

    def _load(self, text: str) -> None:
        def show(output: str, remarks: str) -> None:
            versions = sorted(map(json.loads, output.splitlines()), key=lambda each: -each["since_ns"])
            cut = f"These are the newest {MAX_VERSIONS}." * (len(versions) > MAX_VERSIONS)
            self._text.set_label(" ".join(filter(None, [text, cut, remarks])))
            grid = Gtk.Grid(column_spacing=MARGIN, row_spacing=6)
            for row, version in enumerate(versions[:MAX_VERSIONS]):
                for column, cell in enumerate(self._cells(version)):
                    grid.attach(cell, column, row, 1, 1)
            self._list.set_child(grid)
            self._list.set_sensitive(True)

        self._runner.run(["versions", "--json", "--", self._path], failed=self._fail, done=show)

    def _cells(self, version: dict[str, Any]) -> list[Any]:
        time = GLib.DateTime.new_from_unix_local(version["since_ns"] // 10**9)
        amount = "deleted" if version["deleted"] else GLib.format_size(version["size"])
        cells = [
            Gtk.Label(label=_readable(version["path"]), xalign=0, hexpand=True),
            Gtk.Label(label=time.format("%F %T") if time else ""),
            Gtk.Label(label=amount, xalign=1),
        ]
        if version["latest"] or version["deleted"]:
            return [*cells, Gtk.Label(label="current" * (not version["deleted"]))]
        button = Gtk.Button(label="Restore")
        button.connect("clicked", lambda _: self._restore(version))
        return [*cells, button]

    def _restore(self, version: dict[str, Any]) -> None:
        self._list.set_sensitive(False)
        path = os.path.join(self._mountpoint, version["path"])
        arguments = ["restore", f"--version={version['version']}", "--", path]
        self._runner.run(arguments, failed=self._fail, done=lambda output, _: self._load(output))

    def _fail(self, why: str) -> None:
        self._text.set_label(why)
        self._list.set_sensitive(True)


def _name(path: str) -> str:
    return _readable(os.path.basename(path))


def _readable(text: str) -> str:
    return text.encode("utf-8", "surrogateescape").decode(errors="replace")
