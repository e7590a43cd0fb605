"""Opens a state folder, recovers what it holds, and sets the sending going."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import trio

from storjfs.cache.blocks import BlockCache
from storjfs.cache.listing_store import ListingStore
from storjfs.cache.listings import Listings
from storjfs.cache.reader import Reader
from storjfs.cache.sealing import Damaged
from storjfs.remote.base import Remote
from storjfs.writeback.files.cleaner import Cleaner
from storjfs.writeback.files.files import Files
from storjfs.writeback.files.recovery import recover
from storjfs.writeback.locks.leases import Leases
from storjfs.writeback.planning.activity import Activity
from storjfs.writeback.planning.timing import Timing
from storjfs.writeback.sending.drain import Drain
from storjfs.writeback.sending.sender import Sender
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.room import Room
from storjfs.writeback.spool.spool import Spool
from storjfs.writeback.state.folder import StateError, open_state
from storjfs.writeback.state.opening import open_journal
from storjfs.writeback.state.reserve import Reserve
from storjfs.writeback.tree.store import Store
from storjfs.writeback.tree.tree import Tree


@dataclass(frozen=True)
class Settings:
    state_dir: Path
    cache_size: int = 10 << 30  # the whole state folder
    dir_cache_time: float = 60
    timeout: float = 30
    quiet_time: float = 1  # how long a finished change rests before it is sent
    back_off: bool = True  # a large file that is saved again and again rests longer
    read_only: bool = False
    write_through: bool = False
    shared_locks: bool = False
    # For objects that store none:
    uid: int | None = None
    gid: int | None = None
    file_mode: int | None = None
    folder_mode: int | None = None


class Engine:
    def __init__(self, remote: Remote, settings: Settings, nursery: trio.Nursery, stack: ExitStack) -> None:
        """Raises `StateError`, with a message for the user."""
        try:
            self._open(remote, settings, nursery, stack)
        except (OSError, Damaged) as error:
            cause = getattr(error, "strerror", None) or error
            raise StateError(
                f"Cannot open the state folder {settings.state_dir}: {cause}. "
                "Check the disk and its free space, and try again; the changes that it holds are kept."
            ) from error
        nursery.start_soon(self.cleaner.run)
        if not settings.read_only:
            nursery.start_soon(self.sender.run)
            self.leases.resume()

    def _open(self, remote: Remote, settings: Settings, nursery: trio.Nursery, stack: ExitStack) -> None:
        state = stack.enter_context(open_state(settings.state_dir, remote))
        reserve = Reserve(state.reserve_path)
        journal = stack.enter_context(open_journal(state, reserve))
        saved = stack.enter_context(ListingStore(state.listings_path, state.keys, settings.cache_size // 8))
        blocks = BlockCache(state.blocks_path, state.keys)
        spool = Spool(state.spool_path, state.keys, lambda: journal.totals.pending)
        reserve.refill()
        room = Room(state.path, settings.cache_size, blocks, spool, [journal, saved, reserve])
        store = Store(journal, lambda base_size: Content(spool, base_size, remote.traits.segment_size))
        listings = Listings(remote, saved, nursery, settings.dir_cache_time, settings.timeout)
        self.tree = Tree(store, listings, marks_folders=remote.traits.marks_folders)
        reader = Reader(remote, blocks, nursery)
        self.files = files = Files(remote, self.tree, spool, room, reader, nursery, settings.timeout)
        stack.callback(files.changes.numbers.close)
        self.cleaner = Cleaner(store, files.custody, spool, room, reserve)
        recover(files.changes, files.settling, files.leftovers)
        self.cleaner.survey_some()
        room.measure()
        timing = Timing(settings.quiet_time, settings.timeout, back_off=settings.back_off)
        self.activity = Activity(timing.tick, remote.traits.segment_size)
        self.sender = Sender(remote, files, timing, self.activity)
        self.drain = Drain(self.sender, files, remote.traffic, settings.timeout)
        self.leases = Leases(remote, files, self.sender, self.drain, nursery, settings.timeout)
