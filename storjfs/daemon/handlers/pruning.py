"""Erasing old versions: first a plan for the user to see, and then only what that plan named."""

import secrets
from collections import Counter
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass, field

import trio
from cachetools import LRUCache

from storjfs.daemon.control.protocol import Message
from storjfs.daemon.control.server import Reply
from storjfs.daemon.handlers.paths import BucketPaths, is_folder_marker, is_hidden, path_of
from storjfs.messages.failure import Failure
from storjfs.messages.wording import counted, size
from storjfs.remote.base import Archive, Version
from storjfs.remote.errors import PermissionDenied, QuotaExceeded, Rejected, RemoteError
from storjfs.remote.history import records
from storjfs.remote.history.expiry import Expired, Policy, judge
from storjfs.remote.history.folders import AT_ONCE, History
from storjfs.remote.tasks import each

FRESH_SECONDS = 5  # how long after a listing versions are erased on the strength of it
_PLANS_KEPT = 4


@dataclass
class _Plan:
    # By the folder and the policy that they were found under: keys and versions.
    doomed: dict[tuple[bytes, Policy], set[tuple[bytes, str]]] = field(default_factory=dict)
    ended_ns: dict[bytes, int] = field(default_factory=dict)  # by a policy's top: the latest that is erased
    totals: Counter[str] = field(default_factory=lambda: Counter(versions=0, bytes=0, others=0))


class PruneRequests:
    def __init__(self, paths: BucketPaths) -> None:
        self._paths = paths
        self._plans: LRUCache[str, _Plan] = LRUCache(_PLANS_KEPT)

    async def plan_prune(self, reply: Reply, path: str, before: int, keep: int) -> Message:
        """Each item is a version of a file that would go."""
        history, plan, unknown_age, exists = History(self._paths.archive, before), _Plan(), 0, False
        for top in await self._paths.readings(path):
            policy = Policy(top, before, keep)
            async with aclosing(history.walk(top)) as folders:
                async for part in folders:
                    exists |= bool(part.names or part.records)
                    verdict = judge(
                        part if top == records.folder_of(top) else await history.folder(part.prefix), policy
                    )
                    unknown_age += verdict.unknown_age
                    for chain in [*verdict.by_key.values(), verdict.records]:
                        for expired in chain:
                            await _add(plan, reply, (part.prefix, policy), expired)
        if not exists and await self._paths.kind(path) is None:
            raise Failure(f"{self._paths.shown(path)} does not exist, and has no versions in the bucket")
        self._plans[token := secrets.token_hex(8)] = plan
        return {"plan": token, **plan.totals, "unknown_age": unknown_age}

    async def prune(self, reply: Reply, plan: str) -> Message:
        """Each item is a name whose versions the store would not erase."""
        self._paths.check_writable()
        if (found := self._plans.pop(plan, None)) is None:
            raise Failure("the daemon has forgotten that list of versions; run the command again")
        pruner = _Pruner(self._paths.archive, found)
        reply.progress = pruner.progress
        try:
            warnings = await pruner.run()
        except RemoteError as error:
            raise Failure(f"{error} ({pruner.progress()['text']}); run it again to go on") from None
        for key, error_text in sorted(pruner.refused.items()):
            await reply.item({"path": path_of(key), "problem": error_text})
        return {**pruner.erased, "warnings": warnings}


async def _add(plan: _Plan, reply: Reply, place: tuple[bytes, Policy], expired: Expired) -> None:
    info, top = expired.version.info, place[1].top
    plan.doomed.setdefault(place, set()).add((info.key, info.version))
    plan.ended_ns[top] = max(plan.ended_ns.get(top, 0), expired.ended_ns)
    plan.totals.update(_counts(expired.version))
    if _is_content(expired.version):
        shown = {"path": path_of(info.key), "version": info.version, "size": info.size}
        await reply.item(shown | {"ended_ns": expired.ended_ns})


def _is_content(version: Version) -> bool:
    return not (version.is_delete_marker or is_hidden(version.info.key) or is_folder_marker(version.info))


def _counts(version: Version) -> dict[str, int]:
    return {"versions": 1, "bytes": version.info.size} if _is_content(version) else {"others": 1}


class _Pruner:
    def __init__(self, archive: Archive, plan: _Plan) -> None:
        self._archive = archive
        self._plan = plan
        self.erased = Counter(versions=0, bytes=0, others=0)
        self.refused: dict[bytes, str] = {}

    def progress(self) -> Message:
        done, total = self.erased["versions"], self._plan.totals["versions"]
        text = f"{done:,} of {counted(total, 'version')} erased, {size(self.erased['bytes'])}"
        return {"done": done, "total": total, "text": text}

    async def run(self) -> list[str]:
        """Gives warnings. An account that is full takes the word for `restore` only afterwards."""
        refusal = await self._leave_word()
        await each(self._prune_folder, list(self._plan.doomed), AT_ONCE)
        if refusal and any(self.erased.values()) and (refusal := await self._leave_word()):
            return [f"`storjfs restore` will not know that these versions are gone: {refusal}"]
        return []

    async def _leave_word(self) -> RemoteError | None:
        """Tell later restores which past is incomplete, in one record that takes over the earlier ones."""
        root = await History(self._archive, 0).folder(b"")
        earlier = [record for record in root.records if any(map(_is_pruning, record.events))]
        prunings = {
            event for record in earlier for event in record.events if isinstance(event, records.Pruning)
        }
        prunings |= {
            records.Pruning(top, ended_ns) for top, ended_ns in self._plan.ended_ns.items() if ended_ns
        }
        needed = [one for one in prunings if not any(_implies(other, one) for other in prunings - {one})]
        if not any(self._plan.ended_ns.values()):
            return None
        try:
            await records.write(self._archive, b"", needed)
        except (QuotaExceeded, PermissionDenied, Rejected) as error:
            return error
        if earlier:
            await self._archive.erase([record.version for record in earlier])
        return None

    async def _prune_folder(self, place: tuple[bytes, Policy]) -> None:
        (prefix, policy), doomed = place, self._plan.doomed[place]

        def may_go(version: Version) -> bool:
            return (version.info.key, version.info.version) in doomed and version.info.key not in self.refused

        while doomed:
            verdict = judge(await History(self._archive, policy.before_ns).folder(prefix), policy, may_go)
            if not (chains := list(verdict.by_key.values()) or [verdict.records] * bool(verdict.records)):
                return
            stale_at, depth = trio.current_time() + FRESH_SECONDS, 0
            while chains and (not depth or trio.current_time() < stale_at):
                oldest = [chain[depth].version for chain in chains]
                await self._erase(oldest)
                doomed -= {(version.info.key, version.info.version) for version in oldest}
                depth += 1
                chains = [chain for chain in chains if len(chain) > depth and may_go(chain[depth].version)]

    async def _erase(self, versions: Sequence[Version]) -> None:
        for version, error in zip(versions, await self._archive.erase(versions), strict=True):
            if error:
                self.refused[version.info.key] = str(error)
            else:
                self.erased.update(_counts(version))


def _is_pruning(event: records.Event) -> bool:
    return isinstance(event, records.Pruning)


def _implies(one: records.Pruning, other: records.Pruning) -> bool:
    return records.covers(one.key, other.key) and one.until_ns >= other.until_ns
