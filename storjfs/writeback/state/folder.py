"""The state folder: whose it is, who holds it, and its key."""

import fcntl
import hashlib
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from storjfs.cache.sealing import Damaged, Sealer, StateKeys
from storjfs.remote.base import Remote

log = logging.getLogger(__name__)

FORMAT = 2
_HEADERS = ("state.json", "state.copy.json")  # without the key in them, nothing else here can be read
_HARMLESS = {"lock", "lost+found", *(name + ".new" for name in _HEADERS)}


class StateError(Exception):
    """The state folder cannot be used. The message says why, and what to do."""


@dataclass(frozen=True)
class State:
    path: Path
    keys: StateKeys

    @property
    def journal_path(self) -> Path:
        return self.path / "journal.db"

    @property
    def tally_path(self) -> Path:
        return self.path / "journal.mark"

    @property
    def reserve_path(self) -> Path:
        return self.path / "reserve"

    @property
    def listings_path(self) -> Path:
        return self.path / "listings.db"

    @property
    def spool_path(self) -> Path:
        return self.path / "spool"

    @property
    def blocks_path(self) -> Path:
        return self.path / "blocks"


def default_name(remote: Remote) -> str:
    """Differs for each store, project, bucket, prefix and passphrase, and gives none of them away."""
    return hashlib.blake2b(_place(remote), key=remote.wrapping_key(), digest_size=12).hexdigest()


def sync_path(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def open_state(path: Path, remote: Remote) -> Iterator[State]:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _has_header(path) and set(os.listdir(path)) - _HARMLESS:
            raise StateError(f"{path} holds other files. Give --state-dir an empty or a new folder.")
        lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise unusable(path, error) from error
    try:
        yield _take(path, lock, remote)
    finally:
        os.close(lock)


def _take(path: Path, lock: int, remote: Remote) -> State:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not _has_header(path):
            _write_header(path / _HEADERS[0], _new_header(remote))
            sync_path(path.parent)
        state = State(path, StateKeys(_unwrap(path, remote)))
        state.spool_path.mkdir(mode=0o700, exist_ok=True)
        state.blocks_path.mkdir(mode=0o700, exist_ok=True)
    except BlockingIOError:
        raise StateError(
            f"The state folder {path} is in use by another mount. "
            "Unmount that one, or give another --state-dir."
        ) from None
    except OSError as error:
        raise unusable(path, error) from error
    return state


def unusable(path: Path, error: OSError) -> StateError:
    return StateError(f"Cannot use the state folder {path}: {error.strerror}. Give another --state-dir.")


def _place(remote: Remote) -> bytes:
    return remote.traits.identity.encode(errors="surrogateescape")


def _fingerprint(remote: Remote, salt: bytes) -> str:
    return hashlib.blake2b(_place(remote), salt=salt, digest_size=16).hexdigest()


def _has_header(path: Path) -> bool:
    return any((path / name).exists() for name in _HEADERS)


def _new_header(remote: Remote) -> dict[str, Any]:
    salt = os.urandom(16)
    return {
        "format": FORMAT,
        "salt": salt.hex(),
        "place": _fingerprint(remote, salt),
        "key": Sealer(remote.wrapping_key()).seal(os.urandom(32), b"state key").hex(),
    }


def _write_header(path: Path, header: dict[str, Any]) -> None:
    draft = path.with_name(path.name + ".new")
    draft.touch(0o600)
    draft.write_text(json.dumps(header))
    sync_path(draft)
    draft.rename(path)
    sync_path(path.parent)


def _read_header(path: Path) -> dict[str, Any]:
    """Empty if it is missing or garbled."""
    try:
        header = json.loads(path.read_bytes())
        found = header["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if isinstance(found, int) and found > FORMAT:
        raise StateError(
            f"The state folder {path.parent} has format {found}, and this storjfs knows up to {FORMAT}. "
            f"Upgrade storjfs. If no newer one has used the folder, {path.name} is damaged: move it away."
        )
    return dict(header)


def _unwrap(path: Path, remote: Remote) -> bytes:
    """The key from either header. Both are then brought up to date, which shuts earlier releases out."""
    headers = {name: _read_header(path / name) for name in _HEADERS}
    refusals = []
    for header in filter(None, headers.values()):
        try:
            key = _key_in(header, path, remote)
        except StateError as error:
            refusals.append(error)
            continue
        sound = {**header, "format": FORMAT}
        for name, found in headers.items():
            if found != sound:
                if found != header and (path / name).exists():
                    log.warning("%s was damaged, and is restored from its twin", name)
                _write_header(path / name, sound)
        return key
    raise refusals[0] if refusals else _garbled(path)


def _key_in(header: dict[str, Any], path: Path, remote: Remote) -> bytes:
    try:
        if header["place"] != _fingerprint(remote, bytes.fromhex(header["salt"])):
            raise StateError(
                f"The state folder {path} belongs to another bucket, prefix or satellite. "
                "Mount that one with it, or give another --state-dir."
            )
        return Sealer(remote.wrapping_key()).open(bytes.fromhex(header["key"]), b"state key")
    except Damaged:
        raise StateError(
            f"The state folder {path} belongs to another project or passphrase. "
            "Use the grant (for GCS, the key file) that it was made with, or give another --state-dir."
        ) from None
    except (ValueError, KeyError, TypeError):
        raise _garbled(path) from None


def _garbled(path: Path) -> StateError:
    return StateError(
        f"{path / _HEADERS[0]} is damaged, and has no sound copy. "
        "Restore it from a backup, or give another --state-dir."
    )
