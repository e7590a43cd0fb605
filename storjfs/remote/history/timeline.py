"""What one name held over time, worked out from its versions and the records of moves. No I/O."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from storjfs.remote.base import Version
from storjfs.remote.history.records import Arrival, Departure

Move = tuple[int, Arrival | Departure]  # with the time of its record


@dataclass(frozen=True, slots=True)
class Kept:
    """A version or delete marker that the store has under this name."""

    version: Version
    since_ns: int
    is_recorded: bool  # a record says when it was moved here
    is_dated: bool  # False: it is older than what it replaced, so it came at an unknown time after `since_ns`


@dataclass(frozen=True, slots=True)
class MovedAway:
    """A version that had this name until a move took it along."""

    departure: Departure
    since_ns: int
    until_ns: int


@dataclass(frozen=True, slots=True)
class Gap:
    """A delete marker ends something of which there is neither a version nor a record."""

    since_ns: int
    until_ns: int


class Timeline:
    def __init__(
        self,
        newest_first: Sequence[Version],
        moves: Sequence[Move],
        finished: Mapping[tuple[bytes, str], int],
    ) -> None:
        """`finished` has the times at which long uploads ended, by key and version."""
        by_version: dict[str, list[Move]] = defaultdict(list)
        for move in sorted(moves, key=lambda move: move[0]):
            by_version[move[1].version].append(move)
        here = {version.info.version for version in newest_first}
        self.moved_away: list[MovedAway] = []
        arrivals = {}
        for name, attempts in by_version.items():
            since_ns = None
            for time_ns, event in _effective(attempts, is_here=name in here):
                if isinstance(event, Arrival):
                    since_ns = arrivals[name] = time_ns
                else:
                    self.moved_away.append(MovedAway(event, since_ns or event.created_ns, time_ns))
        self.kept: list[Kept] = []  # oldest first
        for version in reversed(newest_first):
            info = version.info
            arrived_ns = arrivals.get(info.version)
            own_ns = arrived_ns or finished.get((info.key, info.version), info.created_ns)
            since_ns = max(own_ns, self.kept[-1].since_ns) if self.kept else own_ns
            is_dated = own_ns == since_ns or arrived_ns is not None or version.is_delete_marker
            self.kept.append(Kept(version, since_ns, arrived_ns is not None, is_dated))

    @property
    def current(self) -> Version | None:
        top = self.kept[-1].version if self.kept else None
        return top if top and top.is_latest and not top.is_delete_marker else None

    def find(self, name: str) -> Version | None:
        versions = (each.version for each in self.kept if not each.version.is_delete_marker)
        return next((version for version in versions if version.info.version == name), None)

    def at(self, time_ns: int) -> Kept | MovedAway | Gap | None:
        """Never a delete marker: None if the name held nothing."""
        begun = [each for each in self.moved_away if each.since_ns <= time_ns]
        if covering := [each for each in begun if time_ns < each.until_ns]:
            return max(covering, key=lambda each: each.since_ns)
        top = next((each for each in reversed(self.kept) if each.since_ns <= time_ns), None)
        if top and not top.version.is_delete_marker:
            return None if any(each.since_ns > top.since_ns for each in begun) else top
        return next((gap for gap in self.gaps() if gap.since_ns <= time_ns < gap.until_ns), None)

    def gaps(self) -> Iterator[Gap]:
        for below, entry in itertools.pairwise([None, *self.kept]):
            assert entry
            if entry.version.is_delete_marker and (below is None or below.version.is_delete_marker):
                gap = Gap(below.since_ns if below else 0, entry.since_ns)
                if not any(gap.since_ns < each.until_ns <= gap.until_ns for each in self.moved_away):
                    yield gap


def _effective(attempts: Sequence[Move], *, is_here: bool) -> list[Move]:
    """Of one version's recorded moves to and from a name, those that took place.

    A record is written before each attempt. So of several in one direction the last counts, and the last
    direction counts only if the version is where that would leave it.
    """
    moves = [list(run)[-1] for _, run in itertools.groupby(attempts, lambda move: type(move[1]))]
    return moves if isinstance(moves[-1][1], Arrival) == is_here else moves[:-1]
