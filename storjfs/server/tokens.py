"""Stream, segment and move IDs: signed and timestamped, so that the satellite need not store them."""

import hmac
from typing import TypeVar

from storjfs.server import clock, limits
from storjfs.server.errors import invalid
from storjfs.server.objects import Object
from storjfs.server.pb.tokens_pb2 import MoveToken, SegmentToken, StreamToken

_Token = TypeVar("_Token", StreamToken, SegmentToken, MoveToken)
_SIGNATURE_SIZE = 32


class Tokens:
    def __init__(self, secret: bytes) -> None:
        # Keyed once: that is most of the work of signing something so short.
        self._signers: dict[type, hmac.HMAC] = {
            kind: hmac.new(secret, kind.__name__.encode() + b"\0", "sha256")
            for kind in (StreamToken, SegmentToken, MoveToken)
        }

    def seal(self, token: _Token) -> bytes:
        payload = token.SerializeToString()
        return payload + self._signature(type(token), payload)

    def stream_id(self, record: Object, *, deleted: bool = False) -> bytes:
        return self.seal(stream_token(record, deleted=deleted))

    def stream(self, stream_id: bytes) -> StreamToken:
        """It has no lifetime of its own: it is good while its upload or object exists."""
        return self._open(StreamToken, stream_id, "stream ID", None)

    def segment(self, segment_id: bytes) -> SegmentToken:
        return self._open(SegmentToken, segment_id, "segment ID", limits.SEGMENT_ID_LIFETIME)

    def move(self, operation_id: bytes) -> MoveToken:
        return self._open(MoveToken, operation_id, "operation ID", limits.MOVE_LIFETIME)

    def _open(self, kind: type[_Token], sealed: bytes, name: str, lifetime: int | None) -> _Token:
        if not sealed:
            raise invalid(f"{name} missing")
        payload, signature = sealed[:-_SIGNATURE_SIZE], sealed[-_SIGNATURE_SIZE:]
        if not hmac.compare_digest(signature, self._signature(kind, payload)):
            raise invalid(f"{name} was changed, or is not from this satellite")
        token = kind.FromString(payload)
        if lifetime is not None and token.issued + lifetime < clock.now():
            raise invalid(f"{name} expired")
        return token

    def _signature(self, kind: type, payload: bytes) -> bytes:
        signer = self._signers[kind].copy()
        signer.update(payload)
        return signer.digest()


def stream_token(record: Object, *, deleted: bool = False) -> StreamToken:
    return StreamToken(
        bucket=record.bucket,
        key=record.key,
        stream=record.stream,
        issued=clock.now(),
        expires=record.expires or 0,
        deleted=deleted,
    )
