"""Trees with links, shared with the release e9c6355. STORJFS_TEST_RELEASED names its `storjfs` command."""

import os

import pytest

from tests.identity.test_programs import shell, stats
from tests.support.mounts import SEGMENT, noise, run, tree_of

RELEASED = os.environ.get("STORJFS_TEST_RELEASED")
pytestmark = pytest.mark.skipif(not RELEASED, reason="STORJFS_TEST_RELEASED is not set")

PAIRS = ["kept", "edited", "renamed", "removed", "replaced", "chmodded"]


@pytest.fixture
def released(new_mount):
    mount = new_mount(start=False, wrapper=["sh", "-c", 'shift 3; exec "$0" "$@"', RELEASED])
    return mount.start()


def test_each_release_reads_what_the_other_did(mount, released):
    def by_released(*args):
        run(RELEASED, *args, env=released.env)

    shell(f"mkdir a; for n in {' '.join(PAIRS)}; do echo $n > a/$n; done; ln -s kept a/symlink", mount.path)
    (mount / "a/large").write_bytes(noise(2 * SEGMENT + 1))
    shell("cp -al a b", mount.path)
    mount.sync()
    shell("echo more >> b/large", mount.path)
    mount.sync()
    by_released("refresh", released.path)
    for folder in "ab":
        assert tree_of(released / folder) == tree_of(mount / folder)
        assert os.readlink(released / folder / "symlink") == "kept"

    shell(
        "cp -a a copy; echo new > new; echo more >> a/edited; mv a/renamed a/moved; rm a/removed;"
        "echo other > temporary; mv temporary a/replaced; chmod 600 b/chmodded",
        released.path,
    )
    by_released("sync", released.path)
    by_released("cp", released / "b", released / "twin")
    by_released("refresh", released.path)
    # That release shows the records as a folder of empty files.
    wanted = {name: data for name, data in tree_of(released.path).items() if ".storjfs-links/" not in name}
    for look_again in (mount.refresh, mount.remount_afresh):
        look_again()
        assert tree_of(mount.path) == wanted
        found = {name: facts for name, facts in stats(mount.path).items() if name in wanted}
        linked = {name for name, facts in found.items() if facts[1] > 1}
        names = ("kept", "large", "symlink", "chmodded")
        assert linked == {f"{folder}/{name}" for folder in "ab" for name in names}
        assert len({facts[0] for facts in found.values()}) == len(found) - len(names)
        assert (mount / "b/chmodded").stat().st_mode & 0o777 == 0o600
