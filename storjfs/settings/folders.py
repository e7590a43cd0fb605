"""Where storjfs keeps things for this user."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import platformdirs

PAST_VIEW_PREFIX = "past-"  # of the scratch state folder of a mount with --at
_STATE_FILES = ("state.json", "state.copy.json", "journal.db", "listings.db", "spool")


def config_folder() -> Path:
    return platformdirs.user_config_path("storjfs")


def embedded_store_folder() -> Path:
    return platformdirs.user_data_path("storjfs") / "store"


def states_folder() -> Path:
    return platformdirs.user_state_path("storjfs")


def sockets_folder(home: Path | None = None) -> Path:
    """This user's, or where the user with that home has it by default."""
    return (home / ".local/state/storjfs" if home else states_folder()) / "sockets"


def is_state_folder(path: str | Path) -> bool:
    """Also one that has lost some of its files."""
    found = {name for name in _STATE_FILES if os.path.exists(Path(path, name))}
    return len(found) >= 2


def mount_name(mountpoint: str) -> str:
    """Recognisable, unique, and safe in the name of a file or a systemd unit."""
    name = re.sub(r"[^A-Za-z0-9_]+", "-", os.path.basename(mountpoint))[:40].strip("-") or "mount"
    return f"{name}-{hashlib.sha256(os.fsencode(mountpoint)).hexdigest()[:8]}"


def log_file(mountpoint: str) -> Path:
    """Beside the state folders and not in one, because a log names files."""
    return states_folder() / "logs" / f"{mount_name(mountpoint)}.log"


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, durably, with mode 0600."""
    path = path.resolve()  # dotfile managers keep symlinks here
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "w", encoding="utf-8", errors="surrogateescape") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise
