"""Hard links beside other mounts and other tools."""

import errno
from dataclasses import replace

import pytest
import trio

from storjfs.remote.errors import Unavailable


@pytest.fixture
def linked(new_fs):
    """Three names, of which `a` is the agreed one."""
    fs = new_fs(quiet_time=60)
    fs.mkdir("d")
    fs.write("a", b"0")
    fs.link("a", "d/b")
    fs.link("a", "c")
    assert fs.sync() == []
    fs.stop()


def view(fs, *paths):
    return [(fs.read(path), fs.entry(path).links) for path in paths]


def records(remote):
    return [key for key in remote.objects if key.startswith(b".storjfs-links/")]


def test_content_is_sent_once_and_the_last_name_takes_the_records_along(linked, new_fs, remote):
    fs = new_fs()
    fs.write("d/b", b"second")
    assert (fs.sync(), remote.contents()) == ([], dict.fromkeys((b"a", b"d/b", b"c"), b"second"))
    assert (remote.traffic.bytes_sent, len(records(remote))) == (len(b"0second"), 3)
    for path in ("a", "c", "d/b"):
        fs.unlink(path)
    fs.rmdir("d")
    assert (fs.sync(), remote.objects) == ([], {})


def test_a_link_and_an_unlink_cost_what_a_rename_does(new_fs, remote):
    def cost(change):
        remote.objects.clear()
        remote.store(b"a", b"stored")
        remote.traffic.by_call.clear()
        change(fs := new_fs(quiet_time=60))
        assert (fs.sync(), remote.contents(), records(remote)) == ([], {b"b": b"stored"}, [])
        return {call: count for call, count in remote.traffic.by_call.items() if call != "list_page"}

    assert cost(lambda fs: (fs.link("a", "b"), fs.unlink("a"))) == cost(lambda fs: fs.rename("a", "b"))


def test_removing_the_agreed_name_only_deletes(linked, new_fs, remote):
    fs = new_fs()
    fs.unlink("a")
    assert (fs.sync(), view(new_fs(), "d/b", "c")) == ([], [(b"0", 2)] * 2)
    assert "move" not in remote.traffic.by_call


@pytest.mark.parametrize("name", ["a", "c"])
@pytest.mark.parametrize("how", ["replaced", "edited by an earlier release", "deleted", "unrecorded"])
@pytest.mark.parametrize("is_known", [False, True])
def test_a_name_that_another_tool_changed_leaves_and_stays(linked, new_fs, remote, name, how, is_known):
    fs, key, kept = new_fs(quiet_time=60), name.encode(), {"a": "c", "c": "a"}[name]
    if is_known:
        fs.write("d/b", b"1")
    metadata = remote.infos()[key].metadata
    if how == "deleted":
        del remote.objects[key]
    elif how == "unrecorded":
        wanted = {"a": "YQ==", "c": "Yw=="}[name]
        remote.objects.pop(next(k for k in records(remote) if wanted in remote.infos()[k].metadata.values()))
    else:
        remote.store(key, b"theirs", {} if how == "replaced" else {**metadata, "storjfs:write": "f" * 16})
    if not is_known:
        assert view(fs, "d/b", kept) == [(b"0", 2)] * 2
        fs.write("d/b", b"1")
    assert (fs.sync(), fs.status().conflicts) == ([], [])
    theirs = {"deleted": {}, "unrecorded": {key: b"0"}}.get(how, {key: b"theirs"})
    assert remote.contents() == {b"d/b": b"1", kept.encode(): b"1", **theirs}
    other = new_fs()
    assert view(other, "d/b", kept) == [(b"1", 2)] * 2
    if theirs:
        assert (other.entry(name).links, other.entry(name).number != other.entry(kept).number) == (1, True)


def test_of_two_edits_by_different_names_one_becomes_a_conflict_copy(linked, new_fs, remote):
    one, other = new_fs(quiet_time=60), new_fs(quiet_time=60)
    one.write("c", b"one")
    other.write("d/b", b"other")
    assert one.sync() == other.sync() == []
    assert len(other.status().conflicts) == 1
    other.refresh()
    for fs in (other, new_fs()):
        assert view(fs, "a", "d/b", "c") == [(b"one", 3)] * 3
        assert view(fs, *(name for name in fs.listdir() if "conflict" in name)) == [(b"other", 1)]


@pytest.mark.parametrize("change", ["link", "rename", "chmod"])
def test_a_change_follows_another_mounts_edit(linked, new_fs, remote, change):
    one, other = new_fs(quiet_time=60), new_fs()
    getattr(one, change)("c", 0o600 if change == "chmod" else "e")
    other.write("a", b"1")
    assert other.sync() == one.sync() == []
    names = {"link": ["c", "e"], "rename": ["e"], "chmod": ["c"]}[change] + ["a", "d/b"]
    assert (remote.contents(), one.status().conflicts) == ({name.encode(): b"1" for name in names}, [])
    assert view(fs := new_fs(), *names) == [(b"1", len(names))] * len(names)
    assert fs.mode("d/b") & 0o777 == (0o600 if change == "chmod" else 0o644)


def test_a_name_that_lags_shows_the_files_content_and_a_restored_one_its_own(linked, new_fs, remote):
    old, data = remote.objects[b"c"]
    fs = new_fs()
    fs.write("a", b"1")
    assert fs.sync() == []
    remote.objects[b"c"] = (old, data)
    assert view(new_fs(), "c", "a") == [(b"1", 3)] * 2
    remote.store(b"c", data, old.metadata)
    assert view(new_fs(), "c", "a") == [(b"0", 1), (b"1", 2)]
    remote.objects[b"c"], remote.objects[b"a"] = remote.objects[b"d/b"], remote.objects[b"c"]
    for key in (b"a", b"c"):
        remote.objects[key] = (replace(remote.objects[key][0], key=key), remote.objects[key][1])
    assert view(new_fs(), "a", "c", "d/b") == [(b"0", 1), (b"1", 2), (b"1", 2)]


def test_offline_work_reaches_every_name(linked, new_fs, remote):
    fs = new_fs(timeout=1)
    assert view(fs, "a", "d/b") == [(b"0", 3)] * 2
    remote.refusals = dict.fromkeys(("list_page", "stat", "put", "copy", "move"), Unavailable("offline"))
    remote.traffic.online = False
    fs.crash()
    fs.write("c", b"1")
    fs.link("c", "d/e")
    fs.unlink("a")
    assert view(fs, "c", "d/b", "d/e") == [(b"1", 3)] * 3
    fs.crash()
    remote.refusals, remote.traffic.online = {}, True
    assert (fs.sync(), remote.contents()) == ([], dict.fromkeys((b"c", b"d/b", b"d/e"), b"1"))


def test_what_cannot_be_linked_says_so(new_fs, remote, monkeypatch):
    monkeypatch.setattr("storjfs.writeback.links.records.MAX_NAMES", 2)
    fs = new_fs()
    fs.write("a", b"0")
    fs.link("a", "b")
    fs.mkdir(deep := "d" * 250)
    for _ in range(6):
        fs.mkdir(deep := f"{deep}/{'d' * 250}")
    fs.write("c", b"0")
    for old, new, code in [
        ("a", "e", errno.EMLINK),
        ("c", f"{deep}/e", errno.ENAMETOOLONG),
        (deep, "e", errno.EPERM),
    ]:
        with pytest.raises(OSError) as raised:
            fs.link(old, new)
        assert raised.value.errno == code


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_snapshot_takes_the_name_of_one_that_is_still_being_renamed(new_fs, remote, is_edited):
    fs, paths = new_fs(quiet_time=60), ["0/f", "1/f", "2/f"]
    fs.mkdir("0")
    fs.write("0/f", b"0")
    for number in range(9):  # so many that no lookup visits the others
        fs.link("0/f", f"{number}.more")
    fs.mkdir("1")
    fs.link("0/f", "1/f")
    assert fs.sync() == []
    fs.remount_afresh()
    fs.entry("0/f")
    fs.rename("1", "2")
    fs.mkdir("1")
    fs.link("0/f", "1/f")
    assert fs.entry("0/f").links == 12
    if is_edited:
        fs.write("0/f", b"1")
    wanted = b"%d" % is_edited
    assert (fs.sync(), set(remote.contents().values()), len(records(remote))) == ([], {wanted}, 12)
    assert view(new_fs(), *paths) == [(wanted, 12)] * 3


def test_links_survive_on_a_remote_that_renames_a_folder_in_one_call(new_fs, remote):
    async def move_folder(source, target):
        for key in [key for key in remote.objects if key.startswith(source)]:
            info, data = remote.objects.pop(key)
            remote.store(target + key.removeprefix(source), data, info.metadata)

    remote.moves_folders, remote.move_folder = True, move_folder
    remote.traits = replace(remote.traits, marks_folders=True)
    fs = new_fs(quiet_time=60)
    fs.mkdir("d")
    fs.write("a", b"0")
    fs.link("a", "d/b")
    assert fs.sync() == []
    fs.remount_afresh()
    fs.rename("d", "e")
    assert (fs.sync(), view(new_fs(), "a", "e/b")) == ([], [(b"0", 2)] * 2)


def test_a_mount_that_has_not_heard_of_a_link_edits_every_name(new_fs, remote):
    one = new_fs()
    one.write("a", b"0")
    assert one.sync() == []
    other = new_fs(quiet_time=60)
    other.write("a", b"1")
    one.link("a", "b")
    assert one.sync() == other.sync() == []
    assert (remote.contents(), view(new_fs(), "a", "b")) == ({b"a": b"1", b"b": b"1"}, [(b"1", 2)] * 2)


def test_an_edit_reaches_a_name_in_a_folder_that_this_mount_has_not_seen(linked, new_fs, remote):
    one, other = new_fs(quiet_time=60), new_fs(quiet_time=60)
    one.mkdir("e")
    one.write("e/plain", b"plain")
    assert (one.sync(), view(other, "a", "e/plain")) == ([], [(b"0", 3), (b"plain", 1)])
    one.mkdir("e/new")
    one.link("a", "e/new/f")
    assert one.sync() == []
    other.write("a", b"1")
    expected = dict.fromkeys((b"a", b"d/b", b"c", b"e/new/f"), b"1") | {b"e/plain": b"plain"}
    assert (other.sync(), remote.contents()) == ([], expected)


def test_a_name_that_is_given_while_an_edit_is_sent_gets_that_edit(linked, new_fs, remote):
    one, other, begin_upload = new_fs(quiet_time=60), new_fs(quiet_time=60), remote.begin_upload

    async def link_meanwhile(*args):
        remote.begin_upload = begin_upload
        await trio.to_thread.run_sync(lambda: (other.link("a", "e"), other.sync()))
        return await begin_upload(*args)

    remote.begin_upload = link_meanwhile
    one.write("a", b"1")
    assert (one.sync(), remote.contents()) == ([], dict.fromkeys((b"a", b"d/b", b"c", b"e"), b"1"))


@pytest.mark.parametrize("order", [("a", "c"), ("c", "a")])
def test_attributes_that_reached_only_one_name_are_the_files(linked, new_fs, remote, order):
    """As after a chmod by a release that knows no links."""
    fs, before = new_fs(), dict(remote.objects)
    fs.chmod("a", 0o600)
    assert fs.sync() == []
    remote.objects |= {key: before[key] for key in (b"a", b"d/b")}
    fs.remount_afresh()
    assert [fs.mode(path) & 0o777 for path in order] == [0o600] * 2
