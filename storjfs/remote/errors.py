"""What a remote can refuse or fail with. Messages are for users and hold no secret and no object name."""


class RemoteError(Exception):
    """Base of every failure that a `Remote` reports."""


class Unavailable(RemoteError):
    """No usable answer. A change may or may not have taken effect."""


class Unreachable(Unavailable):
    """The latest try got no connection, so it cost the store nothing. An earlier one may have arrived."""


class Throttled(RemoteError):
    """A rate limit outlasted the remote's own pacing. Nothing took effect."""


class QuotaExceeded(RemoteError):
    """The account is out of storage, segments or bandwidth. Nothing took effect."""


class PermissionDenied(RemoteError):
    """The credentials are too narrow, expired or revoked."""


class AccountFrozen(PermissionDenied):
    """The store has suspended the account, whatever the credentials. That can be undone."""


class BucketNotFound(RemoteError):
    """The bucket does not exist."""


class ObjectNotFound(RemoteError):
    """The key holds no object, or not the version that was named."""


class DestinationChanged(RemoteError):
    """The key to be written does not hold what `replaces` said. Nothing took effect."""


class UploadNotFound(RemoteError):
    """The multipart upload has expired, or was committed or aborted."""


class Unreadable(RemoteError):
    """The object exists, but too few of its pieces are sound or it does not decrypt."""


class Rejected(RemoteError):
    """The request can never succeed as it stands."""


class KeyTooLong(Rejected):
    """The key passes the store's length limit."""


class MetadataTooLarge(Rejected):
    """The metadata passes the store's size limit."""
