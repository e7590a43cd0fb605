"""The temporary objects of one multipart upload, all named `{object}-{uploadid}-...`.

- `upload`: the descriptor. The upload is pending for as long as it exists.
- `0/{number}`: a part. `1/{number}` and `2/{number}`: what each round of composing made.
- `base/0` and `seam/0`, for an append: a copy of the old object, and the bytes that fill its last segment.
- `whole/0`: the finished object, where it has yet to be rewritten into another bucket.

In a hierarchical bucket each "/" would make a folder, so there the object's name is percent-encoded, and
"-" stands before a number.
"""

import hashlib
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote

from storjfs.remote.errors import DestinationChanged, ObjectNotFound
from storjfs.remote.gcs.bucket import Bucket
from storjfs.remote.gcs.metadata import NOTE_PREFIX
from storjfs.remote.gcs.names import PARTS_PREFIX, fits_hierarchy
from storjfs.remote.gcs.options import MAX_COMPOSE_SOURCES
from storjfs.remote.gcs.records import Stored
from storjfs.remote.tasks import each

DESCRIPTOR = "upload"
PARALLEL_COMPOSES = 3  # at each of up to two levels

_MADE_FROM = NOTE_PREFIX + "made-from"
_LONGEST_OBJECT = 900  # bytes of the object's name that fit into a part's
_LONGEST_FLAT = 400
_DIGEST_LENGTH = 32
_TEMPORARY = re.compile(r"(.*)-([0-9a-f]{32})-[^-]+(?:-[0-9]{5})?")

Found = Mapping[str, Stored]  # by name


@dataclass(frozen=True, slots=True)
class Shelf:
    """Where in their bucket an upload's parts lie. Earlier releases knew only the default."""

    root: str = ""
    flat: bool = False

    @classmethod
    def under(cls, prefix: str, *, flat: bool) -> Self:
        """The bucket's root, if the prefix leaves no room."""
        folder = (prefix + PARTS_PREFIX).encode()
        fits = fits_hierarchy(folder) if flat else len(prefix.encode()) <= _LONGEST_OBJECT - _DIGEST_LENGTH
        return cls(prefix if fits else "", flat)

    @classmethod
    def parse(cls, text: str) -> Self:
        kind, _, root = text.removeprefix("/").partition("/")
        return cls(root, kind == "flat")

    def __str__(self) -> str:
        """How an upload's ID ends."""
        return f"/{'flat' if self.flat else 'nested'}/{self.root}" if self.root or self.flat else ""

    @property
    def folder(self) -> str:
        return self.root + PARTS_PREFIX

    def spelling(self, name: str) -> str:
        rest = name.removeprefix(self.root)
        return rest.replace("%", "%25").replace("/", "%2F") if self.flat else rest

    def owner_of(self, temporary: str) -> tuple[str, str] | None:
        """The object's name, which may be shortened, and the upload's token."""
        if not (match := _TEMPORARY.fullmatch(temporary.removeprefix(self.folder))):
            return None
        return self.root + (unquote(match[1]) if self.flat else match[1]), match[2]

    def stem_of(self, name: str) -> str:
        """What the names of all uploads to this object begin with."""
        rest = self.spelling(name)
        room = _LONGEST_FLAT if self.flat else _LONGEST_OBJECT - len(self.root.encode())
        if len(whole := rest.encode()) > room:
            rest = whole[: room - _DIGEST_LENGTH].decode(errors="ignore") + digest(name)
        return f"{self.folder}{rest}-"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


@dataclass(frozen=True, slots=True)
class Parts:
    bucket: Bucket
    name: str  # of the final object
    token: str
    shelf: Shelf

    @property
    def prefix(self) -> str:
        return f"{self.shelf.stem_of(self.name)}{self.token}-"

    @property
    def descriptor(self) -> str:
        return self.prefix + DESCRIPTOR

    def named(self, phase: int | str, number: int = 0) -> str:
        return f"{self.prefix}{phase}{'-' if self.shelf.flat else '/'}{number:05}"

    async def find(self) -> Found:
        return {stored.name: stored for stored in await self.bucket.everything(self.prefix)}

    def sent(self, found: Found) -> dict[int, Stored]:
        """The parts, by index."""
        pattern = re.compile(re.escape(self.prefix) + "0[/-]([0-9]{5})")
        return {int(match[1]): stored for name, stored in found.items() if (match := pattern.fullmatch(name))}

    async def copy_part(self, found: Found, source_bucket: Bucket, source: Stored) -> Stored:
        async def make(name: str, note: dict[str, str], generation: int) -> Stored:
            return await source_bucket.rewrite(source, self.bucket, name, generation, note)

        return await self._once(found, self.named("base"), [source], make)

    async def reduce(self, found: Found, leaves: Sequence[Stored], first: int = 0) -> Sequence[Stored]:
        """At most 32 objects with the leaves' bytes. `first` is the position of these among all leaves.

        The leaves are kept, because a commit can still be refused, and its parts then be read or replaced.
        """
        phase, span = 0, 1
        while len(leaves) > span * MAX_COMPOSE_SOURCES:
            phase, span = phase + 1, span * MAX_COMPOSE_SOURCES
        if not phase:
            return leaves

        async def join(at: int) -> Stored:
            name = self.named(phase, (first + at) // span)
            return await self.join(found, name, leaves[at : at + span], first + at)

        return await each(join, range(0, len(leaves), span), PARALLEL_COMPOSES)

    async def join(self, found: Found, name: str, leaves: Sequence[Stored], first: int = 0) -> Stored:
        async def make(name: str, note: dict[str, str], generation: int) -> Stored:
            sources = await self.reduce(found, leaves, first)
            return await self.bucket.compose(name, sources, note, generation, consume=sources is not leaves)

        return await self._once(found, name, leaves, make)

    async def _once(
        self,
        found: Found,
        name: str,
        leaves: Sequence[Stored],
        make: Callable[[str, dict[str, str], int], Awaitable[Stored]],
    ) -> Stored:
        """Make an object from the leaves, unless an interrupted commit has made it from the same ones."""
        made_from = digest("\n".join(f"{leaf.name} {leaf.version}" for leaf in leaves))
        present = found.get(name)
        while not present or present.metadata.get(_MADE_FROM) != made_from:
            try:
                return await make(name, {_MADE_FROM: made_from}, present.stamp.generation if present else 0)
            except (DestinationChanged, ObjectNotFound):
                before, present = present, await self.bucket.get(name)
                if present == before:
                    raise
        return present

    async def remove(self) -> bool:
        """Erase them all, replaced generations too. Says whether there were any."""
        everything = await self.bucket.everything(self.prefix, versions="true")
        # The descriptor goes first, so that no commit can take what is left for the whole.
        for is_descriptor in (True, False):
            group = [stored for stored in everything if (stored.name == self.descriptor) == is_descriptor]
            for error in await self.bucket.delete([(s.name, s.stamp.generation) for s in group], erase=True):
                if error:
                    raise error
        return bool(everything)
