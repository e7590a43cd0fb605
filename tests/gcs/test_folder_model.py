"""Random changes of folders on a mount and on a local disk. The bucket must end up with the same folders."""

import os
import random
import shutil
import time

import pytest

from tests.gcs.place import GcsPlace
from tests.support.mounts import tree_of

SEEDS = int(os.environ.get("STORJFS_TEST_FOLDER_SEEDS", 1))


def folders_of(root):
    return {f"{path.relative_to(root)}/": path.stat().st_mode for path in root.rglob("*") if path.is_dir()}


def random_change(chance, local):
    folders = ["", *sorted(folders_of(local))]
    old, new = chance.choice(folders), chance.choice(folders) + chance.choice("abc")
    file, data = chance.choice([*sorted(tree_of(local)), "absent"]), chance.randbytes(4)
    changes = [
        lambda root: (root / new / "sub").mkdir(parents=True),
        lambda root: (root / f"{new}.txt").write_bytes(data),
        lambda root: (root / file).rename(root / f"{new}.html"),
        lambda root: (root / file).unlink(),
        lambda root: old and (root / old).rename(root / new),
        lambda root: old and (root / old).chmod(0o750),
        lambda root: old and shutil.rmtree(root / old),
    ]
    return chance.choices(changes, [3, 4, 1, 1, 5, 1, 1])[0]


def outcome(change, root):
    try:
        change(root)
    except OSError as error:
        return error.errno
    return None


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("hierarchical", [False, True])
def test_the_bucket_has_just_the_folders_that_are_left(new_mount, strict, tmp_path, hierarchical, seed):
    place, chance = GcsPlace(strict, hierarchical=hierarchical), random.Random(seed)
    (local := tmp_path / "local").mkdir()
    for name in ("a/b/theirs", "c/theirs"):
        (local / name).parent.mkdir(parents=True)
        (local / name).write_bytes(place.store.store(name, b"theirs").data)
        if not hierarchical:
            place.store.store(name[:2], b""), place.store.store(name.removesuffix("theirs"), b"")
    mount = new_mount(place, quiet_time=0.01)
    for _ in range(60):
        change = random_change(chance, local)
        assert outcome(change, mount.path) == outcome(change, local)
        time.sleep(chance.choice([0, 0, 0.02, 0.2]))  # so that some changes meet others on their way
    mount.sync()
    assert folders_of(mount.path) == folders_of(local), mount.log
    assert mount.status()["conflicts"] == []
    live = place.store.live
    folders = place.store.folders if hierarchical else [name for name in live if name.endswith("/")]
    assert set(folders) == folders_of(local).keys()
    assert {name: found.data for name, found in live.items() if found.data} == tree_of(local)
    mount.remount_afresh()
    assert folders_of(mount.path) == folders_of(local)
