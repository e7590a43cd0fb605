"""Changes that can never be sent must still reach the user's hands."""

from storjfs.crypto.grant import Grant, Permission
from tests.support.mounts import SEGMENT, noise, tree_of
from tests.support.outside import StorjPlace

UNSENT = {"unrelated": noise(SEGMENT + 1), "renamed/new": b"new", "edited": b"EDITed and cached"}


def test_w11_every_unsent_file_is_rescued_whatever_is_left_of_the_mount(new_mount, place, network, tmp_path):
    place.put_many({"folder/stored": b"stored", "edited": b"edited and cached", "doomed": b"x"})
    grant = Grant.parse(place.grant).restrict(Permission(), [(place.bucket, b"")]).serialize()
    mount = new_mount(StorjPlace(grant, network, place.bucket), timeout=2)
    assert len(tree_of(mount.path)) == 3
    network.revoke(grant)
    (mount / "folder").rename(mount / "renamed")
    (mount / "doomed").unlink()
    for name in ("unrelated", "renamed/new"):
        (mount / name).write_bytes(UNSENT[name])
    with open(mount / "edited", "r+b") as file:
        file.write(b"EDIT")

    def rescue(folder, situation):
        listed = mount.succeed("rescue", folder)
        said = mount.succeed("rescue", folder, tmp_path / situation, "--discard")
        assert tree_of(tmp_path / situation) == UNSENT, situation
        for name in (*UNSENT, "renamed", "doomed"):
            assert name in listed and name in said, situation

    rescue(mount.path, "mounted")
    mount.kill()
    rescue(mount.path, "dead mountpoint")
    assert mount.command("unmount", mount.path).returncode == 1
    rescue(mount.path, "not mounted")
    network.stop()
    rescue(mount.state_dir, "no satellite")

    network.start()
    mount.place = place
    mount.start(timeout=30).sync()
    assert place.contents() == UNSENT | {"renamed/stored": b"stored"}


def test_discard_waits_for_what_a_retry_could_fetch(new_program, new_mount, place, network, tmp_path):
    stored = noise(40 << 20)  # more than the cache can keep
    place.put("large", stored)
    mount = new_mount(cache_size="32M")
    (settings := mount.folder / "home/.config/storjfs").mkdir(parents=True)
    (settings / "config.toml").write_text("[mount]\ntimeout = 2\n")
    program = new_program(mount.path)
    program.do("large = open('large', 'r+b', 0); large.write(bytes(4096)); hand_over(large)")
    program.do("new = open('new', 'wb', 0); new.write(b'half'); hand_over(new)")
    mount.kill()
    network.stop()
    offline = mount.command("rescue", mount.path, tmp_path / "offline", "--discard")
    assert offline.returncode == 1 and "nothing was discarded" in offline.stderr
    assert f"Saved in part {tmp_path}/offline/large" in offline.stdout
    assert "run this again" in mount.command("rescue", mount.path, tmp_path / "partial").stderr
    network.start()
    (settings / "config.toml").unlink()
    assert "Discarded 2 " in mount.succeed("rescue", mount.path, tmp_path / "online", "--discard")
    assert tree_of(tmp_path / "online") == {"large": bytes(4096) + stored[4096:], "new": b"half"}


def test_an_overwrite_that_left_the_spool_is_rescued_without_the_old_end(
    new_program, new_mount, place, tmp_path
):
    place.put("f", noise(48 << 20))
    mount, written = new_mount(cache_size="32M", segment_size="8M"), b"new!" * (10 << 20)
    new_program(mount.path).do("f = open('f', 'wb', 0); f.write(b'new!' * (10 << 20)); hand_over(f)")
    mount.kill()
    assert "Saved in part" not in mount.succeed("rescue", mount.path, tmp_path / "rescued", "--discard")
    saved = (tmp_path / "rescued/f").read_bytes()
    assert (len(saved), saved == written) == (len(written), True)
    assert list((mount.state_dir / "spool").iterdir()) == []
