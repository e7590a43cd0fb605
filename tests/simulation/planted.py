"""Bugs to put in on purpose, which show that the simulation can fail.

`python -m tests.simulation.planted [BUG...]` times how long it takes to find each.
"""

import contextlib
import errno
import re
import subprocess
import sys

import trio

from storjfs.fs.filesystem import Filesystem
from storjfs.remote.errors import ObjectNotFound
from storjfs.writeback.files import naming, settling
from storjfs.writeback.files.cleaner import Cleaner
from storjfs.writeback.files.custody import Custody
from storjfs.writeback.planning.timing import CHECK_AGE
from storjfs.writeback.sending.deletes import Deletes
from storjfs.writeback.sending.uploads import Uploads
from storjfs.writeback.state.database import Database
from storjfs.writeback.tree.nodes import Vanished
from tests.simulation.host import LIFE

LIMIT = 300  # CPU seconds for each
BUGS = {}


def _bug(plant):
    BUGS[plant.__name__.replace("_", "-")] = plant
    return plant


def _around(owner, name):
    """The decorated function takes that one's place, and gets it as its first argument."""
    original = getattr(owner, name)
    return lambda wrapper: setattr(owner, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))


@_bug
def vanished_folder_has_a_key():
    """A folder that was cut off from the root takes itself for a root."""

    @_around(Filesystem, "create")
    async def create(original, fs, parent, *args):
        folder, key = fs.inodes.folder(parent), b""
        while isinstance(folder.place, Vanished):
            folder, key = folder.place.folder, folder.place.slot + key
        if key:
            with fs.tree.store.transaction():
                folder = fs._changes.folder_at(key)
            parent = fs.inodes.entry(folder).inode
            fs.inodes.remember(folder)
        return await original(fs, parent, *args)


@_bug
def failed_write_drops_the_file():
    """What was accepted before a write failed is not kept for rescue."""

    @_around(Custody, "set_aside")
    def set_aside(original, custody, file, *args, **kwargs):
        if not file.opens.failure:
            original(custody, file, *args, **kwargs)


@_bug
def failed_rename_happens():
    """A rename whose commit fails reports that, and is committed all the same."""
    renaming = {}  # task: whether a write failed

    @_around(Database, "_repeat_with_room")
    def repeat(original, database, error):
        if (task := trio.lowlevel.current_task()) not in renaming:
            return original(database, error)
        renaming[task], token = True, LIFE.set(None)  # so that the disk works
        database._undo()
        for statement, values in [("BEGIN", ()), *database._statements]:
            database._db.execute(statement, values)
        return LIFE.reset(token)

    @_around(Filesystem, "rename")
    async def rename(original, *args):
        renaming[task := trio.lowlevel.current_task()] = False
        try:
            await original(*args)
        finally:
            has_failed = renaming.pop(task)
        if has_failed:
            raise OSError(errno.ENOSPC, "the disk is full")


@_bug
def unknown_spool_files_are_deleted():
    """Spool files that a damaged journal no longer names count as garbage."""
    _around(Cleaner, "_holds_bytes")(lambda *_: False)


@_bug
def old_look_serves_a_delete():
    """A look counts from when the change had rested, though its delete was not ready then."""

    @_around(Deletes, "delete")
    async def delete(original, deletes, batch, since):
        rested_at = max((file.changed_at + 1 for file in batch), default=since)
        return await original(deletes, batch, max(trio.current_time() - CHECK_AGE, min(since, rested_at)))


@_bug
def open_file_replaces_at_once():
    """A file that is renamed over another while it is being written takes its old object along."""
    _around(naming, "_is_provisional")(lambda *_: False)
    _around(naming, "_is_unfinished")(lambda *_: False)


@_bug
def spool_is_not_flushed():
    """An fsync flushes the journal alone."""
    _around(settling, "flush_logs")(lambda *_: None)


@_bug
def delete_comes_before_its_copy():
    """The old object of a file that was rewritten and renamed goes before the new one is there."""

    @_around(Uploads, "upload")
    async def upload(original, uploads, file, since):
        if (old := file.stored) and old.key != file.entry.key and not file.needs_base:
            content, key = file.content, file.entry.key
            with contextlib.suppress(ObjectNotFound):
                if (await uploads._remote.stat(old.key)).version == old.version:
                    await uploads._remote.delete_many([(old.key, old.version)])
            if file.content is not content or not (content.finished and file.entry and file.entry.key == key):
                return
        await original(uploads, file, since)


def _simulate(*options):
    # The tree's own check is passed over, so that it is the oracle that finds the bug.
    command = [sys.executable, "-m", "tests.simulation", "--no-shrink", "--ignore", "invariant"]
    return subprocess.run([*command, *map(str, options)], capture_output=True, text=True)


def _find(name):
    """The first failure that the same seed does not have without the bug, and the CPU seconds until then."""
    seed, spent = 1, 0.0
    while spent < LIMIT:
        result = _simulate("--plant", name, "--seed", seed, "--seconds", LIMIT - spent)
        if not (found := re.match(r"seed (\d+), after ([\d.]+) CPU seconds[^:]*: (.*)", result.stdout)):
            print(result.stderr, end="", file=sys.stderr)
            break
        seed, spent = int(found[1]), spent + float(found[2])
        if found[3].startswith("internal error"):  # the bug no longer fits the code
            print(found[0], file=sys.stderr)
            break
        if _simulate("--seed", seed).returncode == 0:
            return f"seed {seed}, after {spent:.1f} CPU seconds: {found[3]}"
        seed += 1
    return None


def main():
    missed = 0
    for name in sys.argv[1:] or BUGS:
        found = _find(name)
        missed += not found
        print(f"{name}: {found or 'NOT FOUND'}", flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
