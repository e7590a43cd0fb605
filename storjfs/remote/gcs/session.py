"""Requests: credentials, a bounded pool of connections, and retries as Google documents them."""

import contextlib
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field

import httpx
import trio

from storjfs.remote.base import Traffic
from storjfs.remote.errors import Unavailable
from storjfs.remote.gcs.credentials import Replaceable, TokenSource
from storjfs.remote.gcs.options import GOOGLE, Options
from storjfs.remote.gcs.replies import Reply

MAX_REPLY_SIZE = 64 << 20  # 1,000 objects with the longest names and metadata, every character escaped
MAX_ERROR_SIZE = 1 << 20
SLOW_CALL_SECONDS = 30  # the least that Google asks for a call that copies on the server
MAX_PAUSE_SECONDS = 32

# Apart, so that a listing never queues behind transfers, nor a read behind uploads.
LANES = {"small": 12, "down": 12, "up": 12}


class _Silence(Unavailable):
    """The timeout has been spent on waiting."""


@dataclass(frozen=True, slots=True)
class Call:
    """Every call is safe to repeat: it reads, or it has a precondition."""

    name: str  # for the traffic counts
    method: str
    target: str  # path and query, percent-encoded
    body: bytes | httpx.AsyncByteStream = b""
    headers: Mapping[str, str] = field(default_factory=dict)
    lane: str = "small"
    slow: bool = False
    receive: Callable[[httpx.Response], Awaitable[None]] | None = None  # takes a successful reply's body


class Pace:
    """The bandwidth limit of one direction."""

    def __init__(self, rate: int | None) -> None:
        self._rate = rate
        self._free_at = 0.0
        self.step = min(max(rate // 16, 1024), 1 << 20) if rate else 1 << 20

    async def wait(self, size: int) -> None:
        if self._rate:
            self._free_at = max(self._free_at, trio.current_time() - 0.25) + size / self._rate
            await trio.sleep_until(self._free_at)


class Backoff:
    """Truncated exponential backoff with jitter, for as long as the timeout."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._pause = min(timeout / 100, 1)
        self.deadline = trio.current_time() + timeout

    def restart(self) -> None:
        self.deadline = trio.current_time() + self._timeout

    async def pause(self, at_least: float = 0) -> bool:
        """False when it is time to give up."""
        resume_at = trio.current_time() + max(self._pause * random.uniform(0.5, 1), at_least)
        self._pause = min(self._pause * 2, MAX_PAUSE_SECONDS)
        if resume_at >= self.deadline:
            return False
        await trio.sleep_until(resume_at)
        return True


class Session:
    def __init__(self, client: httpx.AsyncClient, tokens: TokenSource | None, options: Options) -> None:
        self.traffic = Traffic()
        self.timeout = options.timeout
        self.billing_project = options.billing_project
        # The calls on folders take no `userProject`.
        self._billing = {"x-goog-user-project": options.billing_project} if options.billing_project else {}
        self.up, self.down = Pace(options.bwlimit), Pace(options.bwlimit)
        self._client = client
        self._tokens = tokens
        self._endpoint = options.endpoint
        self._lanes = {lane: trio.Semaphore(width) for lane, width in LANES.items()}

    async def send(self, call: Call) -> Reply:
        """The first reply that is final. Raises if none comes within the timeout."""
        backoff = Backoff(self.timeout)
        repeated, is_replaced, attempts = False, False, 0
        rejected: Mapping[str, str] | None = None
        while True:
            attempts += 1
            try:
                async with self._lanes[call.lane]:
                    if attempts == 1 and self.traffic.online:
                        backoff.restart()  # the queue was moving
                    authorization = await self._authorization(rejected, backoff.deadline)
                    reply = await self._attempt(call, {**authorization, **self._billing}, backoff.deadline)
            except Unavailable as error:
                self.traffic.online, repeated = False, True
                if attempts == 1 and not isinstance(error, _Silence):
                    backoff.restart()  # a transfer can outlast the timeout before it breaks
                if await backoff.pause():
                    continue
                raise
            self.traffic.online, reply.repeated = True, repeated
            if attempts == 1:
                backoff.restart()
            if reply.status == 401 and self._tokens and rejected is None:
                rejected = authorization
            elif reply.status == 403 and not is_replaced and await self._has_other_than(authorization):
                is_replaced = True
            elif not reply.transient:
                return reply
            elif await backoff.pause(reply.retry_after):
                repeated |= not reply.throttled
            else:
                raise reply.error()

    async def _has_other_than(self, denied: Mapping[str, str]) -> bool:
        with trio.move_on_after(self.timeout):
            return isinstance(self._tokens, Replaceable) and await self._tokens.has_other_than(denied)
        return False

    async def _authorization(self, rejected: Mapping[str, str] | None, deadline: float) -> Mapping[str, str]:
        if not self._tokens:
            return {}
        with trio.move_on_at(deadline):
            return await self._tokens.headers(rejected)
        raise _Silence("Google's token service does not answer")

    async def _attempt(self, call: Call, authorization: Mapping[str, str], deadline: float) -> Reply:
        # While nothing is answered, those in the queue must not each sit out a timeout of their own.
        silence = self.timeout if self.traffic.online else max(deadline - trio.current_time(), 0)
        timeout = httpx.Timeout(silence, read=max(silence, SLOW_CALL_SECONDS) if call.slow else silence)
        request = httpx.Request(
            call.method,
            self._endpoint + call.target,
            headers={"User-Agent": "storjfs", "Accept-Encoding": "identity", **call.headers, **authorization},
            content=call.body,
            extensions={"timeout": timeout.as_dict()},
        )
        self.traffic.requests += 1
        self.traffic.by_call[call.name] = self.traffic.by_call.get(call.name, 0) + 1
        try:
            response = await self._client.send(request, stream=True)
            try:
                return await _read(call, response)
            finally:
                with trio.CancelScope(shield=True):
                    await response.aclose()
        except httpx.TimeoutException:
            raise _Silence(f"{self._endpoint} has not answered for {self.timeout:g} s") from None
        except httpx.HTTPError as error:
            # Only these say something of use, and others may quote a header.
            cause = str(error) if isinstance(error, httpx.ConnectError | httpx.ProxyError) else ""
            raise Unavailable(f"cannot reach {self._endpoint}: {cause or 'the connection broke'}") from None


async def _read(call: Call, response: httpx.Response) -> Reply:
    wait = response.headers.get("Retry-After", "")
    reply = Reply(response.status_code, content_type=response.headers.get("Content-Type", ""))
    reply.retry_after = float(wait) if wait.isdecimal() else 0
    if reply.ok and call.receive:
        await call.receive(response)
        return reply
    body = bytearray()
    async with contextlib.aclosing(response.aiter_raw()) as chunks:  # type: ignore[type-var]
        async for chunk in chunks:
            body += chunk
            if len(body) > (MAX_REPLY_SIZE if reply.ok else MAX_ERROR_SIZE):
                raise Unavailable("Google Cloud Storage sent a reply that is too long")
    reply.body = bytes(body)
    return reply


@contextlib.asynccontextmanager
async def open_session(tokens: TokenSource | None, options: Options) -> AsyncIterator[Session]:
    connections = sum(LANES.values())
    limits = httpx.Limits(max_connections=connections, max_keepalive_connections=connections)
    # An emulator is reached directly, whatever proxy the environment names.
    async with httpx.AsyncClient(limits=limits, trust_env=options.endpoint == GOOGLE) as client:
        yield Session(client, tokens, options)
