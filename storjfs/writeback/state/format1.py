"""Turns a journal of format 1 into one of format 2, within one transaction. Spool files stay as they are."""

import os
from collections import defaultdict
from typing import Any

from storjfs.cache.listing import folders_above
from storjfs.cache.sealing import Damaged, raw, text
from storjfs.writeback.state.folder import State
from storjfs.writeback.state.journal import Journal
from storjfs.writeback.state.row import FIRST_FREE_ID, ROOT_ID, Claim, Data, Kind, Row
from storjfs.writeback.state.tally import Alarm

_TICKET = 1
_SEQ_JUMP = 1 << 32  # past the numbers of any records that followed the row's last commit
_UNNAMED = "an earlier release left it, and had most likely sent it"


def convert(journal: Journal, state: State, *, was_closed: bool) -> None:
    old = _read(journal, state)
    spooled: dict[str, list[int]] = defaultdict(list)
    for name in sorted(os.listdir(state.spool_path)):
        series, _, number = name.rpartition("-")
        if number.isdecimal():
            spooled[series].append(int(number))
    displaced = {data.get("displaced") for data in old.values()}
    rows: dict[int, Row] = {}
    left_prefixes = set()
    for row_id, data in old.items():
        if row_id < FIRST_FREE_ID:
            rows[row_id] = Row(Kind.NOTE, data)
        elif data["kind"] == "leftover":
            rows[row_id] = _leftover(data)
        elif data["kind"] == "file":
            rows[row_id] = _file(data, spooled, is_displaced=row_id in displaced)
        elif data["parent"]:
            rows[row_id] = _folder(data)
        elif data["source"]:
            left_prefixes.add(raw(data["source"]))
    _track_claimed_folders(rows, left_prefixes)
    kept = {name for row in rows.values() for name in row.logs}
    for series, numbers in spooled.items():
        unnamed = [name for number in sorted(numbers) if (name := f"{series}-{number}") not in kept]
        if Alarm.LOSS in journal.tally.alarms or not unnamed:
            continue
        if was_closed or len(unnamed) < len(numbers):  # format 1 freed a file by no longer naming it
            for name in unnamed:
                journal.trash(name)
        else:
            data = {"key": f"unnamed-{series[:8]}", "reason": _UNNAMED, "base": None, "has_gaps": False}
            rows[_free_id(rows)] = _leftover({**data, "spans": [[name, 0, None, 0] for name in unnamed]})
    for row_id, row in rows.items():
        journal.put(row_id, None, row)
    journal.database.write("DROP TABLE rows")


def _read(journal: Journal, state: State) -> dict[int, Data]:
    sealer, old = state.keys.sealer(b"journal"), {}
    lost = journal.database.read("PRAGMA integrity_check(1)") != [("ok",)]
    if lost:
        raise Damaged("the journal in the state folder is damaged")
    for row_id, body in journal.database.read("SELECT id, body FROM rows ORDER BY id"):
        try:
            old[row_id] = sealer.open_json(body if isinstance(body, bytes) else b"", b"%d" % row_id)
        except Damaged:
            lost = True
    if not lost:
        return old
    journal.tally.set_alarms(journal.tally.alarms | Alarm.LOSS)

    def is_reachable(data: Data | None) -> bool:
        while data and data.get("parent") not in (None, ROOT_ID):
            data = old.get(data["parent"])
        return data is not None and (data.get("kind") != "file" or data["parent"] is not None)

    return {row_id: data for row_id, data in old.items() if is_reachable(data)}


def _free_id(rows: dict[int, Row]) -> int:
    return max(next(reversed(rows), 0) + 1, FIRST_FREE_ID)


def _leftover(data: Data) -> Row:
    new = {key: data[key] for key in ("key", "reason", "base", "spans", "has_gaps")}
    new |= {"size": 0, "upload": None, "urgent": "damaged" in data["reason"] or "fsynced" in data["reason"]}
    return Row(Kind.LEFTOVER, new, unsettled=True, logs=tuple(dict.fromkeys(s[0] for s in data["spans"])))


def _folder(data: Data) -> Row:
    moving = data["moving"]
    new = {"move": [data["source"]] if moving else None, "review": True, "made_here": data["source"] is None}
    claims = ((Claim.SOURCE, raw(data["source"])),) if moving else ()
    return Row(Kind.FOLDER, new, data["parent"], raw(data["slot"]), _TICKET, moving, moving, 0, claims)


def _file(data: Data, spooled: dict[str, list[int]], *, is_displaced: bool) -> Row:
    new = {key: data[key] for key in data.keys() - {"kind", "parent", "slot"} & _CARRIED}
    if not data["parent"]:
        new["left"] = data["stored"][0] if "stored" in data else data["slot"]
        new["is_displaced"] = is_displaced
    if "intent" in data:
        new["intent"] = {key: value for key, value in data["intent"].items() if key != "attempted"}
    logs: tuple[str, ...] = ()
    if "tail" in data:
        new["content"] = content = _content(data, spooled)
        spans = (content["checkpoint"][3] if content["checkpoint"] else []) + content["tail"]
        logs = tuple(dict.fromkeys(span[0] for span in spans))
    keys = {
        Claim.STORED: data["stored"][0] if "stored" in data else None,
        Claim.CALLED: data.get("intent", {}).get("key"),
        Claim.UPLOADING: data.get("upload", {}).get("key"),
    }
    claims = tuple((claim, raw(key)) for claim, key in keys.items() if key is not None)
    slot = raw(data["slot"]) if data["parent"] else b""
    unsettled = "tail" in data or "displaced" in data or is_displaced
    return Row(Kind.FILE, new, data["parent"], slot, _TICKET, unsettled, True, 0, claims, logs)


_CARRIED = {"metadata", "stored", "base", "upload", "retired", "displaced"}


def _content(data: Data, spooled: dict[str, list[int]]) -> Data:
    series, tail_number, tail_start = data["tail"]
    numbers = sorted(spooled.get(series, ()))
    tail: list[Any] = [
        [f"{series}-{number}", tail_start if number == tail_number else 0, None, _SEQ_JUMP * (order + 1)]
        for order, number in enumerate(number for number in numbers if number >= tail_number)
    ]
    for span in tail:
        span[3] += data["next_seq"]
    checkpoint = data.get("checkpoint")
    return {
        "series": series,
        "log_count": max([tail_number, *numbers]) + 1,
        "checkpoint": checkpoint and [checkpoint[0], checkpoint[1], 0, checkpoint[2]],
        "tail": tail,
        "editing": True,
        "grows": False,
        "durable": data.get("durable", False),
        "evicted": data["evicted"],
    }


def _track_claimed_folders(rows: dict[int, Row], left_prefixes: set[bytes]) -> None:
    """Format 1 listed the folders that had gone. Format 2 takes one for gone if it has claims but no row."""
    folders = {(row.parent, row.slot): row_id for row_id, row in rows.items() if row.kind is Kind.FOLDER}
    claims = [(claim, key, row_id) for row_id, row in rows.items() for claim, key in row.claims]
    sources = {key: row_id for claim, key, row_id in claims if claim is Claim.SOURCE}
    for claim, key, _ in claims:
        parent: int | None = ROOT_ID
        above = b""
        for prefix in folders_above(key[:-1] if claim is Claim.SOURCE else key):
            slot, above = prefix[len(above) :], prefix
            if prefix in sources:
                parent = sources[prefix]
            elif (parent, slot) in folders:
                parent = folders[parent, slot]
            elif parent is None or prefix in left_prefixes:
                parent = None
            else:
                row_id = folders[parent, slot] = _free_id(rows)
                rows[row_id] = _folder(
                    {"moving": False, "source": text(prefix), "parent": parent, "slot": text(slot)}
                )
                parent = row_id
