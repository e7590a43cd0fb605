"""Application Default Credentials. google-auth blocks, so it runs in a thread."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

import google.auth
import google.auth.exceptions
import google.auth.transport.requests
import trio

from storjfs.remote.errors import PermissionDenied, Unavailable

SCOPE = "https://www.googleapis.com/auth/devstorage.full_control"  # a metadata update takes no narrower one
MAX_REPLY_SIZE = 1 << 20

log = logging.getLogger(__name__)

# It warns about project IDs, which we do not use, and about each probe for a metadata server.
logging.getLogger("google.auth").setLevel(logging.ERROR)


class TokenSource(Protocol):
    async def headers(self, rejected: Mapping[str, str] | None = None) -> Mapping[str, str]:
        """What authorises a request. `rejected` are earlier headers that met a 401."""


@runtime_checkable
class Replaceable(Protocol):
    async def has_other_than(self, denied: Mapping[str, str]) -> bool:
        """Whether a request that met a 403 with these headers would now get others."""


class DefaultCredentials:
    """Their file is read again whenever a token is due, or access is denied."""

    def __init__(self, credentials: Any, request: "_Request", digest: bytes | None = None) -> None:
        self._credentials = credentials
        self._digest = digest  # of the file, from before they were read
        self._request = request
        self._refreshing = trio.Lock()

    @classmethod
    async def find(cls, timeout: float) -> Self:
        request = _Request(timeout)
        digest = await trio.to_thread.run_sync(_digest_of_file, abandon_on_cancel=True)
        return cls(await _load(request), request, digest)

    async def headers(self, rejected: Mapping[str, str] | None = None) -> Mapping[str, str]:
        async with self._refreshing:
            if not self._credentials.valid or self._applied() == rejected:
                await self._take_new_file()
                await self._refresh()
            return self._applied()

    async def has_other_than(self, denied: Mapping[str, str]) -> bool:
        async with self._refreshing:
            await self._take_new_file()
            return not self._credentials.valid or self._applied() != denied

    async def _take_new_file(self) -> None:
        """With no file, google-auth would turn to the machine's own account, which nobody asked for."""
        digest = await trio.to_thread.run_sync(_digest_of_file, abandon_on_cancel=True)
        if digest in (None, self._digest):
            return
        try:
            self._credentials = await _load(self._request)
            log.info("the credentials file has changed, and is used from now on")
        except PermissionDenied:
            log.warning("the credentials file has changed, but is not usable; the earlier ones stay in use")
        self._digest = digest

    def _applied(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        self._credentials.apply(headers)
        return headers

    async def _refresh(self) -> None:
        try:
            await trio.to_thread.run_sync(self._credentials.refresh, self._request, abandon_on_cancel=True)
        except (google.auth.exceptions.GoogleAuthError, OSError, ValueError) as error:
            unanswered = isinstance(error.__cause__ or error, google.auth.exceptions.TransportError | OSError)
            if unanswered or getattr(error, "retryable", False):
                raise Unavailable("Google's token service does not answer") from None
            raise PermissionDenied("Google gives no token: the credentials are expired or revoked") from None


async def _load(request: "_Request") -> Any:
    try:
        credentials, _ = await trio.to_thread.run_sync(
            lambda: google.auth.default([SCOPE], request), abandon_on_cancel=True
        )
    except (google.auth.exceptions.GoogleAuthError, OSError, ValueError, TypeError, AttributeError):
        # Its message can quote the file, which holds a key.
        raise PermissionDenied("no usable Google credentials were found") from None
    return credentials


def _digest_of_file() -> bytes | None:
    gcloud = os.environ.get("CLOUDSDK_CONFIG") or os.path.expanduser("~/.config/gcloud")
    path = (
        os.environ.get("GOOGLE_APPLICATION_CREDENTIALS") or f"{gcloud}/application_default_credentials.json"
    )
    if os.path.isfile(path):  # a pipe can be read only once
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return hashlib.sha256(file.read(MAX_REPLY_SIZE)).digest()
    return None


class _Request(google.auth.transport.requests.Request):
    """Adds our timeout, and a limit on the reply's size."""

    def __init__(self, timeout: float) -> None:
        super().__init__()
        self._timeout = timeout

    def __call__(self, *args: Any, timeout: float | None = None, **options: Any) -> Any:
        options |= {"timeout": timeout or self._timeout, "stream": True, "hooks": {"response": _read_limited}}
        return super().__call__(*args, **options)  # type: ignore[no-untyped-call]


def _read_limited(response: Any, **_: Any) -> None:
    data = b""
    for chunk in response.iter_content(1 << 16):
        if len(data := data + chunk) > MAX_REPLY_SIZE:
            raise ConnectionError("the reply is too long")
    response._content = data  # where `requests` keeps a body that it has read
