"""Metadata and checksums, with no server."""

from urllib.parse import urlencode

import google_crc32c
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.remote.errors import MetadataTooLarge
from storjfs.remote.gcs import checksums
from storjfs.remote.gcs.metadata import (
    ETAG,
    SUSPENDED_ENCODING,
    UPLOAD,
    bound_to,
    check,
    from_stored,
    to_stored,
)

OURS = "2020-09-13T12:26:40.123456789Z"
THEIRS = "2021-01-01T01:00:00.5+01:00"

_KEYS = [
    "s3:tags",
    "rclone:mtime",
    "aws-tag-a",
    "storjfs:literal:a",
    ETAG,
    "gcsfuse_symlink_target",
    *to_stored({"storjfs:mode": "755"}),
    *to_stored({"rclone:mtime": OURS}),
]
_VALUES = [
    OURS,
    THEIRS,
    "0001-01-01T00:00:00Z",
    "2020-13-13T00:00:00Z",
    "16",
    "4755",
    "b=1&a=2",
    "a=1&a=2",
    "a=%ff",
]
_TAGS = st.dictionaries(st.text(), st.text()).map(lambda tags: urlencode(sorted(tags.items())))
_settings = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@_settings
@given(st.dictionaries(st.sampled_from(_KEYS) | st.text(), st.sampled_from(_VALUES) | _TAGS | st.text()))
def test_any_metadata_comes_back_as_given(metadata):
    assert from_stored(to_stored(metadata)) == metadata


def test_tags_and_times_are_stored_as_other_clients_expect():
    assert to_stored({"s3:tags": "a+b=%C3%A9&empty=", "rclone:mtime": OURS, "other": "kept"}) == {
        "aws-tag-a b": "é",
        "aws-tag-empty": "",
        "mtime": OURS,
        "gcsfuse_mtime": OURS,
        "goog-reserved-file-mtime": "1600000000",
        "storjfs:mtime": OURS,
        "other": "kept",
    }


@pytest.mark.parametrize("before", [{}, {"rclone:mtime": OURS}])
@pytest.mark.parametrize(
    ("change", "seen"),
    [
        ({"gcsfuse_mtime": THEIRS}, THEIRS),
        ({"mtime": THEIRS, "goog-reserved-file-mtime": "1609459200"}, THEIRS),
        ({"goog-reserved-file-mtime": "1609459200"}, "2021-01-01T00:00:00Z"),
    ],
    ids=["gcsfuse", "rclone", "gcloud"],
)
def test_the_time_that_another_client_set_wins(before, change, seen):
    assert from_stored(to_stored(before) | change) == {"rclone:mtime": seen}


def test_the_largest_metadata_leaves_room_for_times_and_notes():
    largest = {
        "storjfs:mode": "7777",
        "storjfs:write": "w" * 7715,
        "rclone:mtime": "2020-09-13T12:26:40.123456789+01:00",
    }
    check(largest)
    with pytest.raises(MetadataTooLarge):
        check(largest | {"c": ""})
    notes = {ETAG: "e" * 32 + "-10000", UPLOAD: "u" * 32, SUSPENDED_ENCODING: "gzip"}
    stored = bound_to(to_stored(largest), 0) | notes | {"goog-reserved-file-is-symlink": "true"}
    assert sum(len(key + value) for key, value in stored.items()) <= 8192


@_settings
@given(st.binary(), st.binary(max_size=5000))
def test_checksums_join(first, second):
    crc = google_crc32c.value
    assert checksums.joined(crc(first), crc(second), len(second)) == crc(first + second)
