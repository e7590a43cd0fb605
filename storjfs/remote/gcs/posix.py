"""Modes and symlinks, under the keys that gcloud, gsutil and gcsfuse use. Metadata is in its stored form."""

import contextlib
import re

from storjfs.remote.base import Metadata

MODE = "storjfs:mode"
TYPE = "storjfs:type"
SYMLINK = "symlink"
TOKEN = "storjfs:write"  # storjfs wrote the content

GCLOUD_MODE = "goog-reserved-posix-mode"  # three octal digits
OUR_MODE = "storjfs:gcs:mode"  # no other client updates it, so it tells whether one has changed the mode
LINK_FLAG = "goog-reserved-file-is-symlink"  # the content is the target
LINK_TARGET = "gcsfuse_symlink_target"  # all that older versions of gcsfuse write and read
KEYS = (GCLOUD_MODE, LINK_FLAG, LINK_TARGET)

MAX_TARGET = 4095


def mode_keys(metadata: Metadata) -> dict[str, str]:
    if not re.fullmatch("[0-7]{1,4}", mode := metadata.get(MODE, "")):
        return {}
    return dict.fromkeys((GCLOUD_MODE, OUR_MODE), mode[-3:].zfill(3))


def link_keys(target: bytes, room: int) -> dict[str, str]:
    with contextlib.suppress(UnicodeDecodeError):
        if len(LINK_TARGET) + len(target) <= room:
            return {LINK_FLAG: "true", LINK_TARGET: target.decode()}
    return {LINK_FLAG: "true"}


def is_link(stored: Metadata, size: int) -> bool:
    """Earlier releases showed gcsfuse's links as files. What they then wrote there is a file."""
    if TYPE in stored or TOKEN in stored:
        return stored.get(TYPE) == SYMLINK
    return (
        0 < size <= MAX_TARGET and stored.get(LINK_FLAG) == "true" if size else bool(stored.get(LINK_TARGET))
    )


def target_in_metadata(stored: Metadata, size: int) -> bytes:
    """Empty unless the object is a link with no content."""
    return stored.get(LINK_TARGET, "").encode() if not size and is_link(stored, size) else b""


def set_by_others(stored: Metadata, size: int) -> dict[str, str]:
    """The pairs of ours that other clients' keys stand for."""
    if TYPE not in stored and is_link(stored, size):
        return {TYPE: SYMLINK, MODE: "777"}
    theirs = stored.get(GCLOUD_MODE, "")
    is_news = MODE not in stored or stored.get(OUR_MODE, theirs) != theirs
    return {MODE: theirs} if is_news and re.fullmatch("[0-7]{1,4}", theirs) else {}
