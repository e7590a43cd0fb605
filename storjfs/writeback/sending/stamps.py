"""Adds a file's ID, and what ties it to its other names, to the metadata that is sent."""

from storjfs.remote.base import Metadata, Remote
from storjfs.remote.errors import MetadataTooLarge
from storjfs.writeback.files.files import Files
from storjfs.writeback.tree import identity
from storjfs.writeback.tree.identity import LINK_KEY, Id
from storjfs.writeback.tree.markers import ID_KEY, TOKEN_KEY
from storjfs.writeback.tree.nodes import File
from storjfs.writeback.tree.times import CTIME, all_at, nanoseconds


def with_identity_of(metadata: Metadata, other: Metadata) -> Metadata:
    return identity.without_identity(metadata) | {
        key: other[key] for key in (ID_KEY, LINK_KEY) if key in other
    }


class Stamps:
    def __init__(self, remote: Remote, files: Files) -> None:
        self._remote = remote
        self._files = files

    def identified(self, file: File, metadata: Metadata) -> Metadata:
        """For a linked file, `metadata` has the token of its content."""
        key, result = file.last_key, identity.without_identity(metadata)
        # A first link that came during this step has no record yet, and others would take it for a lost one.
        if file.link and (file.link.records != () or identity.is_member(file.base, file.link.group)):
            result = self._linked(file, file.link.group, result)
        with_id = {**result, ID_KEY: identity.id_text(key, self._id_of(file, key, metadata))}
        try:
            self._remote.check_write(key, with_id)
        except MetadataTooLarge:
            return result
        return with_id

    def _id_of(self, file: File, key: bytes, metadata: Metadata) -> Id:
        """An ID is only ever written for one key, or an old version that came back would share it."""
        if (stored := file.stored) and stored.key == key:
            return Id(file.id_to_store or identity.own_number(stored), identity.arrival_of(stored))
        if not file.new_id and LINK_KEY not in metadata and (found := identity.id_at(key, metadata)):
            return found
        arrived_ns, folders = 0, self._files.folders
        if (entry := file.entry) and not folders.keeps_times(entry.folder):
            arrived_ns = nanoseconds(folders.times.metadata(entry.folder), CTIME)
        return Id(file.id_to_store or identity.fresh_number(), arrived_ns)

    def _linked(self, file: File, group: int, metadata: dict[str, str]) -> dict[str, str]:
        token, base = metadata[TOKEN_KEY], file.stored or file.base
        if (known := identity.membership_of(base)) and (known.group, known.token) == (group, token):
            superseded = list(known.superseded)
        else:
            objects = [base, *(name.stored for name in self._files.tree.store.copies_of(file))]
            superseded = [
                info.metadata[TOKEN_KEY] for info in objects if info and identity.is_member(info, group)
            ]
        # Each name's object has a creation time of its own, so that cannot stand for the file's times.
        times = all_at(base.created_ns) if base else {}
        return {**times, **metadata, LINK_KEY: identity.link_text(group, token, superseded)}
