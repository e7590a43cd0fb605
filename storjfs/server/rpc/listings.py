"""Calls that list objects, their versions, and pending uploads."""

import contextlib

from storjfs.crypto.macaroon import Operation
from storjfs.server import clock
from storjfs.server.access import Caller
from storjfs.server.buckets import Bucket, Versioning
from storjfs.server.errors import invalid
from storjfs.server.limits import Limits
from storjfs.server.listing import Listing, View
from storjfs.server.objects import PENDING, UNVERSIONED, VERSIONED, Object, Status
from storjfs.server.rpc import checks, replies
from storjfs.server.satellite import Satellite
from storjfs.wire.pb import metainfo_pb2 as pb

# A page of long keys ends early, to stay within what one message may hold.
_MAX_PAGE_BYTES = 3 * 1024 * 1024
_ABOVE_EVERY_VERSION = 2**63 - 1
_EVERYTHING = pb.ObjectListItemIncludes(metadata=True, include_etag=True)


def list_objects(
    satellite: Satellite, caller: Caller, request: pb.ListObjectsRequest
) -> pb.ListObjectsResponse:
    caller.require(Operation.LIST, request.bucket, request.encrypted_prefix)
    checks.bucket_name(request.bucket)
    bucket = satellite.buckets.get(request.bucket)
    if request.use_object_includes:
        checks.present(request, "object_includes")
    listing, size = _listing(request, bucket, satellite.meter.limits), checks.page_size(request.limit)
    includes = request.object_includes if request.use_object_includes else None
    response, room = pb.ListObjectsResponse(), _MAX_PAGE_BYTES
    items, skip, with_version = response.items, len(listing.prefix), listing.view.has_versions
    with contextlib.closing(listing.walk(satellite.database)) as entries:
        for count, entry in enumerate(entries):
            if count == size or room < 0:
                response.more = True
                break
            if isinstance(entry, bytes):
                item = items.add(encrypted_object_key=entry[skip:], status=Status.PREFIX)
            else:
                item = items.add(encrypted_object_key=entry.key[skip:])
                _describe(satellite, entry, includes, with_version, item)
            room -= item.ByteSize()
    return response


def _listing(request: pb.ListObjectsRequest, bucket: Bucket, limits: Limits) -> Listing:
    if request.status not in (Status.INVALID, PENDING, UNVERSIONED, VERSIONED):
        raise invalid("status must be that of pending or of committed objects")
    if request.status == PENDING:
        view = View.UPLOADS
    elif request.include_all_versions:
        view = View.VERSIONS
    else:
        view = View.VISIBLE if limits.hides_deleted_folders else View.VISIBLE_AND_DELETED_FOLDERS
    prefix, delimiter = request.encrypted_prefix, request.delimiter or b"/"
    if prefix and not request.arbitrary_prefix and not prefix.endswith(delimiter):
        prefix += delimiter
    has_version = request.version_cursor and view.has_versions
    version = checks.version_number(request.version_cursor) if has_version else None
    if version is None and limits.repeats_cursor and view is not View.UPLOADS:
        has_history = view is View.VERSIONS or bucket.versioning != Versioning.NEVER_ENABLED
        version = _ABOVE_EVERY_VERSION if has_history else None
    return Listing(
        request.bucket,
        view,
        prefix,
        None if request.recursive else delimiter,
        request.encrypted_cursor,
        version,
    )


def list_pending_object_streams(
    satellite: Satellite, caller: Caller, request: pb.ListPendingObjectStreamsRequest
) -> pb.ListPendingObjectStreamsResponse:
    bucket, key, size = request.bucket, request.encrypted_object_key, checks.page_size(request.limit)
    caller.require(Operation.LIST, bucket, key)
    checks.location(bucket, key)
    satellite.buckets.get(bucket)
    after = satellite.tokens.stream(request.stream_id_cursor).stream if request.stream_id_cursor else b""
    response, room = pb.ListPendingObjectStreamsResponse(), _MAX_PAGE_BYTES
    for count, upload in enumerate(satellite.objects.uploads_to(bucket, key, after, size + 1)):
        if count == size or room < 0:
            response.more = True
            break
        item = response.items.add(encrypted_object_key=key)
        _describe(satellite, upload, None, True, item)
        room -= item.ByteSize()
    return response


def _describe(
    satellite: Satellite,
    record: Object,
    asked: pb.ObjectListItemIncludes | None,
    with_version: bool,
    item: pb.ObjectListItem,
) -> None:
    includes = _EVERYTHING if asked is None else asked
    item.status = record.status
    if with_version:
        item.object_version = record.version_id
        item.is_latest = bool(record.latest) and satellite.meter.limits.marks_latest
    if record.status == PENDING:
        item.stream_id = satellite.tokens.stream_id(record)
    if record.status == PENDING or not includes.exclude_system_metadata:
        item.plain_size = record.plain_size
        clock.stamp(item.created_at, record.created)
        clock.stamp(item.expires_at, record.expires)
    either = includes.include_etag_or_custom_metadata
    if includes.metadata or (either and not record.etag):
        item.encrypted_metadata = replies.stream_meta(record, with_key=asked is None)
    elif includes.include_etag or either:  # the cipher for the ETag is read from here
        item.encrypted_metadata = replies.stream_meta(record._replace(metadata=b""), with_key=False)
    else:
        return
    if includes.include_etag or either:
        item.encrypted_etag = record.etag
    item.encrypted_metadata_nonce = record.nonce or checks.NO_NONCE
    item.encrypted_metadata_encrypted_key = record.wrapped_key
