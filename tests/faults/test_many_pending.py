"""Far more changes are pending than the sender keeps in memory."""

import gc

import pytest
import trio

from storjfs.remote.errors import QuotaExceeded, Unavailable
from storjfs.writeback.planning import agenda
from storjfs.writeback.sending.folders import FolderSteps
from storjfs.writeback.tree.nodes import File, Unlinked
from tests.support.direct import Direct
from tests.support.memory import MemoryRemote
from tests.support.mounts import eventually

TASKS = 40
COUNT = 210
FEW = 3 * TASKS  # nodes in memory
WRITES = ("put", "begin_upload", "move", "copy", "delete_many", "set_metadata")


class PickyRemote(MemoryRemote):
    refused = b"nothing"  # in a key that is to be stored
    hanging = None  # a prefix whose listings get no answer
    hung = 0

    async def put(self, key, *args, **options):
        if self.refused in key:
            raise QuotaExceeded("the quota is used up")
        return await super().put(key, *args, **options)

    async def list_page(self, prefix, **options):
        while self.hanging and prefix.startswith(self.hanging):
            self.hung += 1
            await trio.sleep(0.01)
        return await super().list_page(prefix, **options)

    def go_offline(self):
        self.refusals = dict.fromkeys(WRITES, Unavailable("no route"))

    def go_online(self):
        self.refusals = {}

    def files(self):
        return {key.decode(): data for key, data in self.contents().items()}


class PassCounter(trio.abc.Instrument):
    count = 0

    def before_io_wait(self, timeout):
        self.count += 1


@pytest.fixture
def remote():
    return PickyRemote(page_size=50)


@pytest.fixture
def fs(remote, tmp_path, monkeypatch):
    monkeypatch.setattr(agenda, "MAX_TASKS", TASKS)
    monkeypatch.setattr(agenda, "LANE_TASKS", TASKS // 4)
    fs = Direct(remote, tmp_path)
    yield fs
    fs.stop()


def tree(folder):
    return {f"{folder}/{number % 3}/f{number}": b"content %d" % number for number in range(COUNT)}


def write_tree(fs, folder):
    for name in (folder, *(f"{folder}/{number}" for number in range(3))):
        fs.mkdir(name)
    for name, data in tree(folder).items():
        fs.write(name, data)


def store_tree(fs, folder):
    for name, data in tree(folder).items():
        fs.remote.store(name.encode(), data)
    fs.refresh()


def remove_tree(fs, folder):
    for subfolder in fs.listdir(folder):
        for name in fs.listdir(f"{folder}/{subfolder}"):
            fs.unlink(f"{folder}/{subfolder}/{name}")
        fs.rmdir(f"{folder}/{subfolder}")
    fs.rmdir(folder)


def nodes_in_memory(fs):
    gc.collect()
    return len(fs.fs.tree.store.loaded)


def pending(fs):
    status = fs.status()
    return status.pending_files, status.pending_bytes


def assert_pending(fs, files):
    count, size = pending(fs)
    assert len(files) <= count <= len(files) + 8  # the folders may count too, and so may their markers
    assert size == sum(map(len, files.values()))


def test_a_restart_loads_few_counts_all_and_sends_all(fs, remote):
    remote.go_offline()
    write_tree(fs, "d")
    assert_pending(fs, tree("d"))
    assert nodes_in_memory(fs) < FEW
    fs.crash()
    assert_pending(fs, tree("d"))
    assert nodes_in_memory(fs) < FEW
    assert {notice.path.decode() for notice in fs.call(fs.volume.unsent)} >= tree("d").keys()
    assert len(fs.listdir("d/0")) == COUNT // 3
    remote.go_online()
    eventually(lambda: pending(fs) == (0, 0))  # with no sync to hurry it
    assert remote.files() == tree("d")


def test_dropped_tasks_leave_little_behind_and_the_rest_stay_due(monkeypatch):
    monkeypatch.setattr(agenda, "MAX_TASKS", TASKS)
    planned = agenda.Agenda()
    for number in range(1, 1001):
        task = planned.admit(File(Unlinked(), id=number), now=1000 - number)
        if number % 100:
            planned.drop(task)
    assert len(planned._looks) <= 4 * TASKS
    assert [task.row_id for task in planned.due(1000)] == list(range(1000, 0, -100))


def test_renamed_folders_follow_one_batch_in_each_pass_of_the_loop(fs, remote, monkeypatch):
    passes, claim = [], FolderSteps._claim_listed
    counter = PassCounter()

    async def counted(self, *args):
        listing = await claim(self, *args)
        passes.append(counter.count)
        return listing

    for number in range(TASKS // 4):
        remote.store(b"d/%d/f" % number, b"x")
    fs.refresh()
    monkeypatch.setattr(FolderSteps, "_claim_listed", counted)
    fs.call(trio.lowlevel.add_instrument, counter)
    fs.rename("d", "e")
    assert fs.sync() == []
    assert len(set(passes)) == len(passes) > TASKS // 4


def test_a_renamed_folder_takes_its_stored_and_pending_files_along(fs, remote):
    store_tree(fs, "d/stored")
    remote.go_offline()
    write_tree(fs, "d/new")
    fs.rename("d", "e")
    fs.mkdir("d")
    fs.write("d/newcomer", b"newcomer")
    fs.crash()
    remote.go_online()
    assert fs.sync() == []
    assert remote.files() == tree("e/stored") | tree("e/new") | {"d/newcomer": b"newcomer"}
    assert pending(fs) == (0, 0)


def test_refused_files_hold_up_no_others_and_each_is_named(fs, remote):
    remote.go_offline()
    remote.refused = b"refused/"
    write_tree(fs, "refused")
    write_tree(fs, "later")
    fs.crash()
    remote.go_online()
    unsent = fs.sync()
    assert remote.files() == tree("later")
    assert {notice.path.decode() for notice in unsent} >= tree("refused").keys()
    assert_pending(fs, tree("refused"))
    assert fs.status().errors
    remote.refused = b"nothing"
    assert fs.sync() == []
    assert remote.files() == tree("later") | tree("refused")


def test_a_removed_tree_goes_whole(fs, remote):
    store_tree(fs, "stored")
    remote.go_offline()
    write_tree(fs, "new")
    remove_tree(fs, "stored")
    remove_tree(fs, "new")
    fs.crash()
    assert fs.listdir() == []
    remote.go_online()
    assert fs.sync() == []
    assert (remote.files(), fs.listdir(), pending(fs)) == ({}, [], (0, 0))


def test_a_folder_rename_that_hangs_holds_up_only_its_own_names(fs, remote):
    store_tree(fs, "d")
    fs.listdir("d")
    remote.hanging = b"d/"
    fs.rename("d", "e")
    eventually(lambda: remote.hung)
    fs.write("elsewhere", b"sent")
    eventually(lambda: b"elsewhere" in remote.objects, 20)
    remote.hanging = None
    assert fs.sync() == []
    assert remote.files() == tree("e") | {"elsewhere": b"sent"}
