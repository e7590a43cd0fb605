"""Failures to start, and the refusals that several calls share. Clients match on the texts."""

from storjfs.wire.errors import Code, RpcError


class SetupError(Exception):
    """The server cannot start or do what was asked. The text is for the user."""


def invalid(text: str) -> RpcError:
    return RpcError(Code.INVALID_ARGUMENT, text)


def unauthorized() -> RpcError:
    return RpcError(Code.PERMISSION_DENIED, "Unauthorized API credentials")


def bucket_not_found(name: bytes) -> RpcError:
    return RpcError(Code.NOT_FOUND, f"bucket not found: {name.decode(errors='replace')}")


def object_not_found(detail: str = "") -> RpcError:
    return RpcError(Code.NOT_FOUND, f"object not found: {detail}")


def segment_not_found() -> RpcError:
    return RpcError(Code.NOT_FOUND, "segment not found: segment missing")


def disk_full(detail: str) -> RpcError:
    return RpcError(
        Code.RESOURCE_EXHAUSTED,
        f"Exceeded Storage Limit: the server's disk is full: {detail}; make room there",
    )
