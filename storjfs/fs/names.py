"""File names for the components of keys. Most are the same bytes; the rest are escaped."""

import hashlib
import re
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from storjfs.writeback.tree.markers import PLACEHOLDER

NAME_MAX = 255
ESCAPE = "␛".encode()
_BESIDE_FOLDER = b"="  # after the escape: the file whose plain name a folder has
_SHORTENED = b"%~"
_RESERVED = {b"", b".", b"..", PLACEHOLDER}
_QUOTED = re.compile(rb"^=|[%\0]")


class Parsed(NamedTuple):
    component: bytes | None  # None: it was shortened, and must be searched for
    file_only: bool


def name_of(component: bytes, *, beside_folder: bool = False) -> bytes:
    plain = len(component) <= NAME_MAX and component not in _RESERVED and b"\0" not in component
    if plain and not beside_folder and not component.startswith(ESCAPE):
        return component
    quoted = _QUOTED.sub(lambda match: b"%%%02X" % match[0][0], component)
    name = ESCAPE + _BESIDE_FOLDER * beside_folder + quoted
    if len(name) <= NAME_MAX:
        return name
    digest = hashlib.sha256(component).hexdigest()[:24].encode()
    return name[:200].decode(errors="ignore").encode() + _SHORTENED + digest


def parse(name: bytes) -> Parsed | None:
    """None if no key has this name."""
    if not name.startswith(ESCAPE):
        return None if name in _RESERVED else Parsed(name, False)
    rest = name[len(ESCAPE) :]
    file_only = rest.startswith(_BESIDE_FOLDER)
    if _SHORTENED in rest:
        return Parsed(None, file_only)
    component = unquote_to_bytes(rest[file_only:])
    canonical = b"/" not in component and name_of(component, beside_folder=file_only) == name
    return Parsed(component, file_only) if canonical else None


def component_for(name: bytes) -> bytes:
    parsed = parse(name)
    return name if parsed is None or parsed.component is None else parsed.component


def path_of(key: bytes) -> bytes:
    """A key as a path below the mountpoint. A folder's marker gives the folder."""
    if key == PLACEHOLDER or key.endswith(b"/" + PLACEHOLDER):
        key = key[: -len(PLACEHOLDER)]
    return b"/".join(map(name_of, key.removesuffix(b"/").split(b"/"))) if key else b""
