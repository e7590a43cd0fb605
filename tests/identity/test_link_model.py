"""Random work with hard links, against a local disk."""

import os
import random
from collections import defaultdict

import pytest

from storjfs.writeback.links.records import name_in
from storjfs.writeback.planning import timing

FOLDERS = ["", "d/", "e/", "d/s/", "e/s/"]
ACTIONS = ["write", "append", "chmod", "link", "link", "link", "rename", "rename", "unlink", "move folder"]
EVENTS = ["sync", "crash", "afresh", "refresh"]


def grouped(numbers):
    groups = defaultdict(set)
    for path, number in numbers.items():
        groups[number].add(path)
    return sorted(map(sorted, groups.values()))


def act(fs, local, rng, step):
    folders = [folder for folder in FOLDERS if (local / folder).is_dir()]
    one, other = (rng.choice(folders) + rng.choice("abc") for _ in range(2))
    action, mode = rng.choice(ACTIONS), rng.choice([0o600, 0o640, 0o644])
    if action == "move folder":
        old, new = ("d", "e") if (local / "d").exists() else ("e", "d")
        fs.rename(old, new)
        os.rename(local / old, local / new)
    elif action == "write" or not (local / one).exists():
        fs.write(one, b"%d" % step)
        (local / one).touch(0o644)
        (local / one).write_bytes(b"%d" % step)
    elif action == "append":
        handle = fs.open(one, os.O_WRONLY)
        fs.pwrite(handle, b"+", (local / one).stat().st_size)
        fs.close(handle)
        (local / one).write_bytes((local / one).read_bytes() + b"+")
    elif action == "chmod":
        fs.chmod(one, mode)
        (local / one).chmod(mode)
    elif action == "unlink":
        fs.unlink(one)
        os.unlink(local / one)
    elif action == "rename" or not (local / other).exists():
        getattr(fs, action)(one, other)
        getattr(os, action)(local / one, local / other)
    return action, one, other


@pytest.mark.parametrize("seed", range(int(os.environ.get("STORJFS_TEST_SEEDS", 4))))
def test_random_changes_end_as_on_a_local_disk(new_fs, remote, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(timing, "LATE_SECONDS", 0.01)
    monkeypatch.setattr(timing, "FIRST_RETRY", 0.01)
    rng, fs, local = random.Random(seed), new_fs(quiet_time=[0, 60][seed % 2]), tmp_path / "local"
    remote.failure_rate, remote.jitter = 0.1 * (seed % 4 > 1), 0.001 * (seed % 4 != 1)
    (local / "d/s").mkdir(parents=True)
    fs.mkdir("d")
    fs.mkdir("d/s")
    for step in range(70):
        event = rng.choice(EVENTS) if rng.random() < 0.25 else act(fs, local, rng, step)
        print(step, event)
        files = {str(path.relative_to(local)): path for path in local.rglob("*") if path.is_file()}
        if event in ("sync", "afresh"):
            assert (fs.sync(), fs.status().conflicts) == ([], [])
            stored = {key.decode(): data for key, data in remote.contents().items() if b".file_" not in key}
            assert stored == {name: path.read_bytes() for name, path in files.items()}
            records = [info for key, info in remote.infos().items() if key.startswith(b".storjfs-links/")]
            linked = [info for info in remote.infos().values() if "storjfs:link" in info.metadata]
            assert sorted(map(name_in, records)) == sorted(info.key for info in linked)
        if event in ("crash", "afresh"):
            fs.crash() if event == "crash" else fs.remount_afresh()
        elif event == "refresh":
            fs.refresh()
        if rng.random() < 0.5:  # or nothing would ever be changed before its other names are known
            continue
        entries = {name: fs.entry(name) for name in rng.sample(sorted(files), len(files))}
        for name, path in files.items():
            found, wanted = entries[name], path.stat()
            assert (fs.read(name), found.links) == (path.read_bytes(), wanted.st_nlink), name
            assert found.stat.mode == wanted.st_mode, name
        assert grouped({name: entry.number for name, entry in entries.items()}) == grouped(
            {name: path.stat().st_ino for name, path in files.items()}
        )
        fs.call(fs.volume.check)
