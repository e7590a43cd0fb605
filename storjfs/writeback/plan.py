"""Works out the next step that brings the bucket closer to one node. It changes nothing."""

import time
from enum import Enum, auto

from storjfs.writeback.layout import Layout
from storjfs.writeback.nodes import PLACEHOLDER, SPARE_PREFIX, File, Folder, Node
from storjfs.writeback.spool import Upload
from storjfs.writeback.tree import Tree

MAX_CHAIN = 64  # a longer chain of moves is broken up as a cycle would be
KEEP_ALIVE_SECONDS = 6 * 3600  # a pending upload expires after an idle day


class Step(Enum):
    IDLE = auto()  # nothing to send, but it stays tracked
    WAIT = auto()  # another node must go first
    FORGET = auto()
    RESOLVE = auto()
    ABORT = auto()
    ADOPT = auto()
    STREAM = auto()
    REVIEW = auto()
    UPLOAD = auto()
    MOVE = auto()
    SET_ASIDE = auto()
    UPDATE = auto()
    DELETE = auto()


# These let a change rest first, because the next one often makes it needless.
PATIENT = {Step.REVIEW, Step.UPLOAD, Step.MOVE, Step.SET_ASIDE, Step.UPDATE, Step.DELETE}


def next_step(tree: Tree, node: Node) -> Step:
    if isinstance(node, File) and node.intent:
        return Step.RESOLVE
    if tree.moving:
        # Until each of their objects is claimed, anything stored under an old prefix would be swept along.
        if node in tree.moving:
            return Step.ADOPT
        return Step.IDLE if node.pending_since is None else Step.WAIT
    if isinstance(node, Folder):
        return _for_folder(tree, node)
    assert isinstance(node, File)
    if abortable(node):
        return Step.ABORT
    return _for_file(tree, node) if node.parent else _for_removed(tree, node)


def _for_folder(tree: Tree, folder: Folder) -> Step:
    if not folder.parent:
        return Step.IDLE if folder.source in tree.claims_under else Step.FORGET
    if folder.review:
        return Step.REVIEW
    return Step.IDLE if folder.tracked_children or folder.key in tree.vacated else Step.FORGET


def _for_file(tree: Tree, file: File) -> Step:
    content, stored, key = file.content, file.stored, file.key
    if content and content.finished:
        step, destination = Step.UPLOAD, upload_key(tree, file)
    elif stored and stored.key != key:
        step, destination = Step.MOVE, key
    elif content:
        return Step.STREAM if streamable(file) else Step.IDLE
    elif stored and stored.metadata != file.metadata:
        return Step.UPDATE
    else:
        return Step.IDLE if file.writers else Step.FORGET
    stuck = file.problem is not None and not file.problem.passing
    if _is_free(tree, destination, file) and not stuck:
        return Step.WAIT if step is Step.MOVE and stored and _folder_first(tree, stored.key) else step
    in_the_way = stored and stored.key != key and tree.file_wanting(stored.key)
    if in_the_way and (stuck or _in_cycle(tree, file)):
        return Step.SET_ASIDE
    return step if _is_free(tree, destination, file) else Step.WAIT


def _for_removed(tree: Tree, file: File) -> Step:
    if file in tree.displaced:
        return Step.WAIT
    if not (stored := file.stored):
        return Step.IDLE if file.handles else Step.FORGET
    if stored.key in tree.intents:
        return Step.WAIT
    if _is_read_from(file):
        return Step.IDLE if stored.key.startswith(SPARE_PREFIX) else Step.SET_ASIDE
    # Replacing it is one call, and leaves no moment at which the name is missing.
    return Step.WAIT if tree.file_wanting(stored.key) or _folder_first(tree, stored.key) else Step.DELETE


def _is_read_from(file: File) -> bool:
    return bool(file.handles) and file.needs_base and not file.base_cached


def _is_free(tree: Tree, key: bytes, file: File) -> bool:
    if tree.intents.get(key, file) is not file:
        return False
    holder = tree.claims.get(key, file)
    return holder is file or not (
        holder.parent or holder.busy or holder.intent or holder in tree.displaced or _is_read_from(holder)
    )


def _in_cycle(tree: Tree, file: File) -> bool:
    current: File | None = file
    for _ in range(MAX_CHAIN):
        current = tree.claims.get(current.key) if current and current.parent else None
        if current is None or current.busy:
            return False
        if current is file:
            break
    return True


def _folder_first(tree: Tree, key: bytes) -> bool:
    """Whether a folder that is to stay might vanish from the bucket along with this key."""
    folder, rest = tree.nearest(key)
    if not folder.parent or rest == PLACEHOLDER:
        return False
    marker = folder.children.get(PLACEHOLDER)
    if isinstance(marker, File) and marker.id and not (marker.stored or marker.problem):
        return True
    return (folder.review or folder.busy) and not folder.problem


def upload_key(tree: Tree, file: File) -> bytes:
    """A pending upload is tied to its key. If nobody needs that key, it is committed there, then moved."""
    upload, content, key = file.upload, file.content, file.key
    if not (upload and upload.id and content) or upload.key == key:
        return key
    unclaimed = all(table.get(upload.key, file) is file for table in (tree.claims, tree.intents))
    layout = content.layout
    useful = any(sent == layout.fingerprint(index) for index, sent in upload.sent.items())
    fits = max(upload.sent, default=0) < layout.segment_count
    return upload.key if unclaimed and useful and fits and not tree.file_wanting(upload.key) else key


def abortable(file: File) -> list[Upload]:
    if not file.retired:
        return []
    needed = {log.evicted_to for log in file.content.logs} if file.content else set()
    return [upload for upload in file.retired if upload not in needed]


def streamable(file: File, finished: Layout | None = None) -> list[int]:
    """The segments worth sending while the file is being written. `finished` must be committed first."""
    if not ((content := file.content) and file.parent) or file.failure:
        return []
    layout, sent = content.layout, file.upload.sent if file.upload else {}
    if file.squeezed:
        written = [index for index in layout.stamps if index < layout.segment_count]
        return [index for index in written if sent.get(index) != layout.fingerprint(index)]
    if file.upload and sent and time.time() - file.upload.active_at > KEEP_ALIVE_SECONDS:
        return [index for index in [min(sent)] if index < layout.segment_count]
    if layout.size <= layout.segment_size:
        return []
    return [
        index
        for index in layout.stamps
        if sent.get(index) is None and index != content.last_write_end // layout.segment_size
        if layout.is_written_in_full(index)
        if finished is None or finished.fingerprint(index) == layout.fingerprint(index)
    ]
