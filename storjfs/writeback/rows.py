"""How nodes are written in the journal. `recovery` reads them back."""

from dataclasses import asdict

from storjfs.cache.sealing import info_to_json, raw, text
from storjfs.writeback.journal import Row
from storjfs.writeback.nodes import Call, File, Folder, Intent
from storjfs.writeback.spool import Upload


def folder_row(folder: Folder, moving: bool) -> Row:
    return {
        "kind": "folder",
        "parent": folder.parent and folder.parent.id,
        "slot": text(folder.slot),
        "source": None if folder.source is None else text(folder.source),
        "moving": moving,
    }


def file_row(file: File) -> Row:
    """The file as a crash would leave it: at its checkpoint."""
    row: Row = {
        "kind": "file",
        "parent": file.parent and file.parent.id,
        "slot": text(file.slot),
        "metadata": file.metadata,
    }
    if file.stored:
        row["stored"] = info_to_json(file.stored)
    if file.base and file.base is not file.stored:
        row["base"] = info_to_json(file.base)
    if content := file.content:
        row["tail"] = [content.series, *content.tail()]
        row["evicted"] = content.evicted
        row["next_seq"] = content.next_seq
        if mark := content.checkpoint:
            row["metadata"] = mark.metadata
            row["checkpoint"] = [mark.first, mark.last, content.spans(mark.first, mark.last)]
            row["durable"] = content.durable
    if file.intent and file.intent.attempted:
        row["intent"] = {**asdict(file.intent), "key": text(file.intent.key)}
    if file.upload:
        row["upload"] = _upload_row(file.upload)
    if file.retired:
        row["retired"] = [_upload_row(upload) for upload in file.retired]
    if file.displaced:
        row["displaced"] = file.displaced.id
    return row


def _upload_row(upload: Upload) -> Row:
    return {**vars(upload), "key": text(upload.key), "sent": list(upload.sent.items())}


def upload_from(row: Row) -> Upload:
    return Upload(**{**row, "key": raw(row["key"]), "sent": dict(row["sent"])})


def intent_from(row: Row) -> Intent:
    return Intent(**{**row, "call": Call(row["call"]), "key": raw(row["key"])})
