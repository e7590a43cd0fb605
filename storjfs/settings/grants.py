"""Finding the access grant that the user means: typed, in a file, saved here, or saved by `uplink`."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import platformdirs

from storjfs.crypto.errors import CryptoError
from storjfs.crypto.grant import Grant
from storjfs.messages.failure import Failure
from storjfs.settings import rclone
from storjfs.settings.config import check_version
from storjfs.settings.folders import config_folder, write_private
from storjfs.settings.textfile import bare_token, read_text

FORMAT_VERSION = 1
ENVIRONMENT_VARIABLE = "STORJFS_ACCESS"
MAX_NAME_LENGTH = 40  # anything longer may be a piece of a secret, and is never echoed
MAX_CANDIDATES = 20


@dataclass
class SavedGrants:
    default: str | None = None
    grants: dict[str, str] = field(default_factory=dict, repr=False)


def grants_file() -> Path:
    return config_folder() / "access.json"


def load() -> SavedGrants:
    path = grants_file()
    if (document := _read_json(path)) is None:
        return SavedGrants()
    check_version(path, document.get("version"), FORMAT_VERSION)
    grants, default = _text_table(path, document.get("grants")), document.get("default")
    if default is not None and not (isinstance(default, str) and default in grants):
        raise _damaged(path)
    return SavedGrants(default, grants)


@contextmanager
def editing() -> Iterator[SavedGrants]:
    """Holds a lock, since a grant that a concurrent edit dropped may have no other copy."""
    config_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = os.open(config_folder(), os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        saved = load()
        yield saved
        document = {"version": FORMAT_VERSION, "default": saved.default, "grants": saved.grants}
        write_private(grants_file(), json.dumps(document, indent=2) + "\n")
    finally:
        os.close(folder)


def uplink_grants() -> dict[str, str]:
    folder = os.environ.get("UPLINK_CONFIG_DIR") or platformdirs.user_config_path("storj") / "uplink"
    path = Path(folder) / "access.json"
    return _text_table(path, (_read_json(path) or {}).get("Accesses") or {})


def choose(access: str | None, local: bool) -> Grant | None:
    """The grant from the options, the environment or the saved default. None is the embedded store."""
    if local:
        if access is not None:
            raise Failure("--local and --access name different places; give only one")
        return None
    if access is not None:
        return resolve(access)
    if from_environment := os.environ.get(ENVIRONMENT_VARIABLE):
        return resolve(from_environment, ENVIRONMENT_VARIABLE)
    default = load().default
    return None if default is None else resolve(default)


def no_default_warning() -> str | None:
    """For one who gets the embedded store without asking for it, and most likely meant a grant."""
    if names := sorted(load().grants):
        return (
            f"Warning: grants are saved ({', '.join(names)}), but none is the default, so this is the "
            "embedded store on this machine. Choose one with `storjfs access use NAME` or --access NAME."
        )
    return None


def embedded_notice(local: bool) -> str:
    if local:
        return "This is the embedded store, on this machine only."
    return no_default_warning() or "No access grant is set, so this is the embedded store on this machine."


def resolve(access: str, origin: str = "--access") -> Grant:
    """A saved name wins over a file, so that the working folder cannot change what a name means."""
    if not access.strip():
        raise Failure(f"{origin} is empty; give a grant, a file that holds one, or a saved name")
    if access in (saved := load().grants):
        return parse(saved[access], f"the saved grant {access!r}")
    if access == "-":
        return parse(read_text(Path(access)), "standard input")
    if os.path.exists(path := os.path.expanduser(access)):
        return parse(read_text(Path(path)), path)
    if is_typed_out(access):
        return parse(access, origin)
    if access in (theirs := uplink_grants()):
        return parse(theirs[access], f"uplink's grant {access!r}")
    raise Failure(
        f"{origin}: {access!r} is no file and no saved grant; `storjfs access list` shows the names"
    )


def is_saved(name: str) -> bool:
    return name in load().grants or name in uplink_grants()


def lasting_name(access: str | None) -> str | None:
    """The saved name or the file by which `choose` found its grant. None if it came any other way."""
    saved = load()
    access = access or os.environ.get(ENVIRONMENT_VARIABLE) or saved.default
    if access is None or access in saved.grants:
        return access
    if os.path.exists(path := os.path.abspath(os.path.expanduser(access))):
        return (
            path if os.path.isfile(path) and not path.startswith(("/dev/fd/", "/dev/std", "/proc/")) else None
        )
    return None if access == "-" or is_typed_out(access) else access


def is_typed_out(access: str) -> bool:
    """Whether this looks like a grant itself, sound or mistyped, and not like a name or a path."""
    is_path = "/" in access[:MAX_NAME_LENGTH] or os.path.exists(access)
    return len(access) > MAX_NAME_LENGTH and not is_path


def parse(text: str, origin: str) -> Grant:
    try:
        return Grant.parse(bare_token(text))
    except CryptoError as error:
        problem = f"{origin}: {error}; copy the whole grant again, and nothing else"
    if rclone.is_config(text):
        problem = f"{origin} is rclone's config; save its grant with `storjfs access import NAME FILE`"
    elif len(found := _grants_among(text)) == 1:
        return found[0]
    elif found:
        problem = f"{origin} holds {len(found)} grants; give only the one that you mean"
    raise Failure(problem)


def _grants_among(text: str) -> list[Grant]:
    """Beside a label or a comment, as `uplink share` prints one. Its checksum tells a grant from the rest."""
    found = []
    for word in list(dict.fromkeys(re.findall(r"[0-9A-Za-z]{100,}", text)))[:MAX_CANDIDATES]:
        with suppress(CryptoError):
            found.append(Grant.parse(word))
    return found


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        document = json.loads(read_text(path))
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        raise _damaged(path) from None
    if not isinstance(document, dict):
        raise _damaged(path)
    return document


def _text_table(path: Path, table: object) -> dict[str, str]:
    if not isinstance(table, dict) or not all(isinstance(value, str) for value in table.values()):
        raise _damaged(path)
    return table


def _damaged(path: Path) -> Failure:
    return Failure(f"{path} is damaged; repair it, or move it away and import the grants again")
