"""How a call fails, on either transport."""

import enum


class Code(enum.IntEnum):
    """DRPC's status codes. From 3 to 16 they equal gRPC's."""

    UNKNOWN = 0
    CANCELED = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16
    METHOD_NOT_ALLOWED = 17
    LOCK_BUCKET_STATE = 10002
    LOCK_NOT_ENABLED = 10003
    OBJECT_LOCKED = 10005
    RETENTION_WITH_EXPIRY = 10010
    RETENTION_WITH_TTL_KEY = 10011
    BUCKET_NAME_MISSING = 10014
    BUCKET_NAME_INVALID = 10015
    OBJECT_KEY_MISSING = 10016
    OBJECT_KEY_TOO_LONG = 10017
    OBJECT_VERSION_INVALID = 10018
    BUCKET_NOT_FOUND = 10019
    DELETE_OBJECTS_NO_ITEMS = 10020
    DELETE_OBJECTS_TOO_MANY_ITEMS = 10021
    CHECKSUMS_UNSUPPORTED = 10027
    METADATA_INCLUDES_INVALID = 10033
    METADATA_INCLUDES_INSUFFICIENT = 10034
    STREAM_ID_INVALID = 10035


class RpcError(Exception):
    """A failed call. `code` may be one that `Code` does not list. Subclasses mean that no answer came."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(code, text)
        self.code = code
        self.text = text

    def __str__(self) -> str:
        return f"{self.text} (code {self.code})"


class TransportError(RpcError):
    """The connection failed or the peer broke the protocol. The call may or may not have taken effect."""

    def __init__(self, text: str) -> None:
        super().__init__(Code.UNAVAILABLE, text)

    def __str__(self) -> str:
        return self.text


class DialError(TransportError):
    """No connection came about, so the call had no effect."""


class WrongPeer(DialError):
    """Whoever listens at the address does not have the expected identity."""
