"""The satellite's side of a transfer: order limits before it, and the nodes' receipts after an upload."""

import os
import random
from collections.abc import Sequence
from dataclasses import dataclass

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from storjfs.crypto.identity import Identity, PeerIdentity
from storjfs.crypto.signing import PieceKey
from storjfs.server import clock, limits
from storjfs.server.disks import shortage
from storjfs.server.pb.tokens_pb2 import SegmentToken
from storjfs.server.pieces import Piece, PieceStore
from storjfs.server.scheme import download_width, piece_size
from storjfs.server.segments import Segment
from storjfs.wire import signed
from storjfs.wire.pb import orders_pb2
from storjfs.wire.pb.metainfo_pb2 import (
    AddressedOrderLimit,
    DownloadSegmentResponse,
    SegmentPieceUploadResult,
)
from storjfs.wire.pb.orders_pb2 import OrderLimit

SERIAL_SIZE = 16


@dataclass(frozen=True, slots=True)
class NodeEntry:
    identity: PeerIdentity
    address: str


def offered_piece(token: SegmentToken, number: int) -> Piece:
    return Piece(token.root, token.nodes[number], number, token.attempts[number])


class Orders:
    def __init__(self, identity: Identity, nodes: Sequence[NodeEntry], store: PieceStore) -> None:
        self._identity = identity
        self._nodes = nodes
        self._store = store

    def exchange_nodes(self, token: SegmentToken, numbers: Sequence[int]) -> None:
        """Give these pieces other nodes. When none is spare, a piece gets another attempt where it was."""
        disks, unused = self._store.disks, list(set(range(len(self._nodes))) - set(token.nodes))
        spare, _ = disks.with_room(random.sample(unused, len(unused)), len(numbers), token.piece_limit)
        # Those whose disks are in trouble get the spare nodes first.
        troubles = {n: disks.trouble(token.nodes[n], token.piece_limit) for n in numbers}
        stranded = []
        for number in sorted(numbers, key=lambda number: troubles[number] is None):
            token.attempts[number] += 1
            if spare:
                token.nodes[number] = spare.pop()
            elif trouble := troubles[number]:
                stranded.append(trouble)
        if (usable := len(token.nodes) - len(stranded)) < token.scheme.success_threshold:
            raise shortage(stranded, usable, token.scheme)

    def add_upload_limits(
        self, token: SegmentToken, out: RepeatedCompositeFieldContainer[AddressedOrderLimit]
    ) -> None:
        template = self._template(orders_pb2.PUT, token.piece_public_key, token.piece_limit, token.issued)
        for number in range(len(token.nodes)):
            piece = offered_piece(token, number)
            template.serial_number = token.serial[:-2] + piece.attempt.to_bytes(2)
            self._sign(template, piece, out.add())

    def add_download_limits(
        self, segment: Segment, size: int, desired_nodes: int, response: DownloadSegmentResponse
    ) -> None:
        scheme, piece_key = segment.redundancy, PieceKey.generate()
        template = self._template(orders_pb2.GET, piece_key.public_key, size, clock.now())
        template.serial_number = os.urandom(SERIAL_SIZE)
        entries = [response.addressed_limits.add() for _ in range(scheme.total)]
        for piece in self._present_first(segment, max(download_width(scheme), desired_nodes)):
            self._sign(template, piece, entries[piece.number])
        response.private_key = piece_key.serialize()
        response.redundancy_scheme.CopyFrom(scheme)

    def _present_first(self, segment: Segment, count: int) -> list[Piece]:
        """libuplink tries only the nodes that it is given, so a piece that is gone must not take a place."""
        pieces, size = segment.pieces, piece_size(segment.redundancy, segment.encrypted_size)
        present: list[Piece] = []
        absent: list[Piece] = []
        for piece in random.sample(pieces, len(pieces)):
            is_fit = self._store.has(piece, size) and not self._store.disks.is_doubtful(piece.node)
            (present if is_fit else absent).append(piece)
            if len(present) == count:
                break
        absent.sort(key=lambda piece: not self._store.has(piece, size))
        return (present + absent)[:count]

    def fault_in(self, result: SegmentPieceUploadResult, piece: Piece) -> str | None:
        """Why the result does not prove that the node stored the piece, if it does not."""
        node, receipt = self._nodes[piece.node].identity, result.hash
        if result.node_id != node.node_id:
            return "the node is not the one in the order limit"
        if receipt.piece_id != piece.id:
            return "piece id mismatch"
        if (signed.time_ns(receipt, "timestamp") or 0) // 1000 < clock.now() - limits.PIECE_HASH_LIFETIME:
            return "timestamp is too old"
        if signed.has_unknown_fields(receipt) or not node.verify(
            signed.piece_hash_bytes(receipt), receipt.signature
        ):
            return "invalid signature"
        return None

    def _template(
        self, action: orders_pb2.PieceAction.ValueType, public_key: bytes, size: int, created: int
    ) -> OrderLimit:
        limit = OrderLimit(
            satellite_id=self._identity.node_id, uplink_public_key=public_key, limit=size, action=action
        )
        clock.stamp(limit.order_creation, created)
        clock.stamp(limit.order_expiration, created + limits.ORDER_LIFETIME)
        return limit

    def _sign(self, template: OrderLimit, piece: Piece, entry: AddressedOrderLimit) -> None:
        node, limit = self._nodes[piece.node], entry.limit
        entry.storage_node_address.address = node.address
        limit.CopyFrom(template)
        limit.storage_node_id, limit.piece_id = node.identity.node_id, piece.id
        limit.satellite_signature = self._identity.sign(limit.SerializeToString())
