"""Random saves, renames and deletions, and then a return to each drain. STORJFS_TEST_HISTORIES adds seeds."""

import os
import random
import shutil
from datetime import datetime

import pytest

from storjfs.remote.history import AsOf
from tests.history.desk import on_both_stores, run

FILES = ["a", "b", "c"]
FOLDERS = ["d", "e", "d/f", ".Trash-0/files"]
KINDS = ["save", "save", "replace", "rename", "rename", "over", "swap", "delete", "folder", "tree", "link"]
DRAINS = 7


def change_something(desk, rng):
    files = sorted(desk.files())
    folders = [name for name in FOLDERS if (desk / name).is_dir()]
    name = os.path.join(rng.choice(["", *FOLDERS]), rng.choice(FILES))
    content = rng.randbytes(rng.choice([0, 8, 8, 8, 5000]))
    kind = rng.choice(KINDS)
    if kind == "save" or len(files) < 2:
        desk.write(rng.choice([name, *files[:2]]), content)
    elif kind == "replace":
        desk.write("draft", content)
        (desk / "draft").rename(desk / rng.choice(files))
    elif kind == "rename":
        (desk / name).parent.mkdir(parents=True, exist_ok=True)
        (desk / rng.choice(files)).rename(desk / name)
    elif kind == "link":
        (desk / name).parent.mkdir(parents=True, exist_ok=True)
        if not (desk / name).exists():
            os.link(desk / rng.choice(files), desk / name)
    elif kind == "over":
        one, other = rng.sample(files, 2)
        (desk / one).rename(desk / other)
    elif kind == "swap":
        one, other = rng.sample(files, 2)
        for old, new in [(one, "aside"), (other, one), ("aside", other)]:
            (desk / old).rename(desk / new)
    elif kind == "delete":
        (desk / rng.choice(files)).unlink()
    elif kind == "tree" and folders and rng.random() < 0.4:
        shutil.rmtree(desk / rng.choice(folders))
    elif folders:
        old, new = rng.choice(folders), rng.choice(FOLDERS)
        if not new.startswith(old) and not old.startswith(new):
            shutil.rmtree(desk / new, ignore_errors=True)
            (desk / new).parent.mkdir(parents=True, exist_ok=True)
            (desk / old).rename(desk / new)


def shown_at(desk, moment):
    """What `mount --at` is given."""

    async def read_all(remote):
        past = AsOf(remote, round(datetime.fromisoformat(moment).timestamp() * 1e6) * 1000)
        top, found, cursor = desk.prefix.encode(), {}, None
        while True:
            page = await past.list_page(top, recursive=True, cursor=cursor)
            for info in page.objects:
                if not info.key.endswith((b"/", b".file_placeholder")):
                    content = await past.read(info.key, info.version, 0, info.size)
                    found[info.key.removeprefix(top).decode()] = bytes(content)
            if (cursor := page.cursor) is None:
                return found

    return desk.place.call(read_all)


@on_both_stores
@pytest.mark.parametrize("seed", range(int(os.environ.get("STORJFS_TEST_HISTORIES", 1))))
def test_each_drain_comes_back_as_it_was(desk, seed):
    rng, drains = random.Random(seed), []
    desk.write("a", b"to begin with")
    for _ in range(DRAINS):
        for _ in range(rng.randint(1, 6)):
            change_something(desk, rng)
        drains.append((desk.drain(), desk.files()))
    for moment, files in rng.sample(drains, DRAINS):
        if files:
            before = desk.files()
            run("restore", desk.path, "--at", moment)
            assert desk.files() == before | files
            assert run("restore", desk.path, "--at", moment).startswith("Nothing differs from then")
        assert shown_at(desk, moment) == files
        change_something(desk, rng)
