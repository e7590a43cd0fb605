"""The state folder: whose it is, who holds it, and its key."""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from storjfs.cache.sealing import Damaged, Sealer, StateKeys
from storjfs.remote.base import Remote

FORMAT = 1
_HEADER = "state.json"
_HARMLESS = {"lock", "lost+found", _HEADER + ".new"}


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
        if not (path / _HEADER).exists() and set(os.listdir(path)) - _HARMLESS:
            raise StateError(f"{path} holds other files. Give --state-dir an empty or a new folder.")
        lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise _unusable(path, error) from error
    try:
        yield _take(path, lock, remote)
    finally:
        os.close(lock)


def _take(path: Path, lock: int, remote: Remote) -> State:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not (path / _HEADER).exists():
            _create(path, remote)
        state = State(path, StateKeys(_unwrap(path, remote)))
        state.spool_path.mkdir(mode=0o700, exist_ok=True)
        state.blocks_path.mkdir(mode=0o700, exist_ok=True)
    except BlockingIOError:
        raise StateError(
            f"The state folder {path} is in use by another mount. "
            "Unmount that one, or give another --state-dir."
        ) from None
    except OSError as error:
        raise _unusable(path, error) from error
    return state


def _unusable(path: Path, error: OSError) -> StateError:
    return StateError(f"Cannot use the state folder {path}: {error.strerror}. Give another --state-dir.")


def _place(remote: Remote) -> bytes:
    return remote.traits.identity.encode(errors="surrogateescape")


def _fingerprint(remote: Remote, salt: bytes) -> str:
    return hashlib.blake2b(_place(remote), salt=salt, digest_size=16).hexdigest()


def _create(path: Path, remote: Remote) -> None:
    salt = os.urandom(16)
    header = {
        "format": FORMAT,
        "salt": salt.hex(),
        "place": _fingerprint(remote, salt),
        "key": Sealer(remote.wrapping_key()).seal(os.urandom(32), b"state key").hex(),
    }
    draft = path / (_HEADER + ".new")
    draft.touch(0o600)
    draft.write_text(json.dumps(header))
    sync_path(draft)
    draft.rename(path / _HEADER)
    sync_path(path)
    sync_path(path.parent)


def _unwrap(path: Path, remote: Remote) -> bytes:
    try:
        header = json.loads((path / _HEADER).read_bytes())
        if header["format"] > FORMAT:
            raise StateError(
                f"The state folder {path} has format {header['format']}, and this storjfs knows up to "
                f"{FORMAT}. Upgrade storjfs."
            )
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
        raise StateError(
            f"{path / _HEADER} is damaged. Restore it from a backup, or give another --state-dir."
        ) from None
