"""The parts of this package, wired together."""

import trio

from storjfs.cache.reader import Reader
from storjfs.remote.base import Remote
from storjfs.writeback.files.bases import Bases
from storjfs.writeback.files.custody import Custody
from storjfs.writeback.files.editing import Editing
from storjfs.writeback.files.folders import Folders
from storjfs.writeback.files.leftovers import Leftovers
from storjfs.writeback.files.links import Links
from storjfs.writeback.files.naming import Naming
from storjfs.writeback.files.opening import Opening
from storjfs.writeback.files.reading import Reading
from storjfs.writeback.files.rescue import Rescue
from storjfs.writeback.files.settling import Settling
from storjfs.writeback.spool.gather import Fetcher
from storjfs.writeback.spool.room import Room
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.transfers import Transfers
from storjfs.writeback.tree.changes import Changes
from storjfs.writeback.tree.tree import Tree


class Files:
    def __init__(
        self,
        remote: Remote,
        tree: Tree,
        spool: Spool,
        room: Room,
        reader: Reader,
        nursery: trio.Nursery,
        timeout: float,
    ) -> None:
        self.tree = tree
        self.transfers = Transfers()
        self.spool = spool
        self.room = room
        self.reader = reader
        self.fetcher = Fetcher(remote, reader)
        self.changes = changes = Changes(tree)
        self.bases = bases = Bases(remote, reader, nursery)
        self.leftovers = Leftovers(tree.store, spool, room, reader.blocks)
        self.custody = custody = Custody(changes, self.leftovers, bases, room)
        self.links = Links(changes)
        self.naming = naming = Naming(changes, custody, self.links)
        self.settling = settling = Settling(changes, custody, naming, bases, spool)
        self.reading = reading = Reading(tree, self.fetcher, timeout)
        self.editing = Editing(
            remote, changes, custody, naming, settling, reading, bases, spool, room, timeout
        )
        self.opening = Opening(tree.store, settling)
        self.folders = Folders(remote, changes, self.editing)
        self.rescue = Rescue(tree.store, self.leftovers, spool, self.fetcher)
