"""State folders as earlier releases left them. The samples are never made again.

state-1.tar.gz was left by kill -9 over the bucket below, after: writing `new`, patching `edited`, renaming
`old` to `renamed`, deleting `deleted`, making `empty` with mode 700, pinning `kept`, closing `large` with one
of its two segments sent, and writing `unfinished` without closing it.
"""

import shutil
from dataclasses import replace
from pathlib import Path

from tests.support.mounts import tree_of


def fill_bucket(remote):
    for key in (b"edited", b"old/sub/f", b"deleted", b"kept"):
        remote.store(key, b"stored " + key)


def test_format_1(new_fs, remote, tmp_path):
    fill_bucket(remote)
    remote.traits = replace(remote.traits, segment_size=4096)
    remote.uploads["upload 5"] = (b"large", {}, {0: b"L" * 4096})
    shutil.unpack_archive(Path(__file__).with_name("state-1.tar.gz"), tmp_path / "state-0")
    fs = new_fs()
    assert fs.sync() == []
    assert remote.contents() == {
        b"new": b"new content",
        b"edited": b"EDITED edited",
        b"renamed/sub/f": b"stored old/sub/f",
        b"kept": b"stored kept",
        b"empty/.file_placeholder": b"",
        b"large": b"L" * 5000,
    }
    assert remote.traffic.by_call["put_segment"] == 1
    assert (fs.mode("empty") & 0o777, fs.status().pins.paths) == (0o700, [b"kept"])
    fs.run(fs.volume.rescue, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"unfinished": b"never closed"}
