"""The parts that the satellite's handlers work with."""

from dataclasses import dataclass

from storjfs.server.buckets import Buckets
from storjfs.server.database import Database
from storjfs.server.limits import Meter
from storjfs.server.locks import Locks
from storjfs.server.objects import Objects
from storjfs.server.orders import Orders
from storjfs.server.pieces import PieceStore
from storjfs.server.project import Project
from storjfs.server.segments import Segments
from storjfs.server.tokens import Tokens
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme


@dataclass(frozen=True, slots=True)
class Satellite:
    database: Database
    project: Project
    buckets: Buckets
    objects: Objects
    locks: Locks
    segments: Segments
    pieces: PieceStore
    orders: Orders
    tokens: Tokens
    meter: Meter
    scheme: RedundancyScheme  # for new segments

    def check_quota(self, segments: int = 1, stored_bytes: int = 1) -> None:
        if self.meter.limits.segments is None and self.meter.limits.storage_bytes is None:
            return
        usage = self.segments.usage()
        self.meter.check_storage(usage.segments + segments, usage.stored_bytes + stored_bytes)
