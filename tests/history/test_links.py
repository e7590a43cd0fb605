"""Hard links and folder times through `restore`, `cp`, `usage` and `prune`."""

import os
import shutil

from tests.history.desk import on_both_stores, run


def link_all(desk, *names):
    desk.write(names[0], b"then")
    for name in names[1:]:
        (desk / name).parent.mkdir(exist_ok=True)
        os.link(desk / names[0], desk / name)
    return desk.drain()


def assert_one_file(desk, *names):
    """By `stat`, and by what an edit changes in the bucket."""
    assert {((desk / name).stat().st_ino, (desk / name).stat().st_nlink) for name in names} == {
        ((desk / names[0]).stat().st_ino, len(names))
    }
    content = os.urandom(8)
    desk.save(names[-1], content)
    holders = [name for name in desk.files() if desk.place.get(desk.prefix + name) == content]
    assert sorted(holders) == sorted(names)


@on_both_stores
def test_links_come_back_as_links(desk):
    then = link_all(desk, "a", "d/b", "d/c")
    desk.save("a", b"edited")
    desk.rename("d/c", "c")
    shutil.rmtree(desk / "d")
    (desk / "c").unlink()
    run("restore", desk.path, "--at", then)
    assert desk.files() == dict.fromkeys(["a", "d/b", "d/c"], b"then")
    assert run("restore", desk.path, "--at", then) == "Nothing differs from then.\n"
    assert_one_file(desk, "a", "d/b", "d/c")


def test_a_deleted_name_joins_its_unchanged_file_again(desk):
    then = link_all(desk, "a", "b")
    (desk / "a").unlink()
    run("restore", desk / "a", "--at", then)
    assert_one_file(desk, "a", "b")


def test_names_outside_the_path_keep_their_newer_content(desk):
    then = link_all(desk, "d/a", "d/b", "x", "y")
    desk.save("x", b"edited")
    run("restore", desk / "d", "--at", then)
    assert desk.files() == {"d/a": b"then", "d/b": b"then", "x": b"edited", "y": b"edited"}
    assert run("restore", desk / "d", "--at", then) == "Nothing differs from then.\n"
    assert_one_file(desk, "d/a", "d/b")
    assert_one_file(desk, "x", "y")
    run("restore", desk / "x", "--at", then)
    assert_one_file(desk, "x")
    run("restore", desk.path, "--at", then)
    assert set(desk.files().values()) == {b"then"}
    assert_one_file(desk, "d/a", "d/b", "x", "y")


def test_copies_are_not_links_and_records_are_not_files(own_desk):
    desk = own_desk
    link_all(desk, "d/a", "d/b")
    run("cp", desk / "d", desk / "e")
    then = desk.drain()
    assert (desk.usage()["files"], len(desk.versions())) == (4, 4)
    shutil.rmtree(desk / "e")
    run("restore", desk.path, "--at", then)
    run("prune", desk.path, "--older-than=0", "--yes")
    desk.mount.remount_afresh()
    assert_one_file(desk, "e/a")
    assert_one_file(desk, "d/a", "d/b")


def test_a_restore_moves_the_time_of_a_folder_that_it_changes(desk):
    desk.write("gone/f", b"f")
    then, gone_ns = desk.save("d/f", b"f"), (desk / "gone").stat().st_mtime_ns
    (desk / "d/f").unlink()
    shutil.rmtree(desk / "gone")
    desk.drain()
    before = {name: (desk / name).stat().st_mtime_ns for name in ("", "d")}
    run("restore", desk.path, "--at", then)
    assert all((desk / name).stat().st_mtime_ns > time_ns for name, time_ns in before.items())
    assert (desk / "gone").stat().st_mtime_ns == gone_ns
