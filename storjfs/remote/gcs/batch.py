"""The format of a batch: HTTP requests and replies as the parts of `multipart/mixed`. No I/O."""

import re
import secrets
from collections.abc import Sequence

from storjfs.remote.gcs.replies import Reply

_BLANK_LINE = re.compile(rb"\r?\n\r?\n")


def encode_deletes(targets: Sequence[str]) -> tuple[str, bytes]:
    """The content type and the body. Targets are percent-encoded, so none can pass for a header."""
    boundary = secrets.token_hex(16)
    parts = (
        f"--{boundary}\r\nContent-Type: application/http\r\nContent-ID: <item+{index}>\r\n\r\n"
        f"DELETE {target} HTTP/1.1\r\n\r\n\r\n"
        for index, target in enumerate(targets)
    )
    return f"multipart/mixed; boundary={boundary}", f"{''.join(parts)}--{boundary}--\r\n".encode()


def decode(content_type: str, body: bytes, count: int) -> list[Reply]:
    """In request order. Raises ValueError unless there is one reply to each request."""
    if not (boundary := re.search(r'boundary="?([^";]+)', content_type)):
        raise ValueError("no boundary")
    replies = {}
    for position, part in enumerate(body.split(b"--" + boundary[1].encode())[1:-1]):
        envelope, response = _BLANK_LINE.split(part, maxsplit=1)
        if not (status := re.match(rb"HTTP/\S+ (\d{3})", response)):
            raise ValueError("no status line")
        named = re.search(rb"item\+(\d{1,3})>", envelope)
        content = _BLANK_LINE.split(response, maxsplit=1)[1:]
        replies[int(named[1]) if named else position] = Reply(int(status[1]), b"".join(content))
    if replies.keys() != set(range(count)):
        raise ValueError("replies are missing")
    return [replies[index] for index in range(count)]
