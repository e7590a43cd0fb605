"""Object content on its way up or down, in slices, with its checksum."""

import contextlib
import json
import re
import secrets
from collections.abc import AsyncIterator, Mapping

import httpx
import trio

from storjfs.remote.base import Source
from storjfs.remote.errors import Rejected, Unavailable
from storjfs.remote.gcs import checksums
from storjfs.remote.gcs.session import Session
from storjfs.remote.progress import offer_progress

_SLICE = 1 << 20
_INLINE = 64 << 10  # not worth a thread


def slice_of(source: Source, offset: int, most: int) -> bytes:
    buffer = bytearray(min(most, source.size - offset))
    source.read_into(offset, memoryview(buffer))
    return bytes(buffer)


async def checksum(source: Source) -> int:
    """A pass of its own, since the checksum is sent first and a segment is too large to hold."""

    def run() -> int:
        crc = 0
        for offset in range(0, source.size, _SLICE):
            crc = checksums.extend(crc, slice_of(source, offset, _SLICE))
        return crc

    return run() if source.size <= _INLINE else await trio.to_thread.run_sync(run)


class UploadBody(httpx.AsyncByteStream):
    """An object's description and its content, as `multipart/related`. It can be sent more than once."""

    def __init__(self, session: Session, resource: Mapping[str, object], source: Source) -> None:
        boundary = secrets.token_hex(24)
        self._session = session
        self._source = source
        self._head = (
            f"--{boundary}\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n{json.dumps(resource)}\r\n"
            f"--{boundary}\r\nContent-Type: {resource['contentType']}\r\n\r\n"
        ).encode()
        self._tail = f"\r\n--{boundary}--\r\n".encode()
        self.headers = {
            "Content-Type": f"multipart/related; boundary={boundary}",
            "Content-Length": str(len(self._head) + source.size + len(self._tail)),
        }

    async def __aiter__(self) -> AsyncIterator[bytes]:
        source, pace = self._source, self._session.up
        unsent, offset = self._head, 0
        offer_progress(source, lambda: offset / max(source.size, 1))
        for offset in range(0, source.size, pace.step):
            if source.size <= _INLINE:
                data = slice_of(source, offset, pace.step)
            else:
                data = await trio.to_thread.run_sync(slice_of, source, offset, pace.step)
            await pace.wait(len(data))
            self._session.traffic.bytes_sent += len(data)
            unsent += data
            if offset + len(data) < source.size:
                yield unsent
                unsent = b""
        yield unsent + self._tail


class Download:
    """Takes one range from a reply, also from one that holds the whole object."""

    def __init__(self, session: Session, offset: int, length: int) -> None:
        self._session = session
        self._offset = offset
        self._length = length
        self.data = bytearray()
        self.crc = 0

    @property
    def headers(self) -> dict[str, str]:
        # Otherwise an object that is stored gzipped comes inflated, and whole.
        return {"Accept-Encoding": "gzip", "Range": f"bytes={self._offset}-{self._offset + self._length - 1}"}

    async def receive(self, response: httpx.Response) -> None:
        self.data, self.crc = bytearray(), 0
        skip = self._offset - _start_of(response)
        if skip < 0:
            raise Unavailable("Google Cloud Storage sent another range than was asked for")
        async with contextlib.aclosing(response.aiter_raw()) as chunks:  # type: ignore[type-var]
            async for chunk in chunks:
                self._session.traffic.bytes_fetched += len(chunk)
                end = skip + self._length - len(self.data)
                self.data += (wanted := chunk[skip:end])
                self.crc = checksums.extend(self.crc, wanted)
                skip = max(skip - len(chunk), 0)
                await self._session.down.wait(len(chunk))
                if len(chunk) > end:
                    break
        if len(self.data) < self._length:
            raise Rejected("the range lies beyond the end of the object")


def _start_of(response: httpx.Response) -> int:
    match = re.match(r"bytes ([0-9]{1,19})-", response.headers.get("Content-Range", ""))
    return int(match[1]) if match and response.status_code == 206 else 0
