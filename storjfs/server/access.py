"""Who is calling, and what their API key allows."""

from dataclasses import dataclass

from cachetools import LRUCache

from storjfs.crypto.errors import FormatError
from storjfs.crypto.macaroon import Action, Macaroon, Operation
from storjfs.server import clock
from storjfs.server.errors import invalid, unauthorized
from storjfs.server.project import Project
from storjfs.wire.pb.metainfo_pb2 import RequestHeader


@dataclass(frozen=True, slots=True)
class Caller:
    api_key: Macaroon
    tails: list[bytes]

    def may(self, operation: Operation, bucket: bytes = b"", key: bytes = b"") -> bool:
        return self.api_key.allows(Action(operation, clock.now() * 1000, bucket, key))

    def require(self, operation: Operation, bucket: bytes = b"", key: bytes = b"") -> None:
        if not self.may(operation, bucket, key):
            raise unauthorized()

    def may_see(self, bucket: bytes, key: bytes = b"") -> bool:
        return self.may(Operation.READ, bucket, key) or self.may(Operation.LIST, bucket, key)


class Gatekeeper:
    def __init__(self, project: Project) -> None:
        self._project = project
        self._genuine: LRUCache[bytes, Caller] = LRUCache(256)

    def admit(self, header: RequestHeader) -> Caller:
        """Refuses a key that is missing, forged, revoked or outside its time. Handlers check the rest."""
        caller = self._genuine.get(header.api_key) or self._verify(header.api_key)
        if self._project.is_revoked(caller.tails):
            raise unauthorized()
        caller.require(Operation.PROJECT_INFO)  # which only a key's time window can forbid
        return caller

    def _verify(self, raw: bytes) -> Caller:
        try:
            api_key = Macaroon.parse(raw)
        except FormatError:
            raise invalid("Invalid API credentials") from None
        tails = self._project.lineage(api_key)
        if tails is None:
            raise unauthorized()
        caller = self._genuine[raw] = Caller(api_key, tails)
        return caller
