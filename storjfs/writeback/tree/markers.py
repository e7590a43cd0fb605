"""Names and metadata that mean something to storjfs."""

from storjfs.remote.base import Metadata
from storjfs.writeback.tree.times import ATIME, CTIME, MTIME, SEEN

PLACEHOLDER = b".file_placeholder"
MARKER_SLOTS = (PLACEHOLDER, b"")  # an empty object in either slot stands for its folder
SPARE_PREFIX = b".storjfs-spare-"
LOCKS_SLOT = b".storjfs-shared-locks/"  # in any folder; never shown
LINKS_SLOT = b".storjfs-links/"  # hidden in the mount's root. Deeper down it is another mount's, and shows

# Metadata that is added to whatever is stored.
FORMAT_KEY = "storjfs:format"
FORMAT = "1"
TOKEN_KEY = "storjfs:write"  # random for each upload, so that we know our own after a lost reply
TOKEN_LENGTH = 16
ID_KEY = "storjfs:id"


def stamped(metadata: Metadata, token: str) -> Metadata:
    return {**metadata, FORMAT_KEY: FORMAT, TOKEN_KEY: token}


def is_marker(slot: bytes, size: int) -> bool:
    return size == 0 and slot in MARKER_SLOTS


def is_bare(metadata: Metadata) -> bool:
    """Of a marker: it has no attributes but times."""
    return metadata.keys() <= {FORMAT_KEY, TOKEN_KEY, ID_KEY, ATIME, CTIME, MTIME, SEEN}


def is_hidden(prefix: bytes, slot: bytes) -> bool:
    return slot == LOCKS_SLOT or (slot == LINKS_SLOT and not prefix)
