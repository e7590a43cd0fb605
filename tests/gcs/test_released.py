"""A bucket and a state folder as the first release left them. The sample is never made again.

That release mounted gs://sample/pre/fix with segments of 4,096 bytes. It stored the folders `private`,
`moving` and `removed` with mode 700, `file.js` and `link`; changed the mode of gcloud's `gcloud`; and wrote
into `was-link`, a link of gcsfuse's that it showed as a file. Then it was killed with all parts of
`uncommitted` and one of `half` sent, and before it could rename `moving`, remove `removed`, make `new` or
rewrite `cached`.
"""

import json
import os
import shutil
import stat
from pathlib import Path

import pytest

from tests.gcs.strict_store import Bucket, Object
from tests.support.mounts import patched, tree_of

# A state folder belongs to one endpoint, and the fake's port is another each time.
SAME_PLACE = """
import storjfs.remote.gcs.remote as gcs
Traits = gcs.Traits
gcs.Traits = lambda identity, **rest: Traits(identity.replace({now!r}, {then!r}), **rest)
"""


@pytest.fixture
def sample(place, strict, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("release-1.tar.gz"), tmp_path / "sample")
    saved = json.loads((tmp_path / "sample/bucket.json").read_text())
    live = {each["name"]: Object(**each | {"data": each["data"].encode()}) for each in saved["objects"]}
    strict.buckets["sample"] = Bucket(live=live)
    place.bucket, place.location = "sample", "gs://sample/pre/fix"
    return SAME_PLACE.format(now=strict.endpoint, then=saved["endpoint"])


def test_all_of_it_opens_and_its_uploads_go_on(sample, new_mount, place, tmp_path):
    state = tmp_path / "sample/state"
    mount = new_mount(start=False, wrapper=patched(sample), state_dir=state, segment_size=4096)
    (config := mount.folder / "home/.config/storjfs").mkdir(parents=True)
    shutil.copy(tmp_path / "sample/gcs.key", config)
    mount.start().sync()
    status = mount.status()
    assert (status["bytes_sent"], status["conflicts"]) == (10_000 - 4096 + len(b"new"), [])
    assert not [name for name in place.names() if not name.startswith("pre/fix/") or "parts" in name]
    assert place.store.live["pre/fix/cached"].headers["cacheControl"] == "no-store"

    mount.remount_afresh()
    assert tree_of(mount.path) == {
        "cached": b"new",
        "file.js": b"content",
        "gcloud": b"theirs",
        "half": b"H" * 10_000,
        "link": b"content",
        "uncommitted": b"U" * 10_000,
        "was-link": b"now a file",
    }
    folders = {path.name: stat.S_IMODE(path.stat().st_mode) for path in mount.path.iterdir() if path.is_dir()}
    assert folders == {"private": 0o700, "moved": 0o700, "new": 0o750}
    assert [stat.S_IMODE((mount / name).stat().st_mode) for name in ("file.js", "gcloud")] == [0o755, 0o600]
    assert (os.readlink(mount / "link"), os.getxattr(mount / "file.js", "user.tag.a")) == ("file.js", b"b")
    assert (mount / "file.js").stat().st_mtime_ns == 1_600_000_000_123_456_789


async def test_its_pending_uploads_are_found_and_aborted(sample, open_remote, place):
    async with open_remote(b"pre/fix/") as remote:
        unfinished = await remote.unfinished_uploads(b"")
        assert {each.key: each.size for each in unfinished} == {b"half": 4096, b"uncommitted": 10_000}
        for each in unfinished:
            [pending] = await remote.pending_uploads(each.key)
            await remote.abort_upload(each.key, pending.upload_id)
    assert not [name for name in place.names() if "parts" in name]
