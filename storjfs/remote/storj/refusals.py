"""What a satellite's errors mean. Some are told apart only by their text, and that is matched here alone."""

import contextlib
from collections.abc import Iterator

from storjfs.remote import errors
from storjfs.wire.errors import Code, DialError, RpcError, TransportError, WrongPeer

_TRANSIENT = {Code.CANCELED, Code.DEADLINE_EXCEEDED, Code.ABORTED, Code.INTERNAL, Code.UNAVAILABLE}
_QUOTAS = {
    "Exceeded Storage Limit": "storage",
    "Exceeded Segments Limit": "segment",
    "Exceeded Usage Limit": "download",
    "allocated buckets": "bucket",
}
_OWN_SERVERS_DISK = ": the server's disk"  # `storjfs serve` names it, after Storj's own phrase
_MAX_QUOTED_TEXT, _MAX_DISK_TEXT = 200, 600


class Stalled(errors.Unavailable):
    """Nothing at all moved for a whole timeout, so calls that are queued behind this one need not try."""


class ReceiptsRefused(errors.Unavailable):
    """The satellite did not accept the nodes' receipts for a segment."""


class TooManySegments(errors.Rejected):
    """The object is too long for one move or copy message."""


class UnknownCall(errors.Rejected):
    """The satellite does not serve this call."""


class AlreadyExists(errors.Rejected):
    """The bucket exists."""


class ObjectLocked(errors.Rejected):
    """Retention or a legal hold protects the version."""


class ExpiryRefused(errors.Rejected):
    """The object cannot be given that expiry."""


class TooLongForInline(errors.Rejected):
    """The segment has to go to nodes."""


def locked() -> ObjectLocked:
    return ObjectLocked("the object is under a retention lock or a legal hold")


def is_throttled(error: RpcError) -> bool:
    return error.code == Code.RESOURCE_EXHAUSTED and "Too Many Requests" in error.text


def is_transient(error: RpcError) -> bool:
    """Whether the same request may yet succeed. It may also have taken effect."""
    return error.code in _TRANSIENT and not isinstance(error, WrongPeer)


@contextlib.contextmanager
def after_possible_effect() -> Iterator[None]:
    """`Throttled` promises that nothing took effect, which no longer holds in the later steps of a change."""
    try:
        yield
    except errors.Throttled as error:
        raise errors.Unavailable(str(error)) from error


def quoted(words: object, limit: int = _MAX_QUOTED_TEXT) -> str:
    """A peer's words, made safe for a terminal or a log."""
    return "".join(filter(str.isprintable, str(words)[:limit]))


def _about_disks(error: RpcError) -> str:
    return quoted(error.text.partition(": ")[2], _MAX_DISK_TEXT)


def translate(error: RpcError) -> errors.RemoteError:
    text = quoted(error.text)
    if isinstance(error, WrongPeer):
        return errors.Unavailable(f"{text}. Check the satellite's address in the access grant")
    if isinstance(error, TransportError):
        kind = errors.Unreachable if isinstance(error, DialError) else errors.Unavailable
        return kind(f"the satellite cannot be reached: {text}")
    if is_throttled(error):
        return errors.Throttled("the satellite's rate limit is used up, perhaps by another client")
    match error.code:
        case Code.RESOURCE_EXHAUSTED if _OWN_SERVERS_DISK in text:
            return errors.QuotaExceeded(_about_disks(error))
        case Code.FAILED_PRECONDITION if _OWN_SERVERS_DISK in text:
            return errors.Unavailable(_about_disks(error))
        case Code.RESOURCE_EXHAUSTED:
            for phrase, quota in _QUOTAS.items():
                if phrase in error.text:
                    return errors.QuotaExceeded(
                        f"the project has reached its {quota} limit: use less, or have the limit raised"
                    )
        case Code.PERMISSION_DENIED if text in ("All access disabled", "User is not active"):
            return errors.AccountFrozen(
                "the Storj account is frozen, perhaps for an unpaid bill or an ended trial: see its console"
            )
        case Code.PERMISSION_DENIED if "to delete existing object" in text:
            return errors.PermissionDenied(
                "the access grant gives no permission to replace an object, not even one that has expired"
            )
        case Code.PERMISSION_DENIED | Code.UNAUTHENTICATED:
            return errors.PermissionDenied(
                "the satellite refused the access grant: it is too narrow for this, expired or revoked"
            )
        case Code.NOT_FOUND if not text.startswith("bucket not found"):
            return errors.ObjectNotFound("the object does not exist")
        case Code.NOT_FOUND | Code.BUCKET_NOT_FOUND:
            return errors.BucketNotFound("the bucket does not exist")
        case Code.METHOD_NOT_ALLOWED:
            return errors.ObjectNotFound("that version of the object is a delete marker")
        case Code.OBJECT_LOCKED:
            return locked()
        case Code.RETENTION_WITH_TTL_KEY:
            return errors.Rejected(
                "the bucket retains every object, and the access grant makes every object expire: "
                "use a grant without a MaxObjectTTL"
            )
        case Code.RETENTION_WITH_EXPIRY | Code.INVALID_ARGUMENT if "expiration time" in text:
            return ExpiryRefused(f"the satellite refused the object's expiry: {text}")
        case Code.ALREADY_EXISTS:
            return AlreadyExists(text)
        case Code.FAILED_PRECONDITION if "object already exists" in text:
            return errors.DestinationChanged("another client has created an object of that name")
        case Code.FAILED_PRECONDITION if "not enough" in text:
            return errors.Unavailable("the satellite has too few storage nodes online")
        case Code.INVALID_ARGUMENT if "key length is too big" in text:
            return errors.KeyTooLong("the path is too long for the satellite")
        case Code.INVALID_ARGUMENT if "metadata is too large" in text:
            return errors.MetadataTooLarge("the metadata is too large for the satellite")
        case Code.INVALID_ARGUMENT if "inline segment size" in text:
            return TooLongForInline(f"the satellite refused a small file: {text}")
        case Code.INVALID_ARGUMENT if "too many segments" in text:
            return TooManySegments("the object has too many segments for this satellite to move or copy")
        case Code.INVALID_ARGUMENT if "Number of valid pieces" in text:
            return ReceiptsRefused(f"a segment has to be sent again: {text}")
        case Code.INVALID_ARGUMENT if "optimal threshold" in text or "ID expired" in text:
            return errors.Unavailable(f"a segment has to be sent again: {text}")
        case Code.UNIMPLEMENTED | Code.UNKNOWN if error.code or "unknown rpc" in text:
            return UnknownCall(f"the satellite does not offer this: {text}")
    if is_transient(error) or error.code in (Code.UNKNOWN, Code.RESOURCE_EXHAUSTED):
        return errors.Unavailable(f"the satellite failed: {text}")
    return errors.Rejected(f"the satellite refused the request: {text}")
