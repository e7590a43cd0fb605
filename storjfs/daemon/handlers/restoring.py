"""Bringing back what names held, by copies on the server. Nothing is deleted."""

import time
from contextlib import aclosing, suppress
from dataclasses import dataclass, field

from storjfs.daemon.control.protocol import Message
from storjfs.daemon.control.server import Reply
from storjfs.daemon.handlers.copying import BOTH_KINDS, Copy, folders_of, is_folder
from storjfs.daemon.handlers.paths import BEING_WRITTEN, BucketPaths, is_folder_marker, is_hidden, path_of
from storjfs.daemon.handlers.relinking import LinkedFile, Links, linked_at
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted
from storjfs.remote.base import Archive, ObjectInfo, Version
from storjfs.remote.errors import ObjectNotFound, PermissionDenied
from storjfs.remote.history.folders import AT_ONCE, History
from storjfs.remote.history.records import folder_of
from storjfs.remote.history.timeline import Gap, Kept, MovedAway, Timeline
from storjfs.remote.tasks import each
from storjfs.settings.location import Location
from storjfs.settings.units import format_time
from storjfs.writeback.tree import times
from storjfs.writeback.tree.identity import membership_of, without_identity
from storjfs.writeback.tree.markers import FORMAT_KEY, MARKER_SLOTS, SPARE_PREFIX, TOKEN_KEY

_COMPARED_AT_ONCE = 4 << 20
_BOOKKEEPING = {FORMAT_KEY, TOKEN_KEY, times.MTIME, times.ATIME, times.CTIME, times.SEEN}


@dataclass(frozen=True, slots=True)
class _Wanted:
    key: bytes
    source: Version
    present: Version | None


@dataclass
class _Survey:
    """How a file or a tree differs from then."""

    top: bytes
    being_written: set[bytes]
    wanted: list[_Wanted] = field(default_factory=list)
    problems: dict[bytes, str] = field(default_factory=dict)  # why a name cannot be brought back
    members: dict[bytes, _Wanted] = field(default_factory=dict)  # names that may have been hard links
    present: set[bytes] = field(default_factory=set)
    existed: bool = False
    has_old_versions: bool = False
    newer_files: int = 0
    undated: int = 0
    pruned_until_ns: int = 0


@dataclass(frozen=True, slots=True)
class _Plan:
    copies: list[Copy]
    links: list[LinkedFile]
    only_linked: set[bytes]  # names of files that need no copy, but have come apart
    summary: Message


class RestoreRequests:
    """Items name what cannot be brought back, and in a plan also what would be."""

    def __init__(self, paths: BucketPaths) -> None:
        self._paths = paths

    async def restore(self, reply: Reply, path: str, version: str | None, at: int | None) -> Message:
        self._paths.check_writable()
        plan = await self._plan(reply, path, version, at)
        async with self._paths.changing(path):
            copied = await self._paths.copy(reply, plan.copies, plan.links)
            await _touch_folders(self._paths.archive, plan.copies)
        return copied | plan.summary

    async def plan_restore(self, reply: Reply, path: str, version: str | None, at: int | None) -> Message:
        plan = await self._plan(reply, path, version, at)
        changes = dict.fromkeys(plan.only_linked, "link")
        changes |= {
            copy.new_key: "bring back" if copy.replaces is None else "replace" for copy in plan.copies
        }
        markers = {copy.new_key for copy in plan.copies if is_folder_marker(copy.source)}
        for key, change in sorted(changes.items()):
            await reply.item({"path": path_of(key) + "/" * (key in markers), "change": change})
        return plan.summary

    async def _plan(self, reply: Reply, path: str, version: str | None, at: int | None) -> _Plan:
        archive = self._paths.archive
        history = History(archive, at or 0)
        if at is None:
            survey = await self._survey_version(history, path, version)
        else:
            survey = await self._survey_time(history, path, at)
        warnings = await self._check_versioning(survey, at)
        if not survey.existed and not survey.problems:
            assert at is not None
            raise Failure(
                f"the bucket holds no version of {self._paths.shown(path)} from {format_time(at)}; "
                "`storjfs versions` lists what it has"
            )
        if survey.wanted and await self._paths.kind(path) not in (None, is_folder(survey.top)):
            raise Failure(f"{self._paths.shown(path)} {BOTH_KINDS}")
        copies = await _copies_for(archive, survey)
        for key, reason in sorted(survey.problems.items()):
            await reply.item({"path": path_of(key), "problem": reason})
        if survey.undated:
            warnings.append(
                f"{counted(survey.undated, 'file')} may have had other content then: "
                "another tool or an earlier release renamed them, at an unknown time."
            )
        links = [] if at is None else await _links_for(archive, history, survey, copies, at)
        only_linked = {name for file in links for name in file.names} - {copy.new_key for copy in copies}
        only_linked -= {name for file in links if not file.names <= only_linked for name in file.names}
        summary = {
            "done": len(copies) + len(only_linked),
            "newer_files": survey.newer_files,
            "warnings": warnings,
        }
        return _Plan(copies, links, only_linked, summary)

    async def _check_versioning(self, survey: _Survey, at: int | None) -> list[str]:
        try:
            if await self._paths.archive.keeps_versions():
                return []
        except PermissionDenied:  # on GCS the question needs a permission of its own
            if at is None:
                return []
            if survey.has_old_versions:
                return ["With no permission to ask about versioning, renames may not be traced."]
            raise Failure(
                "there are no old versions here, and no permission to ask about versioning"
            ) from None
        location = Location.parse(self._paths.session.plan.location)
        command = f"`storjfs bucket versioning {location.bucket} on`"
        if location.scheme == "gs":
            command = f"`gcloud storage buckets update gs://{location.bucket} --versioning`"
        if survey.has_old_versions:
            return [
                "Versioning is suspended: what was saved since then has no history, and a restore replaces "
                f"it for good. {command} resumes it."
            ]
        if at is None:
            return []
        raise Failure(
            f"--at needs old versions, and {location.bucket} keeps none; {command} keeps them from now on"
        )

    async def _survey_version(self, history: History, path: str, name: str | None) -> _Survey:
        shown, key = self._paths.shown(path), await self._paths.key(path)
        if is_folder(key):
            raise Failure(f"{shown} is a folder, which has no version of its own; use --at")
        timeline = (await history.folder(folder_of(key))).names.get(key) or Timeline((), (), {})
        candidates: list[Kept | MovedAway] = [
            *(kept for kept in timeline.kept if kept.version.info.version == name),
            *(moved for moved in timeline.moved_away if moved.departure.version == name),
        ]
        if not candidates:
            raise Failure(f"{shown} has no version {name}; `storjfs versions` lists them")
        if isinstance(held := candidates[0], Kept) and held.version.is_delete_marker:
            raise Failure("that version records a deletion; choose an earlier one")
        survey = _Survey(key, self._paths.being_written())
        await _consider(survey, history, key, timeline, held)
        survey.undated = 0
        return survey

    async def _survey_time(self, history: History, path: str, at: int) -> _Survey:
        """Of the file or the folder that had this path then."""
        surveys = []
        for top in await self._paths.readings(path):
            surveys.append(survey := await _survey(history, top, at, self._paths.being_written()))
            if survey.existed:
                return survey
        return max(surveys, key=lambda survey: (bool(survey.problems), survey.has_old_versions))


async def _survey(history: History, top: bytes, at: int, being_written: set[bytes]) -> _Survey:
    survey, held = _Survey(top, being_written), None
    async with aclosing(history.walk(top)) as folders:
        async for folder in folders:
            survey.pruned_until_ns = max(survey.pruned_until_ns, folder.pruned_until(top))
            for key, timeline in folder.names.items():
                if not is_hidden(key) and (key == top or not key.startswith(SPARE_PREFIX)):
                    await _consider(survey, history, key, timeline, held := timeline.at(at))
            for key in folder.damaged:
                survey.problems[key] = "one of its versions does not decrypt, and may be the one from then"
    # Versions go oldest first, so one that is still under its name had no lost successor.
    if is_folder(top) or not isinstance(held, Kept):
        survey.pruned_until_ns = max(survey.pruned_until_ns, await history.pruned_until(top))
        if at < survey.pruned_until_ns:
            until = format_time(survey.pruned_until_ns + 10**9 - 1)
            survey.problems.setdefault(
                top, f"whatever `storjfs prune` has erased of its history before {until}"
            )
    return survey


async def _consider(
    survey: _Survey, history: History, key: bytes, timeline: Timeline, held: Kept | MovedAway | Gap | None
) -> None:
    present = timeline.current
    if present:
        survey.present.add(key)
    survey.has_old_versions |= len(timeline.kept) > bool(present)
    match held:
        case None:
            survey.newer_files += bool(present and not is_folder_marker(present.info))
            return
        case Gap():
            survey.problems[key] = (
                f"what had this name before {format_time(held.until_ns + 10**9 - 1)} has expired or been "
                "erased, or was renamed by another tool or an earlier release"
            )
            return
        case Kept():
            source: Version | None = held.version
            survey.undated += not held.is_dated
        case MovedAway():
            source = await history.follow(held)
            new_key = held.departure.new_key
            if source is None and new_key is None:
                survey.problems[key] = (
                    "it was moved out of this mount; restore it in a mount of the whole bucket"
                )
            elif source is None:
                survey.problems[key] = (
                    f"it was renamed to {path_of(new_key or b'')}, and then erased or moved where this mount "
                    "cannot follow"
                )
    survey.existed = True
    if source and key in survey.being_written:
        survey.problems[key] = f"it {BEING_WRITTEN}"
        return
    if source and membership_of(source.info):
        survey.members[key] = _Wanted(key, source, present)
    if source and source != present:
        survey.wanted.append(_Wanted(key, source, present))


async def _copies_for(archive: Archive, survey: _Survey) -> list[Copy]:
    """Adds to the survey's problems the names that something of the other kind is in the way of."""
    folders = folders_of(survey.present)

    async def is_needed(wanted: _Wanted) -> bool:
        source, present, folder = wanted.source, wanted.present, folder_of(wanted.key)
        if is_folder_marker(source.info) and (not folder or folder[:-1] in folders):
            return _folder_attributes(source) != _folder_attributes(present)
        return not (present and await _are_alike(archive, source, present))

    copies = []
    for wanted, needed in zip(survey.wanted, await each(is_needed, survey.wanted, AT_ONCE), strict=True):
        in_the_way = ({wanted.key} & folders) | (folders_of([wanted.key]) & survey.present)
        if needed and in_the_way:
            survey.problems[min(in_the_way)] = f"it {BOTH_KINDS}"
            survey.members.pop(wanted.key, None)
        elif needed:
            replaces = wanted.present.info.version if wanted.present else None
            copies.append(Copy(wanted.source.info, wanted.key, replaces))
    return copies


def _folder_attributes(marker: Version | None) -> dict[str, str]:
    """A folder that is there keeps its times: newer files may be in it."""
    pairs = without_identity(marker.info.metadata) if marker else {}
    return {name: value for name, value in pairs.items() if name not in _BOOKKEEPING}


async def _links_for(
    archive: Archive, history: History, survey: _Survey, copies: list[Copy], at: int
) -> list[LinkedFile]:
    """The files with several names then, of which one is restored or has lost its link."""
    if not survey.members:
        return []
    files = await linked_at(history, {key: each.source.info for key, each in survey.members.items()}, at)
    links, copied = await Links.read(archive), {copy.new_key for copy in copies}

    def is_intact(file: LinkedFile) -> bool:
        objects = [present.info for name in file.names if (present := survey.members[name].present)]
        return not file.names & copied and (len(objects) == 1 or links.are_one_file(objects))

    return [file for file in files if not is_intact(file)]


async def _touch_folders(archive: Archive, copies: list[Copy]) -> None:
    """An old object does not move its folder's time by itself, and programs go by that to find changes."""

    async def touch(folder: bytes) -> None:
        for key in filter(None, (folder + slot for slot in MARKER_SLOTS)):
            with suppress(ObjectNotFound):
                if is_folder_marker(marker := await archive.stat(key)) and times.MTIME in marker.metadata:
                    now = {times.MTIME: times.format_time(now_ns), times.CTIME: str(now_ns)}
                    await archive.set_metadata(key, marker.version, {**marker.metadata, **now})
                    return

    # A folder that has come back keeps its old time, and is a change in the one above.
    returned = {folder_of(c.new_key) for c in copies if is_folder_marker(c.source) and c.replaces is None}
    changed = {folder_of(copy.new_key) for copy in copies} | {folder_of(key[:-1]) for key in returned}
    now_ns = time.time_ns()
    await each(touch, list(changed - returned), AT_ONCE)


async def _are_alike(archive: Archive, one: Version, other: Version) -> bool:
    """The same size and attributes prove nothing, so without a fingerprint the bytes are compared."""
    if one.info.size != other.info.size or without_identity(one.info.metadata) != without_identity(
        other.info.metadata
    ):
        return False
    if one.fingerprint and one.fingerprint == other.fingerprint:
        return True

    async def part(info: ObjectInfo, start: int) -> bytes:
        return bytes(
            await archive.read(info.key, info.version, start, min(_COMPARED_AT_ONCE, info.size - start))
        )

    for start in range(0, one.info.size, _COMPARED_AT_ONCE):
        if await part(one.info, start) != await part(other.info, start):
            return False
    return True
