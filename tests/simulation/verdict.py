"""Holds the bucket against the ledger: after each sync that succeeded, and in the end."""

import base64

from tests.simulation.ledger import EXPIRES, OWNER, cells_of, folders_above, show, without_conflict
from tests.simulation.witness import LINKS, SPARE


class Verdict:
    def __init__(self, oracle, witness, bucket, fail):
        self._oracle = oracle
        self._ledger = oracle.ledger
        self._witness = witness
        self._bucket = bucket
        self._fail = fail

    def _missing(self, cells):
        ledger, books = self._ledger, self._oracle.books
        named = {cell for cell, (mount, at) in ledger.damaged.items() if books[mount].complained_at > at}
        return cells - ledger.released - ledger.rescued - named

    def _whose(self, cells):
        files = [f for f in self._ledger.files.values() if any(cells & cells_of(c) for c in f.states)]
        return f"{show(cells)} of " + ", ".join(
            f"{file} ({b', '.join(file.names).decode()})" for file in files
        )

    def synced(self, mount, began, has_leftovers):
        """It has said that all which was acknowledged before `began`, or is open, is in the bucket."""
        ledger, books = self._ledger, self._oracle.books[mount]
        if ledger.calls[mount]:  # their effect may be in, and they are not in the books yet
            return
        promised = {cell for cell, (writer, at) in ledger.accepted.items() if writer == mount and at < began}
        promised &= ledger.acknowledged if has_leftovers else promised
        if missing := self._missing(promised - ledger.published):
            self._fail("sync lied", f"{mount} has not sent {self._whose(missing)}")
        editing = {copy.file for copy in books.editing}
        for file in ledger.files.values():
            if file.turn == mount and file.changed_at < began and file not in editing:
                if file.certain:
                    self._check_fate(file, f"after {mount}'s sync, ")
                file.turn = None
                books.undo = [undo for undo in books.undo if undo.file is not file]
        moving = self._witness.moving
        moving[mount] = [(at, folder) for at, folder in moving[mount] if at >= began]

    def nothing_pending(self):
        """So says every mount's status."""
        ledger = self._ledger
        if missing := self._missing(set(ledger.accepted) - ledger.published - ledger.damaged.keys()):
            self._fail("status lied", f"nothing is pending, and {self._whose(missing)} was not sent")

    def _check_fate(self, file, when=""):
        fate = file.fate
        objects = [s for s in self._oracle.objects_of(file) if not (when and s.info.key.startswith(SPARE))]
        if file.is_linked:
            self._check_names(file, objects, when)
        elif len(objects) > 1:
            self._fail("duplicate", f"{when}{file} is at {[stored.info.key for stored in objects]}")
        elif not objects:
            if None not in fate["path"] | fate["content"]:
                self._fail("vanished", f"{when}{file} is not at {sorted(fate['path'])}")
            fate["path"] = {None}
        else:
            file.fate = self._check_object(file, objects[0], when)

    def _check_names(self, file, objects, when):
        has_crashed = file.last_turn in self._oracle.books and self._oracle.books[file.last_turn].lives
        if (
            file in self._ledger.copied.values()
            and len({stored.data for stored in objects}) > 1
            and has_crashed
        ):
            file.doubt()  # a whole copy stays beside the file that it overwrote
            return
        keys = sorted(stored.info.key for stored in objects)
        names, wanted = frozenset(map(without_conflict, keys)), file.fate["names"]
        if len(names) < len(keys) or not (names in wanted or (not keys and None in file.fate["content"])):
            self._fail("wrong names", f"{when}{file} is at {keys}, not at {sorted(map(sorted, wanted))}")
        found = [self._check_object(file, stored, when) | {"path": set(names)} for stored in objects]
        if any(each != found[0] for each in found):
            self._fail("name lags", f"{when}{file} is not the same at each of {keys}")
        file.fate |= (found[0] if found else {"path": {None}}) | {"names": {names}}
        if names != set(keys):
            file.doubt()

    def _check_object(self, file, stored, when):
        fate, key, metadata = file.fate, stored.info.key, stored.info.metadata
        note = metadata.get("storjfs:xattr:note")
        found = {
            "path": without_conflict(key),
            "content": stored.data,
            "mode": int(metadata.get("storjfs:mode", "644"), 8),
            "expiry": metadata.get(EXPIRES),
            "note": note and base64.b64decode(note),
        }
        if fate["path"] == {None} or fate["content"] == {None}:
            self._fail("resurrected", f"{when}{file} is at {key}, and should be nowhere")
        elif found["path"] not in fate["path"]:
            self._fail("wrong name", f"{when}{file} is at {key}, not at {sorted(filter(None, fate['path']))}")
        elif found["content"] not in fate["content"]:
            expected = " or ".join(sorted(map(show, fate["content"])))
            self._fail("wrong content", f"{when}{file} at {key} holds {show(stored.data)}, not {expected}")
        elif wrong := [aspect for aspect in ("mode", "note", "expiry") if found[aspect] not in fate[aspect]]:
            self._fail("attributes", f"{when}{file} at {key} has the {wrong[0]} {found[wrong[0]]}")
        elif key != found["path"] and len(self._oracle.clients) == 1 and not file.may_give_way:
            self._fail("false conflict", f"{when}{file} is at {key}, though no other client has been at work")
        elif metadata.get(OWNER) != str(file.number):
            self._fail(
                "attributes", f"{when}{file} at {key} has the owner of the file that it was copied from"
            )
        return {aspect: {value} for aspect, value in found.items()}

    def final(self):
        ledger, oracle, objects = self._ledger, self._oracle, self._bucket.objects
        present = set().union(*(cells_of(stored.data) for stored in objects.values()))
        if missing := self._missing(set(ledger.accepted) - present):
            causes = sorted({ledger.destroyed[cell] for cell in missing if cell in ledger.destroyed})
            kind = "overwritten" if causes else "lost"
            self._fail(kind, f"{self._whose(missing)} is nowhere" + "".join(f", after {c}" for c in causes))
        for file in ledger.files.values():
            if file.certain:
                self._check_fate(file)
        if len(oracle.clients) == 1:
            folders = {
                folder for key in objects if not key.startswith(LINKS) for folder in folders_above(key)
            }
            if wrong := (oracle.names.folders - folders) | (folders - oracle.names.possible_folders):
                self._fail("folders", f"{sorted(wrong)}: there and should not be, or the reverse")
        if not oracle.clients & {"damage", "late"} and (spare := [k for k in objects if k.startswith(SPARE)]):
            self._fail("litter", f"{spare} was left behind")
