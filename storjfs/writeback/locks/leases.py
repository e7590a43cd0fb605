"""The locks that this mount holds: keeping them alive, and what is sent while they are in doubt.

Storj cannot fence a holder. So nothing is sent once half a lease has passed with no renewal. If the flag
turns out to be there still, sending goes on. If not, the changes of the locked period go to rescue.
"""

import contextlib
import logging
import random
import time
from dataclasses import dataclass, field

import trio

from storjfs.cache.listing import NEVER
from storjfs.cache.sealing import Damaged, raw, text
from storjfs.remote.base import Remote
from storjfs.remote.errors import RemoteError
from storjfs.writeback.files.files import Files
from storjfs.writeback.locks.flags import Flags, new_key
from storjfs.writeback.locks.undo import undo_changes
from storjfs.writeback.sending.drain import Drain
from storjfs.writeback.sending.sender import Sender
from storjfs.writeback.state.row import LOCKS_ID
from storjfs.writeback.tree.nodes import File

log = logging.getLogger(__name__)

TIMEOUTS_PER_LEASE = 2
SHORTEST_LEASE = 6
RENEWALS_PER_LEASE = 6
CLASHES = 3  # with another mount that tries at the same moment, before the lock counts as taken
IN_DOUBT = "a shared lock could not be renewed; nothing is sent until it is known whether it still holds"


@dataclass(eq=False)
class Lease:
    folder: bytes
    after_ticket: int  # later changes belong to the locked period
    up_to_ticket: int | None = None  # of a lease that an earlier mount left
    file: File | None = None
    flags: list[bytes] = field(default_factory=list)  # each that may exist
    held: bytes | None = None  # the one that gives the lock
    exclusive: bool = False
    is_wanted: bool = True  # by a program
    is_lost: bool = False
    renewed_at: tuple[float, float] = (NEVER, NEVER)  # by our clock, which stops in a sleep, and the wall's
    tried_to_end: trio.Event = field(default_factory=trio.Event)
    ended: trio.Event = field(default_factory=trio.Event)

    async def has_ended_well(self) -> bool:
        """At the first try. If not, the trying goes on."""
        await self.tried_to_end.wait()
        return self.ended.is_set() and not self.is_lost


class Leases:
    def __init__(
        self,
        remote: Remote,
        files: Files,
        sender: Sender,
        drain: Drain,
        nursery: trio.Nursery,
        timeout: float,
    ) -> None:
        self.seconds = max(TIMEOUTS_PER_LEASE * timeout, SHORTEST_LEASE)
        self.flags = Flags(remote, self.seconds)
        self._files = files
        self._store = files.tree.store
        self._sender = sender
        self._drain = drain
        self._nursery = nursery
        last_ticket = self._store.journal.last_ticket
        self._leases = [
            Lease(
                raw(folder),
                after,
                last_ticket,
                None,
                list(map(raw, flags)),
                held and raw(held),
                is_wanted=False,
            )
            for folder, after, flags, held in self._store.note(LOCKS_ID).get("leases", [])
        ]
        files.tree.fence = self._fence

    def resume(self) -> None:
        for lease in self._leases:
            self._nursery.start_soon(self._keep, lease)
            self._nursery.start_soon(self._end, lease)

    def _fence(self) -> str | None:
        return IN_DOUBT if any(lease.held and not self._is_sure(lease) for lease in self._leases) else None

    def _is_sure(self, lease: Lease) -> bool:
        ours, wall = lease.renewed_at
        return max(trio.current_time() - ours, time.time() - wall) < self.seconds / 2

    @property
    def has_lost_one(self) -> bool:
        """A program still takes itself for its holder."""
        return any(lease.is_lost and lease.is_wanted for lease in self._leases)

    def _save(self) -> None:
        saved = [
            [
                text(lease.folder),
                lease.after_ticket,
                list(map(text, lease.flags)),
                lease.held and text(lease.held),
            ]
            for lease in self._leases
            if lease.flags
        ]
        with self._store.transaction(essential=True):
            self._store.save_note(LOCKS_ID, {"leases": saved})

    # Taking

    def begin(self, folder: bytes, file: File) -> Lease:
        """It holds nothing yet. `end` or `drop` it, whatever comes of it."""
        self._leases.append(lease := Lease(folder, self._store.journal.last_ticket, file=file))
        self._nursery.start_soon(self._keep, lease)
        return lease

    async def try_to_take(self, lease: Lease, *, exclusive: bool) -> bool:
        for _ in range(CLASHES):
            if await self.flags.rival(lease.folder, lease.flags, exclusive=exclusive):
                break
            began, key = _now(), new_key(lease.folder)
            lease.flags.append(key)
            self._save()
            await self.flags.put(key, exclusive=exclusive)
            if not await self.flags.rival(lease.folder, lease.flags, exclusive=exclusive):
                if not lease.held:
                    lease.after_ticket = self._store.journal.last_ticket
                earlier, lease.held, lease.exclusive, lease.renewed_at = lease.held, key, exclusive, began
                self._save()
                if earlier:
                    await self._remove(lease, earlier)
                return True
            await self._remove(lease, key)
            await trio.sleep(random.random() * 4 * (trio.current_time() - began[0]))
        return False

    async def _remove(self, lease: Lease, key: bytes) -> None:
        await self.flags.remove(key)
        lease.flags.remove(key)

    # Keeping

    async def _keep(self, lease: Lease) -> None:
        while not lease.ended.is_set():
            if lease.held and (lease.is_lost or trio.current_time() >= self._renewal_due(lease)):
                with contextlib.suppress(RemoteError, OSError, Damaged):
                    await self._renew(lease, lease.held)
            with trio.move_on_after(min(1, self.seconds / RENEWALS_PER_LEASE / 2)):
                await lease.ended.wait()

    def _renewal_due(self, lease: Lease) -> float:
        return lease.renewed_at[0] + self.seconds / RENEWALS_PER_LEASE if self._is_sure(lease) else NEVER

    async def _renew(self, lease: Lease, key: bytes) -> None:
        began = _now()
        is_there = not lease.is_lost and await self.flags.renew(key)
        was_in_doubt = not self._is_sure(lease)
        if is_there and was_in_doubt:  # somebody may have decided to remove it just before
            await trio.sleep(self._sender.late_seconds)
            began, is_there = _now(), await self.flags.renew(key)
        if lease.held != key:
            return
        if is_there:
            lease.renewed_at = began
        else:
            await self._lose(lease)
        if was_in_doubt or not is_there:
            self._sender.wake_all()

    async def _lose(self, lease: Lease) -> None:
        lease.is_lost, lease.renewed_at = True, (NEVER, NEVER)
        while any(task.node.busy for task in self._sender.agenda.tasks.values()):
            await trio.sleep(0.05)
        log.warning("a shared lock was lost; what was changed under it and not sent goes to rescue")
        undo_changes(self._files, lease.file, lease.after_ticket, lease.up_to_ticket)
        lease.held = None
        self._save()

    # Ending

    def drop(self, lease: Lease) -> None:
        """No program came to hold it, so there is nothing to store."""
        lease.held = None
        self.end(lease)

    def end(self, lease: Lease) -> None:
        """In the background, store the changes and then let go."""
        lease.is_wanted = False
        self._nursery.start_soon(self._end, lease)

    async def wait_for_ending(self, folder: bytes | None = None) -> None:
        """Until each lease that was given up, of one file or of all, has ended or has failed to."""
        for lease in self._leases[:]:
            if not lease.is_wanted and folder in (None, lease.folder):
                await lease.tried_to_end.wait()

    async def _end(self, lease: Lease) -> None:
        pause = 1.0
        while not await self._try_to_end(lease):
            lease.tried_to_end.set()
            await trio.sleep(pause)
            pause = min(2 * pause, self.seconds)
        lease.ended.set()
        lease.tried_to_end.set()

    async def _try_to_end(self, lease: Lease) -> bool:
        try:
            if lease.held and not await self._store_changes(lease):
                return False
            lease.held = None
            self._save()
            for key in lease.flags[:]:
                await self._remove(lease, key)
        except (RemoteError, OSError, Damaged):
            return False
        self._leases.remove(lease)
        with contextlib.suppress(OSError, Damaged):
            self._save()
        return True

    async def _store_changes(self, lease: Lease) -> bool:
        """Other files that are still open go as far as they were closed or fsynced."""
        journal, settling, file = self._store.journal, self._files.settling, lease.file
        if file and not file.opens.failure:
            await settling.settle(file, finished=True)
        with self._store.transaction(essential=True):
            for other in list(self._files.opening.being_written):
                if other.entry and not other.opens.failure:
                    settling.publish_checkpoint(other)
        barrier = journal.last_ticket
        await self._drain.drain(open_files=False)
        is_unsent = journal.has_ticket_up_to(barrier, after=lease.after_ticket)
        return not (
            is_unsent
            or (file and file.ticket is not None and file.ticket <= barrier)
            or (lease.is_lost and lease.held)
        )


def _now() -> tuple[float, float]:
    return trio.current_time(), time.time()
