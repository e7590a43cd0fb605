"""`stat` is a fact about the file, not about the mount."""

import os

import pytest

from storjfs.fs.attributes import Changes
from storjfs.remote.errors import PermissionDenied

OLD = 10**18


def facts(fs, folder=""):
    entry = fs.entry(folder)
    found = {folder: (entry.number, entry.links, entry.stat.mtime_ns, entry.stat.ctime_ns)}
    for name in fs.listdir(folder) if entry.stat.mode & 0o40000 else ():
        found |= facts(fs, f"{folder}/{name}".lstrip("/"))
    return found


def numbers(fs):
    return {path: fact[0] for path, fact in facts(fs).items()}


def mtime(fs, path):
    return fs.entry(path).stat.mtime_ns


def set_mtime(fs, path, time_ns):
    fs._on(path, lambda inode: fs.fs.setattr(inode, Changes(mtime_ns=time_ns)))


def copy(remote, key, new_key):
    info, data = remote.objects[key]
    remote.store(new_key, data, info.metadata)


def test_it_is_the_same_before_and_after_the_upload_a_crash_and_on_another_machine(new_fs, remote):
    for key in (b"theirs/a", b"theirs/deep/er/b", b"edited/f", b"linked/f"):
        remote.store(key, b"foreign")
    fs = new_fs(quiet_time=60)
    untouched = {path: fact for path, fact in facts(fs).items() if path.startswith("theirs")}
    before = facts(fs)
    fs.mkdir("d")
    fs.mkdir("d/empty")
    fs.write("d/f.tmp", b"new")
    fs.rename("d/f.tmp", "d/f")
    fs.symlink("f", "d/l")
    fs.link("d/f", "g")
    fs.link("linked/f", "d/h")
    fs.chmod("edited/f", 0o600)
    set_mtime(fs, "d", OLD)
    wanted = facts(fs)
    assert wanted.items() >= untouched.items()
    assert [wanted[path] for path in ("edited", "linked")] == [before[path] for path in ("edited", "linked")]
    assert all(wanted[path][0] == fact[0] for path, fact in before.items())
    fs.crash()
    assert facts(fs) == wanted
    assert fs.sync() == []
    assert facts(fs) == facts(new_fs()) == wanted


def test_an_edit_keeps_the_number_and_the_folders_time(new_fs, remote):
    remote.store(b"d/theirs", b"1")
    fs = new_fs()
    fs.write("ours", b"1")
    assert fs.sync() == []
    before, folder = numbers(fs), facts(fs)["d"]
    for path in ("d/theirs", "ours"):
        fs.write(path, b"2")
    assert fs.sync() == []
    assert (numbers(other := new_fs()), facts(other)["d"]) == (before, folder)


def test_a_rename_keeps_numbers_within_the_mount_and_its_ctime_for_good(new_fs, remote):
    remote.store(b"d/sub/theirs", b"1")
    fs = new_fs()
    fs.mkdir("d/made")
    fs.write("d/made/ours", b"1")
    fs.write("f", b"1")
    set_mtime(fs, "d/made", OLD)
    assert fs.sync() == []
    before = facts(fs)
    fs.rename("d", "e")
    fs.rename("f", "g")
    moved = {path.replace("d", "e", 1).replace("f", "g"): fact for path, fact in before.items()}
    for _ in range(2):
        assert numbers(fs) == {path: fact[0] for path, fact in moved.items()}
        assert fs.sync() == []
        fs.refresh()
    here, there = facts(fs), facts(new_fs())
    assert {path: fact[1:] for path, fact in here.items()} == {path: fact[1:] for path, fact in there.items()}
    assert here["g"][3] > moved["g"][3] and here["e"][3] > moved["e"][3]
    assert here["e/made"] == moved["e/made"]


def test_folders_that_swap_names_do_not_take_each_others_numbers(new_fs, remote):
    for key in (b"a/sub/f", b"b/sub/f"):
        remote.store(key, key)
    fs = new_fs()
    before = numbers(fs)
    fs.rename("a", "b", 2)
    assert fs.sync() == []
    after = numbers(new_fs())
    assert not any(after[path] == before[path] for path in before if path)


def test_two_files_never_share_a_number(new_fs, remote):
    fs = new_fs()
    fs.mkdir("d")
    for path in ("d/f", "renamed", "a"):
        fs.write(path, b"1")
    fs.link("a", "b")
    assert fs.sync() == []
    for key in [key for key in remote.objects if key.startswith(b"d/")]:
        copy(remote, key, b"copy/" + key[2:])
    copy(remote, b"a", b"copy of a link")
    copy(remote, b"renamed", b"backup")
    fs.rename("renamed", "elsewhere")
    fs.write("elsewhere", b"2")
    assert fs.sync() == []
    copy(remote, b"backup", b"renamed")
    fs.refresh()
    for found in (numbers(fs), numbers(new_fs())):
        assert found.pop("a") == found["b"]
        assert len(set(found.values())) == len(found) == 10


def test_a_conflict_copy_is_another_file(new_fs):
    one, other = new_fs(quiet_time=60), new_fs()
    other.write("f", b"0")
    assert other.sync() == []
    number = one.entry("f").number
    one.write("f", b"1")
    other.write("f", b"2")
    assert other.sync() == one.sync() == []
    for found in (numbers(one), numbers(new_fs())):
        assert (found["f"], len(set(found.values()))) == (number, 3)


@pytest.mark.parametrize("remounts", [False, True])
@pytest.mark.parametrize("change", ["add", "copy", "delete", "subfolder", "rename"])
def test_another_tools_change_moves_a_folders_time_forward_once(new_fs, remote, change, remounts):
    fs = new_fs()
    fs.mkdir("d")
    fs.write("d/f", b"1")
    set_mtime(fs, "d", OLD)
    assert fs.sync() == []
    fs.refresh()
    assert (mtime(fs, "d"), fs.listdir("d")) == (OLD, ["f"])
    if change in ("copy", "rename"):
        copy(remote, b"d/f", b"d/g")
    if change in ("delete", "rename"):
        del remote.objects[b"d/f"]
    if change in ("add", "subfolder"):
        remote.store(b"d/g" if change == "add" else b"d/sub/g", b"2")
    fs.crash() if remounts else fs.refresh()
    assert (moved := mtime(fs, "d")) > OLD
    fs.crash()
    assert mtime(fs, "d") == moved
    assert mtime(new_fs(), "d") == (OLD if change in ("delete", "subfolder") else moved)
    set_mtime(fs, "d", OLD)
    assert (fs.sync(), mtime(fs, "d"), mtime(new_fs(), "d")) == ([], OLD, OLD)


def test_another_mounts_change_gives_both_the_same_time(new_fs):
    one, other = new_fs(), new_fs()
    one.mkdir("d")
    for change in (lambda: one.write("d/f", b"1"), lambda: one.mkdir("d/e"), lambda: one.unlink("d/f")):
        assert one.sync() == []
        other.refresh()
        before = mtime(other, "d")
        change()
        assert one.sync() == []
        other.refresh()
        assert mtime(other, "d") == mtime(one, "d") > before


def test_a_burst_stores_a_folders_time_once_and_an_empty_root_keeps_none(new_fs, remote):
    fs = new_fs(quiet_time=60)
    for number in range(20):
        fs.write(f"{number}", b"x")
    assert (fs.sync(), remote.traffic.by_call["put"]) == ([], 21)
    for number in range(20):
        fs.unlink(f"{number}")
    shown = mtime(fs, "")
    assert (fs.sync(), remote.objects, mtime(fs, "")) == ([], {}, shown)
    assert "set_metadata" not in remote.traffic.by_call


def test_a_refused_time_is_no_error_but_a_refused_chmod_is(new_fs, remote):
    fs = new_fs()
    fs.mkdir("d")
    fs.write("d/f", b"1")
    assert fs.sync() == []
    remote.refusals["set_metadata"] = PermissionDenied("not allowed")
    fs.rename("d/f", "d/g")
    assert (fs.sync(), remote.contents()) == ([], {b"d/g": b"1"})
    fs.chmod("d", 0o700)
    fs.write("d/h", b"2")
    assert [notice.path for notice in fs.sync()] == [b"d"]


def test_an_id_that_does_not_fit_is_left_out(new_fs, remote):
    remote.store(b"f", b"1", {"theirs": "x" * 1925})
    fs = new_fs()
    handle = fs.open("f", os.O_WRONLY)
    fs.pwrite(handle, b"2", 0)
    fs.close(handle)
    fs.rename("f", "g")
    assert (fs.sync(), remote.contents()) == ([], {b"g": b"2"})
    assert "storjfs:id" not in remote.infos()[b"g"].metadata
