"""A running mount, as the daemon's parts share it."""

import heapq
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import trio

from storjfs.crypto.grant import Grant
from storjfs.daemon.control.protocol import Message, path_text
from storjfs.daemon.meter import Meter
from storjfs.daemon.plan import MountPlan
from storjfs.daemon.remotes.opening import Place
from storjfs.fs.volume import Notice, Volume
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, in_the_bucket
from storjfs.settings.folders import embedded_store_folder, log_file
from storjfs.settings.lifetimes import grant_warnings
from storjfs.settings.location import Location

log = logging.getLogger(__name__)

MAX_LISTED = 100  # of each kind of notice, so that a status fits one message


class Session:
    def __init__(self, plan: MountPlan, place: Place, volume: Volume) -> None:
        self.plan = plan
        self.place = place
        self.volume = volume
        self.meter = Meter(volume)
        self.mounted = True
        self.device = ""  # as the mount table shows it
        self.stop_asked = trio.Event()
        self.rescuing = trio.Lock()
        self.cut_off: list[Notice] = []  # files whose last writes the kernel did not hand over
        self.hand_over_scope = trio.CancelScope()  # cancelling it gives those writes up
        self.mount_scope = trio.CancelScope()  # cancelling it unmounts
        self.drain_scope = trio.CancelScope()  # cancelling it gives up the last drain
        self.farewell_scope = trio.CancelScope()  # cancelling it cuts off a rescue that outlasts the drain
        self.drained = trio.Event()
        self.unsent = 0  # changes that the last drain left
        self.reasons: list[Notice] = []
        self._grant = None if plan.grant is None else Grant.parse(plan.grant)

    def grant_warnings(self) -> list[str]:
        return grant_warnings(self._grant, read_only=self.plan.read_only) if self._grant else []

    @property
    def store(self) -> str:
        if Location.parse(self.plan.location).scheme == "gs":
            return "gcs"
        return "storj" if self._grant else "embedded"

    @property
    def _store_address(self) -> str | None:
        if self.store == "embedded":
            return str(embedded_store_folder())
        return self._grant.satellite_address.rpartition("@")[2] if self._grant else None

    @property
    def refusal(self) -> str | None:
        """The store answers, so the mount counts as online, but what it shows is only what was cached."""
        if not (reason := self.volume.refusal):
            return None
        login = "log in" if self.store == "gcs" else "mount"
        way_out = f"{login} again with credentials that reach it, and pending changes are sent"
        return f"the store refuses access to {self.plan.location} ({reason}); {way_out}"

    def shown(self, path: str) -> Path:
        return Path(self.plan.mountpoint, path)

    @contextmanager
    def naming(self, path: str) -> Iterator[None]:
        """The volume's errors do not say which path they are about."""
        try:
            yield
        except OSError as error:
            raise Failure(f"{self.shown(path)}: {error.strerror or error}") from None

    async def drain_for_good(self) -> None:
        self.mounted = False
        with self.drain_scope:
            self.reasons = await self.volume.sync(open_files=False)
        status = self.volume.status()
        at_risk = [notice for notice in status.rescuable if notice.needs_rescue]
        self.reasons = [*self.cut_off, *(self.reasons or at_risk + status.errors)]
        self.unsent = max(status.pending_files + len(at_risk), len(self.reasons))
        for notice in self.reasons[:MAX_LISTED]:
            log.warning("Not sent: %s: %s", path_text(notice.path), notice.message)
        outcome = self.outcome(self.reasons, self.unsent)
        folder = self.volume.settings.state_dir
        if pending := self.unsent - outcome["needs_rescue"]:
            log.warning(
                "%s pending in %s; the next mount sends what it can.", counted(pending, "change"), folder
            )
        if status.rescuable:
            log.warning(
                "%s set aside in %s; see `storjfs rescue`.", counted(len(status.rescuable), "file"), folder
            )
        elif not self.unsent:
            log.info("Everything is %s.", in_the_bucket(self.store))
        self.drained.set()

    def outcome(self, reasons: Sequence[Notice], unsent: int) -> Message:
        """Of a drain. `needs_rescue` counts those of the unsent that no mount will send."""
        status = self.volume.status()
        return {
            "unsent": unsent,
            "needs_rescue": sum(notice.needs_rescue for notice in reasons),
            "set_aside": len(status.rescuable),
            "reasons": listed(heapq.nsmallest(MAX_LISTED, reasons, lambda notice: not notice.needs_rescue)),
            "online": status.online,
            "store": self.store,
            "refusal": self.refusal,
            "warnings": self.grant_warnings(),
            "conflicts": len(status.conflicts),
            "is_changing": self.mounted and bool(self.volume.paths_being_written()),
            "later_changes": status.pending_files if self.mounted else 0,
        }

    def status(self) -> Message:
        """The document that `storjfs status --json` prints. Its fields are public."""
        status = self.volume.status()
        send_rate, fetch_rate = self.meter.rates()
        return {
            "mountpoint": self.plan.mountpoint,
            "source": self.plan.location,
            "store": self.store,
            "store_address": self._store_address,
            "pid": os.getpid(),
            "mounted": self.mounted,
            "read_only": self.plan.read_only,
            "online": status.online,
            "pending_files": status.pending_files,
            "pending_bytes": status.pending_bytes,
            "open_files": len(self.volume.paths_being_written()),
            "refusal": self.refusal,
            "send_rate": send_rate,
            "fetch_rate": fetch_rate,
            "seconds_left": self.meter.seconds_left(status),
            "state_dir": str(self.volume.settings.state_dir),
            "state_bytes": status.state_bytes,
            "state_limit": status.state_limit,
            "refused_writes": status.refused_writes,
            "log": str(log_file(self.plan.mountpoint)),
            "warnings": self.grant_warnings(),
            "errors": listed(status.errors or [Notice(b"", why) for why in filter(None, [self.refusal])]),
            "conflicts": listed(status.conflicts[-MAX_LISTED:]),
            "rescuable": listed(status.rescuable),
            "undecryptable": status.undecryptable,
            "pins": {
                "paths": [path_text(path) for path in status.pins.paths],
                "total_bytes": status.pins.total_bytes,
                "cached_bytes": status.pins.cached_bytes,
                "problem": status.pins.problem,
            },
            "requests": status.requests,
            "bytes_sent": status.bytes_sent,
            "bytes_fetched": status.bytes_fetched,
        }


def listed(notices: Sequence[Notice]) -> list[Message]:
    return [{"path": path_text(notice.path), "message": notice.message} for notice in notices[:MAX_LISTED]]
