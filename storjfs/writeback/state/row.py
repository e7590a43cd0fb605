"""One entry of the journal, and what it can be found by."""

import json
from enum import IntEnum
from typing import Any, NamedTuple

import orjson

from storjfs.cache.sealing import raw, text

Data = dict[str, Any]

# Rows with a fixed ID. The rest count up from FIRST_FREE_ID.
ROOT_ID = 1  # only ever a parent
CONFLICTS_ID = 2
PINS_ID = 3
LOCKS_ID = 4
FIRST_FREE_ID = 16

_ONLY_FOR_JSON = b" "  # begins a row that the faster orjson would refuse or round


class Kind(IntEnum):
    FILE = 0
    FOLDER = 1
    LEFTOVER = 2
    NOTE = 3


class Claim(IntEnum):
    """Why a row has a say over a key."""

    STORED = 0  # the object there is this file's to move, replace or delete
    CALLED = 1  # a call that writes there may be under way
    UPLOADING = 2  # a pending upload is tied to it
    SOURCE = 3  # the prefix of a folder that is being moved
    GROUP = 4  # it is a name of that hard-linked file


class Row(NamedTuple):
    kind: Kind
    data: Data
    parent: int | None = None
    slot: bytes = b""
    ticket: int | None = None
    unsettled: bool = False  # a start must look at it
    pending: bool = False  # it counts as a change in `storjfs status`
    unsent_bytes: int = 0
    claims: tuple[tuple[Claim, bytes], ...] = ()
    logs: tuple[str, ...] = ()  # the spool files that it keeps

    def encoded(self) -> bytes:
        claims = [(int(claim), text(key)) for claim, key in self.claims]
        fields = [int(self.kind), self.data, self.parent, text(self.slot), *self[4:8], claims, self.logs]
        try:
            return orjson.dumps(fields)
        except TypeError:  # metadata that is not Unicode, or a number past 64 bits
            return _ONLY_FOR_JSON + json.dumps(fields).encode()

    @classmethod
    def decoded(cls, encoded: bytes) -> "Row":
        fields = json.loads(encoded) if encoded.startswith(_ONLY_FOR_JSON) else orjson.loads(encoded)
        kind, data, parent, slot, ticket, unsettled, pending, unsent_bytes, claims, logs = fields
        claimed = tuple((Claim(claim), raw(key)) for claim, key in claims)
        return cls(
            Kind(kind),
            data,
            parent,
            raw(slot),
            ticket,
            unsettled,
            pending,
            unsent_bytes,
            claimed,
            tuple(logs),
        )
