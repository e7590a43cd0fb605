"""State folders as earlier releases left them. The samples are never made again.

state-1.tar.gz was left by kill -9 over the bucket below, after: writing `new`, patching `edited`, renaming
`old` to `renamed`, deleting `deleted`, making `empty` with mode 700, pinning `kept`, closing `large` with one
of its two segments sent, and writing `unfinished` without closing it.

state-1-renames.tar.gz was left the same way, after: renaming the folder `half`, with two of its five moves
done and the reply to a third lost; closing `large` with one of its three segments sent; swapping `left` and
`right`; removing `tree`; writing `new` and `half-moved/new`; patching `edited` before and after an fsync;
renaming an open `db.tmp` over `db`; and renaming the folder `waiting`, of which no move had begun, and
writing into it.
"""

import shutil
from dataclasses import replace
from pathlib import Path

from storjfs.writeback.state import database, folder
from tests.support.direct import Direct
from tests.support.memory import MemoryRemote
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
    assert remote.traffic.bytes_sent == len(b"new contentEDITED edited") + 5000 - 4096
    assert (fs.mode("empty") & 0o777, fs.status().pins.paths) == (0o700, [b"kept"])
    fs.run(fs.volume.rescue, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"unfinished": b"never closed"}


def with_renames_under_way(remote):
    """Fills the bucket, and returns what it should come to hold."""
    half, waiting = ["a", "b", "c", "sub/d", "sub/e"], ["a", "sub/b"]
    keys = [*(f"half/{name}" for name in half), *(f"waiting/{name}" for name in waiting)]
    for key in map(str.encode, [*keys, "left", "right", "tree/a", "tree/sub/b", "db", "edited"]):
        remote.store(key, b"stored " + key)
    for name in (b"a", b"b", b"sub/d"):
        info, data = remote.objects.pop(b"half/" + name)
        remote.objects[b"half-moved/" + name] = replace(info, key=b"half-moved/" + name), data
    remote.traits = replace(remote.traits, segment_size=4096)
    remote.uploads["upload 14"] = (b"large", {}, {0: b"L" * 4096})
    return {
        **{f"half-moved/{name}": f"stored half/{name}" for name in half},
        **{f"not-begun/{name}": f"stored waiting/{name}" for name in waiting},
        "half-moved/new": "new in a moving folder",
        "not-begun/new": "new in a waiting folder",
        "large": "L" * 4096 + "M" * 5000,
        "left": "stored right",
        "right": "stored left",
        "new": "new content",
        "edited": "EDITED edited",
        "db": "stored db",
    }


def assert_opens_whole(fs, remote, expected, tmp_path):
    fs.call(fs.volume.check)
    assert sorted(fs.listdir()) == sorted({name.partition("/")[0] for name in expected})
    assert fs.sync() == []
    assert {key.decode(): data.decode() for key, data in remote.contents().items()} == expected
    assert {name: fs.read(name).decode() for name in expected} == expected
    unsent = sum(len(expected[name]) for name in ("half-moved/new", "not-begun/new", "new", "edited")) + 5000
    assert (remote.traffic.bytes_sent, remote.uploads, fs.status().conflicts) == (unsent, {}, [])
    fs.run(fs.volume.rescue, tmp_path / "rescued")
    assert tree_of(tmp_path / "rescued") == {"db": b"never closed", "edited": b"EDITED unsaved"}


def test_format_1_with_renames_under_way_and_a_kill_at_each_point_of_its_upgrade(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("state-1-renames.tar.gz"), tmp_path / "state-0")
    left = {}  # what a kill would leave, once for each different content

    def watch(owner, name):
        def copy():
            files = tree_of(tmp_path / "state-0")
            found = tuple(
                (name, data) for name, data in sorted(files.items()) if name.startswith(("state", "journal"))
            )
            if found not in left and not hasattr(fs, "volume"):
                left[found] = tmp_path / f"killed-{len(left)}"
                shutil.copytree(tmp_path / "state-0", left[found] / "state-0")

        def watched(*args, original=getattr(owner, name)):  # noqa: B008
            copy()
            original(*args)
            copy()

        patch.setattr(owner, name, watched)

    fs, remote = Direct.__new__(Direct), MemoryRemote()
    with monkeypatch.context() as patch:
        watch(database.Database, "write")
        watch(folder, "sync_path")
        with_renames_under_way(remote)
        fs.__init__(remote, tmp_path, read_only=True)
        fs.stop()
    assert len(left) >= 6
    for place in [tmp_path, *left.values()]:
        expected = with_renames_under_way(remote := MemoryRemote())
        fs = Direct(remote, place, timeout=1)
        try:
            assert_opens_whole(fs, remote, expected, place)
        finally:
            fs.stop()
