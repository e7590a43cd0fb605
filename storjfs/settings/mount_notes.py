"""What each mount notes down, so that its state folder can be found and opened when nothing is mounted.

The notes lie beside the state folders and not in them, because they name buckets. They hold no secret.
"""

import dataclasses
import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from storjfs.settings.folders import mount_name, states_folder, write_private

FORMAT_VERSION = 1


@dataclass(frozen=True)
class MountNote:
    location: str
    mountpoint: str
    state_dir: str
    local: bool  # in the embedded store
    access: str | None  # the grant's saved name or file, if it had one
    segment_size: int | None
    gcs_parts_bucket: str | None
    mounted_ns: int
    drained: bool = False  # it ended with nothing left to send or to rescue
    gcs_billing_project: str | None = None

    @property
    def is_embedded(self) -> bool:
        return self.local and self.location.startswith("sj://")


def _folder() -> Path:
    return states_folder() / "mounts"


def save(note: MountNote) -> None:
    state_digest = hashlib.sha256(os.fsencode(note.state_dir)).hexdigest()[:8]
    document = {"version": FORMAT_VERSION, **dataclasses.asdict(note)}
    path = _folder() / f"{mount_name(note.mountpoint)}-{state_digest}.json"
    write_private(path, json.dumps(document, indent=2) + "\n")


def load_all() -> list[MountNote]:
    """Newest first. A note is only a convenience, so one that is damaged or too new is passed over."""
    notes = []
    for path in _folder().glob("*.json"):
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            document = json.loads(path.read_bytes())
            kinds = MountNote.__annotations__
            values = {name: document[name] for name in kinds if name in document}  # older notes lack some
            well_typed = all(isinstance(value, kinds[name]) for name, value in values.items())
            if document["version"] == FORMAT_VERSION and well_typed:
                notes.append(MountNote(**values))
    return sorted(notes, key=lambda note: -note.mounted_ns)
