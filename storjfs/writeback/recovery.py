"""Rebuilds the tracked nodes from the journal. Every start is a recovery, and is one transaction."""

import sys
from collections import defaultdict

from storjfs.cache.sealing import info_from_json, raw
from storjfs.writeback.content import Mark, log_name
from storjfs.writeback.files import Files
from storjfs.writeback.journal import FIRST_FREE_ID, ROOT_ID, Row
from storjfs.writeback.nodes import Call, File, Folder, Node
from storjfs.writeback.rescue import Leftover, Rescue
from storjfs.writeback.rows import intent_from, upload_from
from storjfs.writeback.spool import Span, Spool, Upload
from storjfs.writeback.tree import Tree

# Records after the last commit of a row had numbers too. New ones must not be mistaken for them.
SEQ_JUMP = 1 << 32


def recover(tree: Tree, files: Files, spool: Spool, rescue: Rescue) -> None:
    recovered = tree.journal.recovered
    rows = {row_id: recovered.pop(row_id) for row_id in list(recovered) if row_id >= FIRST_FREE_ID}
    nodes = _rebuild_tree(tree, rescue, rows)
    series_logs: dict[str, list[int]] = defaultdict(list)
    for name in spool.names():
        series, _, number = name.rpartition("-")
        if number.isdecimal():
            series_logs[series].append(int(number))
    found = [(node, rows[row_id]) for row_id, node in nodes.items() if isinstance(node, File)]
    for file, row in found:
        if isinstance(displaced := nodes.get(row.get("displaced", 0)), File):
            tree.set_displaced(file, displaced)
    doomed = [
        file
        for file, row in found
        if "tail" in row and (file.parent or file in tree.displaced)
        if not _restore_content(file, row, files, spool, rescue, sorted(series_logs[row["tail"][0]]))
    ]
    for file, row in found:
        _restore_calls(file, row, tree)
    for file in doomed:
        damaged = rows[file.id].get("damaged", False)
        files.discard(file, None if damaged else file.metadata, revive=damaged)
    for file, _ in found:
        if file.displaced:
            files.withdraw(file)
    for file, _ in found:
        if file.content and file.parent:
            files.mark(file, finished=True)
        elif file.upload:
            files.retire_upload(file)
    spool.trash_unused()
    tree.journal.commit()


def _rebuild_tree(tree: Tree, rescue: Rescue, rows: dict[int, Row]) -> dict[int, Node]:
    nodes: dict[int, Node] = {ROOT_ID: tree.root}
    below: dict[int | None, list[int]] = defaultdict(list)
    for row_id, row in rows.items():
        if row["kind"] == "leftover":
            rescue.keep(Leftover.from_row(row), row_id)
        elif row["kind"] == "file" or row["parent"]:
            below[row["parent"]].append(row_id)
        elif row["source"]:
            tree.vacate(raw(row["source"]), row_id)
        else:
            tree.journal.stage(row_id, None)
    order = below[None] + below[ROOT_ID]
    for row_id in order:  # grows, so that parents come first
        row = rows[row_id]
        parent = nodes[row["parent"]] if row["parent"] else None
        assert parent is None or isinstance(parent, Folder)
        node = nodes[row_id] = _node_from(row, parent)
        if parent:
            parent.children[node.slot] = node
        tree.track(node, row_id)
        tree.touch(node)
        if isinstance(node, Folder) and row["moving"]:
            tree.start_moving(node)
        order += below[row_id]
    return nodes


def _node_from(row: Row, parent: Folder | None) -> Node:
    if row["kind"] == "folder":
        source = None if row["source"] is None else raw(row["source"])
        return Folder(parent, raw(row["slot"]), source=source, review=True)
    stored = info_from_json(row["stored"]) if "stored" in row else None
    base = info_from_json(row["base"]) if "base" in row else stored
    return File(parent, raw(row["slot"]), metadata=row["metadata"], stored=stored, base=base)


def _restore_content(
    file: File, row: Row, files: Files, spool: Spool, rescue: Rescue, log_numbers: list[int]
) -> bool:
    """Bring the content back to its checkpoint. False if there is none to go back to."""
    first, last, spans = row.get("checkpoint", (1, 0, []))
    spans = [Span(*span) for span in spans]
    series, tail_number, tail_start = row["tail"]
    tail = []
    for number in log_numbers:
        if number >= tail_number:
            start = tail_start if number == tail_number else 0
            part = spool.log(log_name(series, number))
            part.scan(Span(part.name, start, sys.maxsize, 0))
            tail.append((Span(part.name, start, part.size, 0), any(r.length for r in part.records)))
    content = files.begin(file)
    content.logs = [spool.load(span) for span in spans]
    whole = all(part.size == span.end for part, span in zip(content.logs, spans, strict=True))
    if not whole or any(has_data for _, has_data in tail):
        reason = "it was still being written when the mount stopped" if whole else _POWER_LOSS
        every = spans + [span for span, _ in tail]
        rescue.keep(Leftover(file.key, reason, file.base, every, row["evicted"] or not whole))
    if not whole:
        del row["checkpoint"]
        row["damaged"] = True
    if "checkpoint" not in row or (first > last and file.base):
        return False
    content.checkpoint = Mark(first, last, file.metadata)
    content.next_seq, content.durable = row["next_seq"] + SEQ_JUMP, row["durable"]
    content.rewind(content.checkpoint)
    return True


_POWER_LOSS = "it was not fsynced, and part of it is missing from the state folder"


def _restore_calls(file: File, row: Row, tree: Tree) -> None:
    file.upload = upload_from(row["upload"]) if "upload" in row else None
    file.retired = tuple(map(upload_from, row.get("retired", ())))
    if "intent" not in row:
        return
    intent = intent_from(row["intent"])
    mark = file.content.checkpoint if file.content and "checkpoint" in row else None
    if intent.call is Call.PUT and file.parent and not (mark and intent.last <= mark.last):
        # It held bytes that were never acknowledged. If it took effect, it counts as somebody else's change.
        file.retired += (Upload(intent.key, intent.token, 0),)
    else:
        tree.set_intent(file, intent)
