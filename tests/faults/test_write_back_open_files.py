"""Files that stay open: one that is renamed over another, and logs."""

import signal

import pytest

from tests.support.mounts import eventually, tree_of

LINES = b"".join(b"line %d\n" % number for number in range(100))
WRITE_LINES = "for number in range(100): log.write(b'line %d\\n' % number)"


@pytest.fixture
def place(cheapest_place):
    return cheapest_place


@pytest.mark.parametrize("ending", ["close", "kill"])
def test_w8_an_open_file_renamed_over_another_never_shows_its_earlier_state(
    new_program, new_mount, place, ending
):
    earlier = {"stored-empty": b"", "stored-draft": b"a draft", "unsent-empty": b"", "twice": b""}
    place.put_many({f"{way}/db": b"old" for way in earlier})
    mount = new_mount(quiet_time=0.02)
    program = new_program(mount.path)
    for way in earlier.keys() - {"unsent-empty"}:
        (mount / way / "tmp").write_bytes(earlier[way])
    mount.sync()
    program.do("open('unsent-empty/tmp', 'wb').close()")
    program.do(f"files = {{way: open(way + '/tmp', 'wb', 0) for way in {list(earlier)}}}")
    program.do("for file in files.values(): file.write(b'new'); hand_over(file)")
    program.do("os.rename('twice/tmp', 'twice/other'); os.rename('twice/other', 'twice/tmp')")
    program.do("for way in files: os.rename(way + '/tmp', way + '/db')")

    def databases():
        return {way: place.get(f"{way}/db") for way in earlier}

    mount.succeed("share", mount.path)  # first sends every finished change
    assert set(databases().values()) <= {b"old", b"new"}, databases()
    if ending == "close":
        program.do("for file in files.values(): file.close()")
        mount.sync()
        assert place.contents() == {f"{way}/db": b"new" for way in earlier}
    else:
        mount.crash().sync()
        assert set(databases().values()) <= {b"old", b"new"}, databases()
        assert tree_of(mount.path) == place.contents()


def start_service(mount, new_program):
    service = new_program(mount.path)
    service.do("logs = [open(name, 'ab', 0) for name in ('new.log', 'old.log')]")
    service.do(f"for log in logs:\n {WRITE_LINES}")
    return service


def test_w12_a_log_is_published_as_it_grows(new_program, new_mount, place):
    place.put("old.log", b"earlier\n")
    service = start_service(new_mount(quiet_time=0.02), new_program)
    for times in (1, 2):
        service.do("for log in logs: hand_over(log)")  # as the kernel does within half a minute
        expected = {"new.log": LINES * times, "old.log": b"earlier\n" + LINES * times}
        eventually(lambda expected=expected: {key: place.get(key) for key in expected} == expected, 30)
        service.do(f"for log in logs:\n {WRITE_LINES}")


def test_w12_a_log_that_was_emptied_replaces_nothing_before_its_close(new_program, new_mount, place):
    place.put_many({"old.log": b"earlier\n", "rotated.log": b"earlier\n"})
    mount = new_mount(quiet_time=0.02)
    service = start_service(mount, new_program)
    service.do("f = open('rotated.log', 'ab', 0); f.truncate(0); f.write(b'half'); hand_over(f)")
    service.do("for log in logs: hand_over(log)")
    eventually(lambda: place.get("new.log") == LINES, 30)
    mount.crash().sync()
    assert place.get("rotated.log") == b"earlier\n"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP], ids=lambda each: each.name)
def test_w12_an_orderly_stop_loses_no_line(new_program, new_mount, place, number):
    place.put("old.log", b"earlier\n")
    mount = new_mount(quiet_time=3600)
    start_service(mount, new_program)
    assert mount.kill(number) == 0
    assert place.contents() == {"new.log": LINES, "old.log": b"earlier\n" + LINES}


def test_w12_a_kill_loses_no_line_that_had_reached_the_daemon(new_program, new_mount, place):
    place.put("old.log", b"earlier\n")
    mount = new_mount(quiet_time=3600)
    start_service(mount, new_program).do("for log in logs: hand_over(log)")
    mount.crash().sync()
    assert place.contents() == {"new.log": LINES, "old.log": b"earlier\n" + LINES}
    assert mount.status()["rescuable"] == []
