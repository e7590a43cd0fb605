"""The commands that work on the bucket, beside programs that hold files open."""

import os

from tests.history.desk import attempt, refusal, run


def test_restore_names_a_file_that_is_being_written_and_restores_the_rest(desk):
    for name in ("same", "changed", "other"):
        desk.write(name, b"then")
    desk.write("beside/log", b"then")
    then = desk.drain()
    desk.write("changed", b"later")
    desk.save("other", b"later")
    with (desk / "same").open("r+b", 0) as same, (desk / "changed").open("r+b", 0) as changed:
        same.write(b"RUIN")
        changed.write(b"RUINS")
        for options in (["--dry-run"], []):
            said = refusal("restore", desk.path, "--at", then, *options)
            for name in ("same", "changed"):
                assert f"Cannot bring back {desk.prefix}{name}: it is open for writing" in said
        assert (desk / "other").read_bytes() == b"then"
        oldest = desk.versions("same")[-1]["version"]
        assert "open for writing" in refusal("restore", desk / "same", "--version", oldest)
        assert run("restore", desk / "beside", "--at", then) == "Nothing differs from then.\n"
    desk.drain()
    run("restore", desk.path, "--at", then)
    assert desk.files() == dict.fromkeys(["same", "changed", "other", "beside/log"], b"then")


def test_cp_says_that_it_leaves_out_unfinished_writes(desk):
    desk.write("beside/f", b"old")
    desk.save("d/f", b"old")
    with (desk / "d/f").open("r+b", 0) as file:
        file.write(b"new")
        copying = attempt("cp", desk / "d", desk / "copy")
        assert copying.exit_code == 0 and f"{desk.prefix}d/f is open for writing" in copying.stderr
        assert "open for writing" not in attempt("cp", desk / "beside", desk / "other").stderr
        assert f"{desk.prefix}d/f is open for writing" in refusal("cp", desk / "beside/f", desk / "d")
    desk.drain()
    assert desk.files() == {"d/f": b"new", "copy/f": b"old", "beside/f": b"old", "other/f": b"old"}


def test_prune_takes_nothing_from_programs_that_hold_old_versions_open(desk):
    content = os.urandom(3 << 20)
    for name in ("edited", "deleted", "replaced"):
        desk.place.put(f"{desk.prefix}{name}", content)  # so that none of it is cached
    run("refresh", desk.path)
    with (
        (desk / "edited").open("r+b", 0) as edited,
        (desk / "deleted").open("rb") as deleted,
        (desk / "replaced").open("rb") as replaced,
    ):
        edited.write(b"new")
        (desk / "deleted").unlink()
        desk.write("draft", b"draft")
        (desk / "draft").rename(desk / "replaced")
        run("prune", desk.path, "--older-than=0", "--yes")
        assert deleted.read() == replaced.read() == content
    desk.drain()
    assert desk.place.get(f"{desk.prefix}edited") == b"new" + content[3:]
