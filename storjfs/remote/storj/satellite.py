"""Calls to the satellite: paced, batched, timed and retried, all in this one place."""

import functools
import itertools
import math
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import trio
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from storjfs.remote.base import Traffic
from storjfs.remote.storj import compression, refusals
from storjfs.remote.storj.batching import Batcher
from storjfs.remote.storj.pacing import KeyLimit, Pacer
from storjfs.wire import channel
from storjfs.wire.errors import DialError, RpcError, TransportError
from storjfs.wire.patience import DOUBT_SECONDS, Patience, PatientCall, Silence
from storjfs.wire.pb import chunked_move_pb2
from storjfs.wire.pb import metainfo_pb2 as pb

_Response = TypeVar("_Response", bound=Message)

_USER_AGENT = b"storjfs"
_BATCH_LANES = 3
_BATCH_CALLS = 16  # keeps the largest answers, 80 kB each, well under a message's 4 MiB
_FIRST_CONTACT_SECONDS = 1  # a satellite that has never answered is not worth waiting for
_SERVER_ERROR_TRIES = 3
_REDIAL_SECONDS = 1  # at most; a dial that fails costs the satellite nothing
_READING = ("Get", "List", "Download", "ProjectInfo", "Describe")  # how calls that change nothing are named

_METHODS = {
    method.input_type.full_name: method
    for file in (pb.DESCRIPTOR, chunked_move_pb2.DESCRIPTOR)
    for service in file.services_by_name.values()
    for method in service.methods
}
_BATCH_SLOTS = {
    slot.message_type.full_name: slot.name
    for slot in pb.BatchRequestItem.DESCRIPTOR.fields
    if slot.message_type
}


class _BatchFailed(RpcError):
    """Some call in a shared batch was refused. The satellite says neither which, nor how far it got."""


class Satellite:
    def __init__(
        self,
        link: channel.Channel,
        api_key: bytes,
        timeout: float,
        traffic: Traffic,
        nursery: trio.Nursery,
        is_crowded: Callable[[], bool],
    ) -> None:
        self.traffic = traffic
        self._link = link
        self._is_crowded = is_crowded  # our own uplink, by pieces that are getting through
        self._header = pb.RequestHeader(api_key=api_key, user_agent=_USER_AGENT)
        self._timeout = timeout
        self._pacer = Pacer()
        self._patience = Patience(timeout)
        self._nursery = nursery
        self._batchers: dict[tuple[type, ...], Batcher[Sequence[Message], list[Any]]] = {}
        self._has_answered = False
        self._retry_until = math.inf  # finite while the satellite is out of reach
        self._given_up_on: set[tuple[type, ...]] = set()  # such calls get one try, until one of them succeeds

    async def call(
        self,
        request: Message,
        response_type: type[_Response],
        *,
        urgent: bool = False,
        shared: bool = False,
        recover: Callable[[], Awaitable[_Response | None]] | None = None,
    ) -> _Response:
        """`run` for a single request."""
        response: _Response = (await self.run([request], urgent=urgent, shared=shared, recover=recover))[-1]
        assert isinstance(response, response_type)
        return response

    async def run(
        self,
        requests: Sequence[Message],
        *,
        urgent: bool = False,
        shared: bool = False,
        recover: Callable[[], Awaitable[Message | None]] | None = None,
    ) -> list[Any]:
        """Send these requests in order, in one message, and give their responses.

        `urgent` is for what an application waits on. `shared` lets them travel with calls of their kind.
        Requests that are unsafe to repeat need `recover`, which is called whenever some of them may have
        taken effect. It gives the last request's response if all did, and None to have them sent again.
        """
        give_up = math.inf
        uncertain, kind = len(requests) > 1, tuple(map(type, requests))
        for attempt in itertools.count(1):
            ticket = await self._pacer.admit(len(requests), urgent, _limited_key(requests[0]))
            try:
                if shared and attempt == 1:
                    responses = await self._batcher(kind).submit(requests)
                else:
                    responses = (await self._exchange([requests]))[0]
                self._given_up_on.discard(kind)
                return responses
            except RpcError as caught:
                error = caught
            give_up = min(give_up, trio.current_time() + self._timeout)
            if refusals.is_throttled(error):
                self._pacer.refused(ticket)
            if not isinstance(error, DialError):
                uncertain |= isinstance(error, _BatchFailed) or refusals.is_transient(error)
                if recover and uncertain:
                    with refusals.after_possible_effect():
                        if (response := await recover()) is not None:
                            return [response]
            await self._back_off(kind, error, attempt, give_up)
        raise AssertionError("unreachable")

    async def _back_off(self, kind: tuple[type, ...], error: RpcError, attempt: int, give_up: float) -> None:
        """Return when it is time for another try, or raise."""
        if isinstance(error, _BatchFailed):
            return  # sent alone, the call gets an answer of its own
        if isinstance(error, TransportError):
            give_up = min(give_up, self._retry_until)
            hopeful = refusals.is_transient(error)
        else:
            hopeful = refusals.is_throttled(error) or (
                refusals.is_transient(error) and attempt < _SERVER_ERROR_TRIES
            )
        arrived = not isinstance(error, DialError)
        longest = self._timeout / 2 if arrived else _REDIAL_SECONDS
        delay = min(0.025 * 2 ** min(attempt, 20), longest) * random.uniform(0.5, 1)
        if not hopeful or (arrived and kind in self._given_up_on):
            raise refusals.translate(error) from error
        if trio.current_time() + delay > give_up:
            if arrived:
                self._given_up_on.add(kind)
            raise refusals.translate(error) from error
        await trio.sleep(delay)

    def _batcher(self, kind: tuple[type, ...]) -> Batcher[Sequence[Message], list[Any]]:
        if kind not in self._batchers:
            self._batchers[kind] = Batcher(self._nursery, self._exchange, _BATCH_LANES, _BATCH_CALLS)
        return self._batchers[kind]

    async def _exchange(self, calls: Sequence[Sequence[Message]]) -> list[list[Any]]:
        requests = [request for call in calls for request in call]
        repeatable = all(_METHODS[each.DESCRIPTOR.full_name].name.startswith(_READING) for each in requests)
        if len(requests) == 1:
            return [[await self._send(requests[0], repeatable)]]
        batch = pb.BatchRequest()
        slots = [_BATCH_SLOTS[request.DESCRIPTOR.full_name] for request in requests]
        for slot, request in zip(slots, requests, strict=True):
            getattr(batch.requests.add(), slot).CopyFrom(request)
            self._count(request)
        try:
            items = (await self._send(batch, repeatable)).responses
        except RpcError as error:
            if len(calls) > 1 and not isinstance(error, TransportError):
                raise _BatchFailed(error.code, error.text) from None
            raise
        if [item.WhichOneof("response") for item in items] != slots:
            raise TransportError("the answers in a batch do not match its requests")
        responses = map(getattr, items, slots)
        return [list(itertools.islice(responses, len(call))) for call in calls]

    async def _send(self, request: Any, repeatable: bool) -> Any:
        request.header.CopyFrom(self._header)
        rpc, response_type = _route(request.DESCRIPTOR.full_name)
        self.traffic.requests += 1
        self._count(request)
        packed = isinstance(request, pb.BatchRequest) and compression.is_worthwhile(request)
        rpc, data = (
            (compression.RPC, compression.pack(request)) if packed else (rpc, request.SerializeToString())
        )
        call = PatientCall(self._link, rpc, data, self._patience, repeatable)
        try:
            answer = await call.run()
            response = channel.parse_answer(
                rpc, compression.unpack(answer) if packed else answer, response_type
            )
        except Silence:
            self._unanswered(call.silent_seconds)
            raise refusals.Stalled(f"the satellite did not answer in {self._timeout:g} seconds") from None
        except TransportError:
            was_crowded_out = call.silent_seconds >= DOUBT_SECONDS and self._is_crowded()
            if not (call.failed_on_old_connection or was_crowded_out):
                self._unanswered(call.silent_seconds)
            raise
        except RpcError:
            self._answered()
            raise
        self._answered()
        return response

    def _answered(self) -> None:
        self.traffic.online = self._has_answered = True
        self._retry_until = math.inf

    def _unanswered(self, seconds: float) -> None:
        """Calls wait out the first timeout of an outage. Later ones fail after a single try."""
        self.traffic.online = False
        patience = self._timeout if self._has_answered else min(self._timeout, _FIRST_CONTACT_SECONDS)
        self._retry_until = min(self._retry_until, trio.current_time() - seconds + patience)

    def _count(self, request: Message) -> None:
        name = _METHODS[request.DESCRIPTOR.full_name].name
        self.traffic.by_call[name] = self.traffic.by_call.get(name, 0) + 1


@functools.cache
def _route(request_type: str) -> tuple[str, type[Message]]:
    method = _METHODS[request_type]
    return f"/{method.containing_service.full_name}/{method.name}", GetMessageClass(method.output_type)


def _limited_key(request: Message) -> tuple[KeyLimit, bytes] | None:
    if isinstance(request, pb.BeginObjectRequest):
        return KeyLimit.UPLOAD, request.bucket + request.encrypted_object_key
    if isinstance(request, pb.GetObjectRequest | pb.DownloadObjectRequest):
        return KeyLimit.DOWNLOAD, request.bucket + request.encrypted_object_key
    return None
