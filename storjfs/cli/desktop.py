"""`storjfs desktop`: the Nautilus extension's installation, and the process that answers its questions."""

import json
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click
import platformdirs

from storjfs.cli.display import note, say
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.daemon.mount_table import MountEntry, locate, read_mounts
from storjfs.desktop import installation
from storjfs.messages.failure import Failure

REQUEST_SIZE = 32 << 10  # well under the control socket's limit

_data_option = click.option(
    "--data-dir",
    metavar="DIR",
    type=Path,
    default=platformdirs.user_data_path,
    help="Where Nautilus looks.  [default: ~/.local/share]",
)


@click.group()
def desktop() -> None:
    """Show each file's state, and a menu, in Nautilus."""


@desktop.command()
@_data_option
def install(data_dir: Path) -> None:
    """Install the Nautilus extension for this user. The Debian package does so for all."""
    say(f"Wrote {installation.install(data_dir)}. To load it, quit Nautilus with `nautilus -q`.")
    if not installation.has_python_support():
        note("Warning: Nautilus needs the package python3-nautilus (or nautilus-python) to load it.")


@desktop.command()
@_data_option
def uninstall(data_dir: Path) -> None:
    """Remove what `install` wrote."""
    was_there = installation.uninstall(data_dir)
    say("Removed the Nautilus extension." if was_there else f"No Nautilus extension is in {data_dir}.")


@desktop.command(hidden=True)
def states() -> None:
    """For each line of JSON that lists absolute paths, print one that maps them to their records.

    A path outside every mount is left out. One whose state cannot be learnt now gets null.
    """
    os.chdir("/")
    for line in sys.stdin:
        print(json.dumps(_states(json.loads(line))), flush=True)


def _states(paths: list[str]) -> dict[str, Message | None]:
    mounts = read_mounts()
    folders = {folder: locate(folder) for folder in set(map(os.path.dirname, paths))}
    asked: dict[MountEntry, list[tuple[str, str]]] = defaultdict(list)
    for path in paths:
        folder, mount = folders[os.path.dirname(path)]
        absolute = os.path.join(folder, os.path.basename(path))
        if (mount := mounts.get(absolute, mount)) and mount.is_ours:
            asked[mount].append((path, mount.path_inside(absolute)))
    answer: dict[str, Message | None] = {}
    for mount, pairs in asked.items():
        records = _records(mount, [inside for _, inside in pairs])
        answer.update((path, records.get(inside)) for path, inside in pairs)
    return answer


def _records(mount: MountEntry, paths: list[str]) -> dict[str, Message]:
    found: list[Message] = []
    pinned: list[str] = []
    with suppress(Failure, OSError), connect(mount.mountpoint)[0] as daemon:
        pinned = daemon.call("status")["pins"]["paths"]
        for batch in _batches(paths):
            daemon.call("files", paths=batch, on_item=found.append)
    return {record["path"]: record | {"holds_pin": record["path"] in pinned} for record in found}


def _batches(paths: list[str]) -> Iterator[list[str]]:
    batch: list[str] = []
    size = 0
    for path in paths:
        batch.append(path)
        if (size := size + len(json.dumps(path)) + 2) > REQUEST_SIZE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
