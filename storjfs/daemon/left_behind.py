"""Work that earlier mounts left in state folders which no daemon holds now."""

import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from storjfs.daemon.control.protocol import digest
from storjfs.daemon.control.sockets import reachable
from storjfs.messages.wording import counted, size
from storjfs.settings import mount_notes
from storjfs.settings.folders import PAST_VIEW_PREFIX, is_state_folder, states_folder
from storjfs.settings.mount_notes import MountNote
from storjfs.writeback.state.glance import Remains, glance


@dataclass(frozen=True)
class LeftBehind:
    state_dir: str
    note: MountNote | None  # earlier releases left none
    remains: Remains | None  # None: not known

    @property
    def place(self) -> str:
        if not self.note:
            return "a bucket that storjfs has no note of"
        return self.note.location + " in the embedded store" * self.note.is_embedded

    @property
    def amount(self) -> str:
        if not self.remains:
            return "perhaps some changes" + ", for the mount ended abruptly" * bool(self.note)
        pending, pending_bytes, set_aside = self.remains
        parts = [f"{counted(pending, 'change')}, {size(pending_bytes)}"] * bool(pending)
        return "; ".join(parts + [f"{counted(set_aside, 'file')} set aside"] * bool(set_aside))

    @property
    def may_be_sent(self) -> bool:
        return not self.remains or bool(self.remains.pending)

    @property
    def mount_command(self) -> str:
        """With all that decides which state folder a mount opens."""
        if not (note := self.note):
            return f"storjfs mount BUCKET[/PREFIX] DIR, as the logs in {states_folder() / 'logs'} name them"
        words = ["storjfs", "mount", note.location, note.mountpoint]
        if note.is_embedded:
            words.append("--local")
        elif note.access or not note.local:
            words += ["--access", note.access or "GRANT"]
        for option, value in (
            ("--state-dir", Path(self.state_dir).parent != states_folder() and self.state_dir),
            ("--gcs-parts-bucket", note.gcs_parts_bucket),
            ("--gcs-billing-project", note.gcs_billing_project),
        ):
            words += [option, value] if value else []
        return shlex.join(words)

    @property
    def rescue_command(self) -> str:
        bucket = "" if self.note else " --bucket BUCKET[/PREFIX]"
        return f"storjfs rescue {shlex.quote(self.state_dir)} DEST{bucket}"

    def __str__(self) -> str:
        sending = f"send with `{self.mount_command}`, or " * self.may_be_sent
        return f"not sent to {self.place}: {self.amount}; {sending}save with `{self.rescue_command}`"


def known_state_folders() -> dict[str, MountNote | None]:
    """Each with the note of its latest mount, and the latest first."""
    folders: dict[str, MountNote | None] = {}
    for note in mount_notes.load_all():
        folders.setdefault(note.state_dir, note)
    with suppress(OSError):
        for path in sorted(states_folder().resolve().iterdir()):
            if not path.name.startswith(PAST_VIEW_PREFIX):
                folders.setdefault(str(path), None)
    return folders


def left_behind() -> list[LeftBehind]:
    folders = known_state_folders()
    digests = set(map(digest, folders))
    held = {name.state_digest for name in reachable(lambda name: name.state_digest in digests)}
    found = [
        LeftBehind(folder, noted, glance(Path(folder)))
        for folder, noted in folders.items()
        if digest(folder) not in held and is_state_folder(folder)
    ]
    return [each for each in found if not each.remains or each.remains.pending or each.remains.set_aside]


def left_at(path: str) -> LeftBehind | None:
    """By a mount that held this absolute path."""
    found = (each for each in left_behind() if each.note and Path(path).is_relative_to(each.note.mountpoint))
    return next(found, None)
