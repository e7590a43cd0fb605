"""How nodes are written in the journal, and read back."""

from collections.abc import Callable

from storjfs.cache.sealing import info_from_json, info_to_json, raw, text
from storjfs.writeback.spool.content import Content
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.state.row import Claim, Data, Kind, Row
from storjfs.writeback.tree.markers import MARKER_SLOTS
from storjfs.writeback.tree.nodes import (
    Call,
    Displaced,
    Entry,
    File,
    Folder,
    Intent,
    Link,
    Move,
    Node,
    Place,
    Unlinked,
    group_claim,
)


def row_of(node: Node) -> Row:
    if isinstance(node, File):
        return _file_row(node)
    assert isinstance(node, Folder) and isinstance(node.place, Entry)
    source = node.move and node.move.source
    data = {
        "move": node.move and [source and text(source)],
        "review": node.review,
        "made_here": node.made_here,
    }
    return Row(
        Kind.FOLDER,
        data,
        node.place.folder.id,
        node.place.slot,
        node.ticket,
        unsettled=node.move is not None,
        pending=node.move is not None or (node.review and node.made_here),
        claims=((Claim.SOURCE, source),) if source else (),
    )


def _file_row(file: File) -> Row:
    """The file as a crash would leave it: at its checkpoint."""
    content, entry = file.content, file.entry
    metadata = content.checkpoint.metadata if content and content.checkpoint else file.metadata
    data: Data = {"metadata": metadata}
    claims = []
    if not entry:
        data |= {"left": text(file.last_key), "is_displaced": isinstance(file.place, Displaced)}
    if file.stored:
        data["stored"] = info_to_json(file.stored)
        claims.append((Claim.STORED, file.stored.key))
    if file.base != file.stored:
        data["base"] = file.base and info_to_json(file.base)
    if content:
        data["content"] = content.to_json()
        if not (content.checkpoint or content.grows):  # a crash would take the file away
            data["metadata"] = {}
    if intent := file.intent:
        data["intent"] = {
            "call": intent.call.value,
            "key": text(intent.key),
            "replaces": intent.replaces,
            "token": intent.token,
            "last": intent.last,
        }
        claims.append((Claim.CALLED, intent.key))
    if file.upload:
        data["upload"] = upload_to_json(file.upload)
        claims.append((Claim.UPLOADING, file.upload.key))
    if file.retired:
        data["retired"] = [upload_to_json(upload) for upload in file.retired]
    if file.displaced:
        data["displaced"] = file.displaced.id
    if file.copy_of:
        data["copy_of"] = file.copy_of.id
    if file.lent_to:
        data["lent_to"] = file.lent_to
    if file.copies:
        data["copies"] = list(file.copies)
    if link := file.link:
        data["link"] = [*link[:3], None if link.records is None else list(map(info_to_json, link.records))]
        claims.append((Claim.GROUP, group_claim(link.group)))
    if file.number or file.new_id:
        data["numbers"] = [file.number, file.new_id]
    if file.id_key:
        data["id_key"] = text(file.id_key)
    if file.optional:
        data["optional"] = True
    return Row(
        Kind.FILE,
        data,
        entry.folder.id if entry else None,
        entry.slot if entry else b"",
        file.ticket,
        unsettled=bool(
            file.displaced
            or (content and (content.editing or content.evicted or file.ticket is None or not entry))
        ),
        pending=not (file.optional and entry and entry.slot in MARKER_SLOTS)
        and (file.ticket is not None or bool(content and not isinstance(file.place, Unlinked))),
        unsent_bytes=0 if content and content.editing else file.unsent_bytes,
        claims=tuple(claims),
        logs=content.log_names if content else (),
    )


def node_from(row_id: int, row: Row, parent: Folder | None, new_content: Callable[[int], Content]) -> Node:
    data = row.data
    place: Place
    if parent:
        place = Entry(parent, row.slot)
    else:
        place = (Displaced if data["is_displaced"] else Unlinked)(raw(data["left"]))
    if row.kind is Kind.FOLDER:
        move = Move(data["move"][0] and raw(data["move"][0])) if data["move"] else None
        return Folder(
            place, row_id, row.ticket, row, move=move, review=data["review"], made_here=data["made_here"]
        )
    file = File(place, row_id, row.ticket, row, metadata=data["metadata"])
    file.stored = info_from_json(data["stored"]) if "stored" in data else None
    file.base = data["base"] and info_from_json(data["base"]) if "base" in data else file.stored
    if intent := data.get("intent"):
        file.intent = Intent(**{**intent, "call": Call(intent["call"]), "key": raw(intent["key"])})
    file.upload = upload_from_json(data["upload"]) if "upload" in data else None
    file.retired = tuple(map(upload_from_json, data.get("retired", ())))
    file.copies, file.lent_to = tuple(data.get("copies", ())), data.get("lent_to", 0)
    file.number, file.new_id = data.get("numbers", (0, 0))
    file.id_key = raw(data.get("id_key", ""))
    file.optional = data.get("optional", False)
    if link := data.get("link"):
        file.link = Link(
            link[0], link[1], link[2], None if link[3] is None else tuple(map(info_from_json, link[3]))
        )
    if "content" in data:
        file.content = content = new_content(file.base.size if file.base else 0)
        content.load(data["content"], row.logs, file.metadata)
        # Records that were lost had numbers too. New ones must not be mistaken for them.
        used = [sent[0] for sent in file.upload.sent.values() if sent] if file.upload else []
        content.next_seq = max(content.last, file.intent.last if file.intent else 0, *used) + 1
    return file


def upload_to_json(upload: Upload) -> Data:
    return {**vars(upload), "key": text(upload.key), "sent": list(map(list, upload.sent.items()))}


def upload_from_json(data: Data) -> Upload:
    return Upload(**{**data, "key": raw(data["key"]), "sent": dict(data["sent"])})
