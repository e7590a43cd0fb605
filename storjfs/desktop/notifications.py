"""Telling the desktop, if there is one, of conflicts, refused changes and a full cache."""

import html
import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import trio

from storjfs.fs.pins import NO_ROOM
from storjfs.fs.volume import Notice, Status
from storjfs.messages.wording import printable

log = logging.getLogger(__name__)

LOOK_SECONDS = 2
QUIET_SECONDS = 60  # between two notifications of one kind; what happens meanwhile is told in one
BUS_SECONDS = 10
MAX_NAMED = 3
MAX_LINE = 300
_SERVICE = "org.freedesktop.Notifications"
_NO_SPACE = "A write failed for want of room. Free some disk space, or mount with a larger --cache-size."


class Kind(Enum):
    CONFLICT = "A file was also changed elsewhere"
    REFUSAL = "Changes are not reaching the bucket"
    NO_ACCESS = "The bucket refuses access"
    FULL = "The cache is full"


@dataclass(frozen=True)
class Notification:
    kind: Kind
    lines: list[str]


class Watcher:
    """Decides what is news."""

    def __init__(self, first: Status) -> None:
        self._previous = first
        self._refusal: str | None = None
        self._told_causes: set[str] = set()
        self._waiting: dict[Kind, dict[str, None]] = {}  # ordered sets of lines
        self._told_at = dict.fromkeys(Kind, -math.inf)

    def look(self, status: Status, now: float, refusal: str | None = None) -> list[Notification]:
        found = {
            Kind.CONFLICT: [_line(each) for each in status.conflicts if each not in self._previous.conflicts],
            Kind.REFUSAL: [] if refusal else [_line(each) for each in self._lasting_errors(status)],
            Kind.NO_ACCESS: [refusal] if refusal and not self._refusal else [],
            Kind.FULL: [_NO_SPACE] * (status.refused_writes > self._previous.refused_writes)
            + [NO_ROOM.capitalize()] * (status.pins.problem == NO_ROOM != self._previous.pins.problem),
        }
        self._previous, self._refusal = status, refusal
        for kind, lines in found.items():
            if lines:
                self._waiting.setdefault(kind, {}).update(dict.fromkeys(lines))
        due = [kind for kind in self._waiting if now - self._told_at[kind] >= QUIET_SECONDS]
        self._told_at.update(dict.fromkeys(due, now))
        return [Notification(kind, list(self._waiting.pop(kind))) for kind in due]

    def _lasting_errors(self, status: Status) -> list[Notice]:
        """A cause is told once while it lasts. An outage is none, nor is what one retry mends."""
        self._told_causes &= {each.message for each in status.errors}
        if not (status.online and self._previous.online):
            return []
        lasting = {each.message for each in self._previous.errors} - self._told_causes
        new = [each for each in status.errors if each.message in lasting]
        self._told_causes.update(each.message for each in new)
        return new


def _line(notice: Notice) -> str:
    path = notice.path.decode("utf-8", "surrogateescape")
    return f"{path}: {notice.message}" if path else notice.message


async def watch(status: Callable[[], Status], mountpoint: str, refusal: Callable[[], str | None]) -> None:
    """`refusal` says why the whole bucket is closed to this mount, if it is."""
    watcher = Watcher(status())
    while True:
        await trio.sleep(LOOK_SECONDS)
        for notification in watcher.look(status(), trio.current_time(), refusal()):
            if (address := _session_bus()) is None:
                continue
            try:
                with trio.fail_after(BUS_SECONDS):
                    await _show(address, notification, mountpoint)
            except Exception as error:  # whatever is wrong with a desktop, the mount goes on
                log.info("No notification was shown: %r", error)


def _session_bus() -> str | None:
    """A mount from fstab has no session, and starts before its user logs in."""
    if address := os.environ.get("DBUS_SESSION_BUS_ADDRESS"):
        return address if "unix:" in address else None
    path = f"/run/user/{os.geteuid()}/bus"
    return f"unix:path={path}" if os.path.exists(path) else None


async def _show(address: str, notification: Notification, mountpoint: str) -> None:
    from jeepney import DBusAddress, new_method_call
    from jeepney.io.trio import open_dbus_router
    from jeepney.wrappers import unwrap_msg

    service = DBusAddress("/org/freedesktop/Notifications", _SERVICE, _SERVICE)
    lines = [printable(line)[:MAX_LINE] for line in notification.lines[:MAX_NAMED]]
    more = len(notification.lines) - len(lines)
    lines.append(f"{f'And {more:,} more. ' * bool(more)}See: storjfs status {printable(mountpoint)}")
    body = "\n".join(lines)
    async with open_dbus_router(address) as router:

        async def call(method: str, *arguments: Any) -> Any:
            return unwrap_msg(await router.send_and_get_reply(new_method_call(service, method, *arguments)))[
                0
            ]

        if "body-markup" in await call("GetCapabilities"):
            body = html.escape(body, quote=False)
        summary = notification.kind.value
        await call("Notify", "susssasa{sv}i", ("storjfs", 0, "dialog-warning", summary, body, [], {}, -1))
