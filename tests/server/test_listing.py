import contextlib
import itertools
import random

import pytest

from storjfs.server.buckets import Bucket, Versioning
from storjfs.server.database import Database
from storjfs.server.listing import Listing, View
from storjfs.server.objects import Objects
from tests.server.client import ENCRYPTION, metadata, metadata_of


def all_pages(client, **fields):
    items, cursor = [], {}
    while True:
        page = client.call("ListObjects", **fields, **cursor)
        items += page.items
        if not page.more:
            return items
        cursor = {
            "encrypted_cursor": items[-1].encrypted_object_key,
            "version_cursor": items[-1].object_version,
        }


def expected_names(keys, prefix, recursive):
    names = []
    for key in sorted(keys):
        if key.startswith(prefix):
            name, slash, _ = key.removeprefix(prefix).partition(b"/")
            if recursive or not slash:
                names.append(key.removeprefix(prefix))
            elif name + slash not in names:
                names.append(name + slash)
    return names


@pytest.mark.parametrize("view", [{}, {"include_all_versions": True}, {"status": 1}], ids=str)
def test_pages_add_up_to_what_a_model_lists(client, view):
    chance = random.Random(7)
    parts = [b"a", b"a.", b"a0", b"\xff", b"\0", b"%"]
    keys = [b"/".join(chance.choices(parts, k=chance.randint(1, 3))) for _ in range(60)] + [
        b"a//b",
        b"%",
        b"%",
    ]
    client.call("SetBucketVersioning", versioning=True)
    batch = []
    for key in keys:
        begin = {"bucket": client.bucket, "encrypted_object_key": key, "encryption_parameters": ENCRYPTION}
        batch += [{"object_begin": begin}, {"object_commit": {}}, {"object_begin": begin}]
    client.call("Batch", requests=batch)
    for prefix, recursive, limit in itertools.product(
        [b"", b"a/", b"\xff/", b"none/"], [False, True], [3, 0]
    ):
        items = all_pages(client, encrypted_prefix=prefix[:-1], recursive=recursive, limit=limit, **view)
        expected = expected_names(keys if view else set(keys), prefix, recursive)
        assert [item.encrypted_object_key for item in items] == expected


def test_a_prefix_may_end_anywhere_and_the_delimiter_be_anything(client):
    for key in (b"ab-1", b"ab-2", b"abc", b"b"):
        client.put(key)
    assert client.listed(encrypted_prefix=b"a", arbitrary_prefix=True, delimiter=b"-") == [b"b-", b"bc"]


def test_a_listing_holds_what_was_asked_for(client):
    stored = client.put(b"a", b"12345", **metadata(b"pairs"), encrypted_etag=b"etag")

    def item(**includes):
        return client.call("ListObjects", use_object_includes=True, object_includes=includes).items[0]

    full = item(metadata=True)
    assert (metadata_of(full), full.plain_size, full.created_at) == (b"pairs", 5, stored.created_at)
    assert (full.encrypted_etag, full.object_version) == (b"", b"")
    assert (item().encrypted_metadata, item(exclude_system_metadata=True).plain_size) == (b"", 0)
    assert item(include_etag=True).encrypted_etag == b"etag"


def test_a_page_of_the_longest_keys_still_fits_a_message(client):
    for first in (0, 500):
        batch = []
        for number in range(first, first + 500):
            begin = {"bucket": client.bucket, "encrypted_object_key": b"%04000d" % number}
            batch.append({"object_begin": {**begin, "encryption_parameters": ENCRYPTION}})
        for start in range(0, 500, 250):
            client.call("Batch", requests=batch[start : start + 250])
    assert len(all_pages(client, status=1)) == 1000


def test_the_work_for_a_page_does_not_grow_with_the_bucket(tmp_path):
    """Counts SQLite's steps. benchmarks/listing.py measures the time."""

    def steps(hidden):
        with contextlib.closing(Database(tmp_path / f"{hidden}.db")) as database:
            database.create_tables()
            objects, bucket = Objects(database), Bucket(b"bucket", 0, Versioning.ENABLED, b"")
            with database.transaction():
                for number in range(hidden):
                    for key in (b"big/%d" % number, b"busy"):
                        objects.publish(objects.fresh(bucket.name, key), bucket, may_replace=True)
                objects.publish(objects.fresh(bucket.name, b"last"), bucket, may_replace=True)
            counted = []
            database.execute("SELECT 1").connection.set_progress_handler(lambda: counted.append(1), 1)
            assert len(list(Listing(bucket.name, View.VISIBLE, b"", b"/", b"", None).walk(database))) == 3
            objects.publish(objects.fresh(bucket.name, b"busy"), bucket, may_replace=True)
            return len(counted)

    assert steps(2000) == steps(20)
