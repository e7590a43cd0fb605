"""What an HTTP status means."""

import json
import re
from dataclasses import dataclass
from typing import Any

from storjfs.remote.errors import (
    PermissionDenied,
    QuotaExceeded,
    Rejected,
    RemoteError,
    Throttled,
    Unavailable,
)
from storjfs.remote.gcs.records import text, understood

_RATE_REASONS = ("rateLimitExceeded", "userRateLimitExceeded")
_QUOTA_REASONS = ("quotaExceeded", "dailyLimitExceeded")
_MESSAGE_LENGTH = 300


@dataclass(slots=True)
class Reply:
    status: int
    body: bytes = b""
    content_type: str = ""
    retry_after: float = 0
    repeated: bool = False  # an earlier attempt may have taken effect

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def throttled(self) -> bool:
        return self.status == 429 or (self.status == 403 and self._complaint()[0] in _RATE_REASONS)

    @property
    def transient(self) -> bool:
        return self.throttled or self.status == 408 or (self.status >= 500 and self.status != 501)

    def json(self) -> Any:
        """Raises unless the call succeeded."""
        if not self.ok:
            raise self.error()
        with understood():
            return json.loads(self.body)

    def error(self) -> RemoteError:
        reason, message = self._complaint()
        said = f"HTTP {self.status}: {message}" if message else f"HTTP {self.status}"
        if self.throttled and not self.repeated:
            return Throttled(f"Google Cloud Storage limits the rate of requests ({said})")
        if self.transient:
            return Unavailable(f"Google Cloud Storage keeps failing ({said})")
        if reason in _QUOTA_REASONS:
            return QuotaExceeded(f"a quota of the Google Cloud project is used up ({said})")
        if self.status == 400 and "requester pays" in message.lower():
            return Rejected(
                "the bucket bills its requesters; name the project that pays with --gcs-billing-project"
            )
        if self.status == 401:
            return PermissionDenied(f"Google Cloud Storage does not accept the credentials ({said})")
        if self.status == 403:
            return PermissionDenied(f"Google Cloud Storage denies access ({said})")
        return Rejected(f"Google Cloud Storage refuses the request ({said})")

    def _complaint(self) -> tuple[str, str]:
        """Google's reason code, and its message up to where that may name an object."""
        try:
            with understood():
                error = json.loads(self.body)["error"]
                reason = text((error.get("errors") or [{}])[0].get("reason", ""))
                message = text(error.get("message", ""))[:_MESSAGE_LENGTH]
        except Unavailable:
            return "", ""
        first_sentence = message.partition(". ")[0]
        return reason, re.split(r"""(?:^|\s)(?:['"(]|\S*/)|: """, first_sentence)[0].rstrip(". ") or reason[
            :50
        ]
