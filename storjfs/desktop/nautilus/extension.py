"""What Nautilus calls: emblems, a column and the menu."""

from collections.abc import Callable
from typing import Any, ClassVar

from gi.repository import GObject, Nautilus

from . import dialogs
from .commands import Runner
from .states import Record, States

_COLUMN = "storjfs_state"


class StorjfsExtension(
    GObject.GObject, Nautilus.InfoProvider, Nautilus.ColumnProvider, Nautilus.MenuProvider
):
    command: ClassVar[list[str]] = ["storjfs"]

    def __init__(self) -> None:
        super().__init__()
        self._states = States(lambda: self.command)
        self._runner = Runner(self.command, self._states.ask_soon)

    def get_columns(self) -> list[Any]:
        about = "Whether the file is in the bucket"
        return [Nautilus.Column(name="Storjfs::state", attribute=_COLUMN, label="Bucket", description=about)]

    def update_file_info(self, file: Any) -> None:
        if (path := _path_of(file)) is None:
            return
        self._states.follow(path)
        record = self._states.of(path)
        if record:
            file.add_emblem(f"emblem-storjfs-{record['state']}")
        file.add_string_attribute(_COLUMN, _describe(record) if record else "")

    def get_file_items(self, files: list[Any]) -> list[Any]:
        paths = filter(None, map(_path_of, files))
        records = {path: record for path in paths if (record := self._states.of(path))}
        items = []
        if loose := [path for path, record in records.items() if not record["pinned"]]:
            items.append(_item("pin", "Pin for Offline Use", lambda: self._change_pins("pin", loose)))
        if pins := [path for path, record in records.items() if record["holds_pin"]]:
            items.append(_item("unpin", "Unpin", lambda: self._change_pins("unpin", pins)))
        if len(files) == len(records) == 1:
            ((path, record),) = records.items()
            if record["kind"] == "folder":
                items.append(_item("share", "Share by Grant…", lambda: dialogs.Share(self._runner, path)))
            top = record["mountpoint"]
            items.append(_item("versions", "Versions…", lambda: dialogs.Versions(self._runner, path, top)))
            if record["message"]:
                why = record["message"]
                items.append(_item("why", "Explain State…", lambda: dialogs.tell(_describe(record), why)))
        return items

    def _change_pins(self, verb: str, paths: list[str]) -> None:
        self._runner.run([verb, "--", *paths], failed=lambda why: dialogs.tell(f"Could not {verb}", why))


def _path_of(file: Any) -> str | None:
    return file.get_location().get_path() if file.get_uri_scheme() == "file" else None


def _describe(record: Record) -> str:
    state: str = record["state"].capitalize()
    return state if record["percent"] is None else f"{state} {record['percent']}%"


def _item(name: str, label: str, action: Callable[[], object]) -> Any:
    item = Nautilus.MenuItem(name=f"Storjfs::{name}", label=label)
    item.connect("activate", lambda _: action())
    return item
