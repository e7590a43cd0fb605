"""Application Default Credentials. google-auth blocks, so it runs in a thread."""

import logging
from collections.abc import Mapping
from typing import Any, Protocol, Self

import google.auth
import google.auth.exceptions
import google.auth.transport.requests
import trio

from storjfs.remote.errors import PermissionDenied, Unavailable

SCOPE = "https://www.googleapis.com/auth/devstorage.full_control"  # a metadata update takes no narrower one
MAX_REPLY_SIZE = 1 << 20

# It warns about project IDs, which we do not use, and about each probe for a metadata server.
logging.getLogger("google.auth").setLevel(logging.ERROR)


class TokenSource(Protocol):
    async def headers(self, rejected: Mapping[str, str] | None = None) -> Mapping[str, str]:
        """What authorises a request. `rejected` are earlier headers that met a 401."""


class DefaultCredentials:
    def __init__(self, credentials: Any, request: "_Request") -> None:
        self._credentials = credentials
        self._request = request
        self._refreshing = trio.Lock()

    @classmethod
    async def find(cls, timeout: float) -> Self:
        request = _Request(timeout)
        try:
            credentials, _ = await trio.to_thread.run_sync(
                lambda: google.auth.default([SCOPE], request), abandon_on_cancel=True
            )
        except (google.auth.exceptions.GoogleAuthError, OSError, ValueError, TypeError, AttributeError):
            # Its message can quote the file, which holds a key.
            raise PermissionDenied("no usable Google credentials were found") from None
        return cls(credentials, request)

    async def headers(self, rejected: Mapping[str, str] | None = None) -> Mapping[str, str]:
        async with self._refreshing:
            if not self._credentials.valid or self._applied() == rejected:
                await self._refresh()
            return self._applied()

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
