"""Watches the bucket: what each mount was told, and whether each change is one that the manual allows."""

import collections
import math

from storjfs.remote.base import ObjectInfo
from tests.simulation.host import clock
from tests.simulation.ledger import OUTSIDE, OWNER, cells_of, folders_above, show, without_conflict

SPARE = b".storjfs-spare-"
LINKS = b".storjfs-links/"
MARKER = b".file_placeholder"
LOOK_SECONDS = 5  # for which one look may serve
FLUSH_SECONDS = 0.3  # of the journal, between a look and its call


def is_marker(key):
    return key.rpartition(b"/")[2] in (MARKER, b"") or key.startswith(LINKS)


def _is_wanted(file):
    return None not in file.fate["path"] | file.fate["content"]


class Witness:
    def __init__(self, ledger, bucket, fail, trace):
        self.request = None  # the one being served; None for the foreign client
        self.in_window = 0  # objects that were overwritten between a look and its call
        self.overtaken = 0  # and by a call that its sender had given up
        self.told = collections.defaultdict(dict)  # mount: object: [first, last]
        self.writers = collections.defaultdict(set)  # key: who has written to it
        self.moving = collections.defaultdict(list)  # mount: (when, folder) of renames since its last sync
        self._ledger = ledger
        self._bucket = bucket
        self._fail = fail
        self._trace = trace
        self._looks = collections.defaultdict(list)  # mount: (request, whether it covers a key)
        self._landings = collections.defaultdict(list)  # (mount, file): when
        self._moved_at = collections.defaultdict(lambda: math.inf)  # (mount, the key that was left): when
        self._attributes_set = {}  # object: (mount, when)
        bucket.on_change = self._changed

    def served(self, request, result):
        """Every answer is a look at some keys."""
        name, key = request.name, request.args[0]
        infos = []
        if name == "list_page":
            infos, recursive = result.objects, request.args[1]
            folders = {folder + b"/" for known in self._bucket.objects for folder in folders_above(known)}

            def covers(other):
                cut = other.find(b"/", len(key)) + 1
                return other.startswith(key) and (recursive or not cut or other[:cut] not in folders)

            self._looks[request.mount].append((request, covers))
        elif isinstance(info := result[0] if name == "move" and result else result, ObjectInfo):
            infos = [info]
            self._looks[request.mount].append((request, info.key.__eq__))
        for info in infos:
            if stored := self._bucket.objects.get(info.key):
                if name == "set_metadata":
                    self._note_attribute_window(request.mount, stored)
                self.told[request.mount].setdefault(stored, [clock.now, 0])[1] = clock.now
                if file := self._ledger.file_of(info):
                    file.state(stored.data).known_to.add(request.mount)
                    self._note_borrowed_attributes(request.mount, file, stored)

    def _note_attribute_window(self, mount, stored):
        other, at = self._attributes_set.get(stored, (mount, 0))
        self._attributes_set[stored] = mount, clock.now
        looked_at = self.told[mount].get(stored, (0, 0))[1]
        if other != mount and looked_at < at and (file := self._ledger.file_of(stored.info)):
            file.fell_in_window = True

    def _note_borrowed_attributes(self, mount, file, stored):
        """A copy has its source's owner at first, so another mount takes it for that file."""
        source = self._ledger.files.get(int(stored.info.metadata.get(OWNER, 0)))
        if source and source is not file and mount != file.last_turn:
            source.state(stored.data).known_to.add(mount)
            for each in (file, source):
                each.doubt()
                each.is_mistaken = True

    def refused(self, request):
        if request.name == "stat":
            self._looks[request.mount].append((request, request.args[0].__eq__))

    def _changed(self, key, old, new):
        ledger, request = self._ledger, self.request
        who = request.mount if request else OUTSIDE
        if new and request and request.name == "copy" and request.copies_to:
            ledger.copied[new.info.version] = request.copies_to
        self._trace(who, f"  {key.decode()}: {self._show(old)} -> {self._show(new)}")
        self.writers[key].add(who)
        involved = [ledger.file_of(stored.info) for stored in (old, new) if stored]
        disturbed = any(
            key.startswith(folder + b"/")
            for mount, moves in self.moving.items()
            if mount != who
            for _, folder in moves
        )
        if disturbed or (request and request.too_late):
            for file in filter(None, involved):
                file.doubt()
        if new:
            new.request = new.request or request
            ledger.published |= cells_of(new.data)
        if not request:
            return
        is_source = request.name == "move" and key == request.args[0]
        if is_source:
            self._moved_at[who, key] = clock.now
        if old and not is_source:
            self._judge_loss(request, key, old, new)
        if new and not is_source:
            self._judge_landing(request, key, old, new)

    def _show(self, stored):
        if not stored:
            return "nothing"
        return f"{self._ledger.file_of(stored.info) or 'marker'} {stored.info.version} {show(stored.data)}"

    def _judge_landing(self, request, key, old, new):
        ledger, mount = self._ledger, request.mount
        if key.startswith(LINKS):
            return
        if is_marker(key) or (key.startswith(SPARE) and not new.data):
            if key.rpartition(b"/")[0] not in self._places_for(mount, ledger.folder_names):
                self._fail("misplaced", f"{mount} made {key}, a folder that nobody named")
            return
        if not (file := ledger.file_of(new.info)):
            self._fail("attributes", f"{mount} stored {key} without its owner")
            return
        self._landings[mount, file].append(clock.now)
        state, path = file.states.get(new.data), without_conflict(key)
        replaces_another = old and ledger.file_of(old.info) is not file
        if request.copies_to:
            pass
        elif not state or state.finished_at > clock.now:
            self._fail(
                "half a file", f"{mount} stored {show(new.data)} at {key}: no finished state of {file}"
            )
        elif key.startswith(SPARE):
            pass
        elif path not in self._places_for(mount, file.names):
            self._fail("misplaced", f"{mount} stored {file} at {key}; it was named {list(file.names)}")
        elif file.is_linked:  # its other names move with no regard for who has it open
            pass
        elif replaces_another and file.certain and state.left_at < file.names.get(path, 0):
            self._fail("stale", f"{mount} replaced {key} by {show(new.data)}, which {file} had left")

    def _places_for(self, mount, paths):
        ledger = self._ledger
        is_alone = all(mover == mount for _, mover, _, _ in ledger.folder_moves)
        return ledger.reachable(paths) if is_alone else ledger.carried_by(mount, paths)

    def _judge_loss(self, request, key, old, new):
        """An object has left the bucket. Whether its cells are missed shows in the end."""
        ledger = self._ledger
        cells = cells_of(old.data) - ledger.released - (cells_of(new.data) if new else set())
        ledger.destroyed |= dict.fromkeys(
            cells, f"{request.mount}'s {request.name} of {key} at {clock.now:.3f}"
        )
        if not (file := ledger.file_of(old.info)):
            return
        overtaken = request.too_late and old.arrived > request.issued
        if overtaken or self._fell_in_window(request, key, old, new):
            for each in filter(None, (file, new and ledger.file_of(new.info))):
                each.doubt()
                each.fell_in_window = True
            ledger.released |= cells
            self.overtaken += bool(cells and overtaken)
            self.in_window += bool(cells and not overtaken)
            self._trace(request.mount, "  that was in the window")
        elif file.certain and not (new or ledger.calls[request.mount]):
            self._judge_delete(request, key, file)

    def _judge_delete(self, request, key, file):
        """Others see the old state or the new one, and never a gap between them."""
        ledger = self._ledger
        is_last = all(ledger.file_of(stored.info) is not file for stored in self._bucket.objects.values())
        if key.startswith(SPARE) and self._ledger.copied:  # it may have been copied for nothing
            return
        if is_last and _is_wanted(file):
            self._fail("gap", f"{request.mount} deleted {key}, the only object of {file}")
        elif request.args[1] is None:  # it completes a move, as where the quota forbids a copy
            return
        elif (heir := ledger.heirs.get((file, key))) and heir.certain and _is_wanted(heir):
            self._fail("gap", f"{request.mount} deleted {key}, which {heir} was to replace")

    def _fell_in_window(self, request, key, old, new):
        mount, due = request.mount, self._due(request, key, new)
        if request.name == "delete" and request.args[1] is None:  # the marker that completes a move
            first_told = self.told[mount].get(old, [math.inf])[0]
            is_unseen = first_told > request.issued or old.arrived > self._moved_at[mount, key]
            return old.arrived > request.issued - LOOK_SECONDS and is_unseen
        is_edit = request.name in ("put", "commit_upload")
        rival = old.request
        if rival and all(r.name == "commit_upload" and r.args[3] and r.is_prompt for r in (request, rival)):
            return False  # two mounts' edits wait for each other
        age = FLUSH_SECONDS + (0 if is_edit else LOOK_SECONDS)
        return any(
            look.replied is not None
            and due <= look.served < old.arrived
            and request.issued - age <= look.replied <= request.issued
            and covers(key)
            for look, covers in reversed(self._looks[mount])
        )

    def _due(self, request, key, new):
        """A time before which the call cannot have been ready."""
        mount = request.mount
        if new:
            if not (file := self._ledger.file_of(new.info)):
                return 0
            finished_at = file.state(new.data).finished_at
            return max(file.names.get(key, 0), 0 if finished_at == math.inf else finished_at)
        meant = next((s for s in self.told[mount] if (s.info.key, s.info.version) == request.args), None)
        if not (file := meant and self._ledger.file_of(meant.info)):
            return 0
        # A file's old object may go only once the file has arrived at its new key.
        arrivals = [at for at in self._landings[mount, file] if meant.arrived + 1e-4 < at < request.issued]
        waits = [] if mount in file.removed_by or file.is_linked else arrivals[:1]
        return max([file.first_changed.get(mount, 0), *waits])
