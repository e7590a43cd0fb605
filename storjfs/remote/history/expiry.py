"""Which of a folder's history is old enough to erase. It decides, and changes nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from storjfs.remote.base import Version
from storjfs.remote.history.folders import FolderHistory
from storjfs.remote.history.records import Pruning, covers
from storjfs.remote.history.timeline import Kept


@dataclass(frozen=True, slots=True)
class Policy:
    top: bytes  # the key of a file or a folder
    before_ns: int
    keep: int  # old versions of each name


@dataclass(frozen=True, slots=True)
class Expired:
    version: Version
    ended_ns: int  # erasing it takes nothing from the past after this time


@dataclass(frozen=True, slots=True)
class Verdict:
    """Each list must be erased in its order, and the records after all the others."""

    by_key: dict[bytes, list[Expired]]
    records: list[Expired]
    unknown_age: int  # versions that stay for that reason


def judge(
    folder: FolderHistory, policy: Policy, may_go: Callable[[Version], bool] = lambda _: True
) -> Verdict:
    # A move that left no record shows only as a gap at its old name, and may have ended at any other.
    untraced_ns = max((gap.until_ns for name in folder.names.values() for gap in name.gaps()), default=0)
    by_key, unknown_age = {}, 0
    for key, timeline in folder.names.items():
        if not covers(policy.top, key) or key in folder.damaged:
            continue
        candidates = _beyond_keeping(
            timeline.kept[: len(timeline.kept) - bool(timeline.current)], policy.keep
        )
        ends = _ends(timeline.kept, untraced_ns)
        expired = []
        for index, (kept, ended_ns) in enumerate(zip(candidates, ends, strict=False)):
            if ended_ns is None or ended_ns >= policy.before_ns or not may_go(kept.version):
                unknown_age += sum(
                    not entry.version.is_delete_marker and above.since_ns < policy.before_ns
                    for entry, above in zip(candidates[index:], timeline.kept[index + 1 :], strict=False)
                )
                break
            expired.append(Expired(kept.version, ended_ns))
        if expired:
            by_key[key] = expired
    records = (
        list(_spent_records(folder, policy, by_key, may_go)) if covers(policy.top, folder.prefix) else []
    )
    return Verdict(by_key, records, unknown_age)


def _beyond_keeping(old: list[Kept], keep: int) -> list[Kept]:
    contents = [index for index, kept in enumerate(old) if not kept.version.is_delete_marker]
    return old[: contents[-keep:][0]] if keep and contents else old


def _ends(kept: list[Kept], untraced_ns: int) -> list[int | None]:
    """By when each was surely superseded. A delete marker has no content, so its own time counts."""
    ends: list[int | None] = []
    above_ns = None
    for entry in reversed(kept):
        if entry.version.is_delete_marker:
            above_ns = entry.since_ns
        ends.append(above_ns)
        if entry.is_recorded:
            above_ns = entry.since_ns
        elif entry.is_dated and not entry.version.is_delete_marker:
            came_by_ns = max(entry.since_ns, untraced_ns)
            above_ns = min(above_ns or came_by_ns, came_by_ns)
    return ends[::-1]


def _spent_records(
    folder: FolderHistory,
    policy: Policy,
    going: dict[bytes, list[Expired]],
    may_go: Callable[[Version], bool],
) -> Iterator[Expired]:
    """A record of moves stays while one of its names keeps anything from its time or earlier."""

    def keeps_anything(key: bytes, time_ns: int) -> bool:
        kept, gone = folder.names[key].kept, len(going.get(key, ()))
        return len(kept) > gone and kept[gone].since_ns <= time_ns

    any_stays = False
    for record in reversed(folder.records):
        version, time_ns = record.version, record.version.info.created_ns
        # The newest entry covers the others. It is a record itself only where a crash left that showing.
        is_needed = version.is_latest and (any_stays or version.info.key in folder.damaged)
        if not version.is_delete_marker:
            is_needed |= not record.events or any(
                isinstance(event, Pruning) or keeps_anything(event.key, time_ns) for event in record.events
            )
        if is_needed or time_ns >= policy.before_ns or not may_go(version):
            any_stays = True
        else:
            yield Expired(version, 0 if version.is_delete_marker else time_ns)
