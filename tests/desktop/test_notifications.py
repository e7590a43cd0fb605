import errno
from types import SimpleNamespace

import pytest
from jeepney import HeaderFields, MessageType, message_bus, new_method_return
from jeepney.io.blocking import open_dbus_connection

from storjfs.crypto.grant import Grant, Permission
from storjfs.desktop.notifications import QUIET_SECONDS, Kind, Notification, Watcher
from storjfs.fs.pins import NO_ROOM
from storjfs.fs.volume import Notice
from tests.cli.user import SECONDS


@pytest.fixture
def next_notification(session_bus):
    """Plays the desktop's notification server until one comes, and returns its summary and body."""
    with open_dbus_connection(session_bus) as connection:
        connection.send_and_get_reply(message_bus.RequestName("org.freedesktop.Notifications"))

        def receive() -> tuple[str, str]:
            while True:
                message = connection.receive(timeout=SECONDS)
                if message.header.message_type is not MessageType.method_call:
                    continue
                if message.header.fields[HeaderFields.member] == "Notify":
                    connection.send(new_method_return(message, "u", (1,)))
                    return message.body[3:5]
                connection.send(new_method_return(message, "as", (["body", "body-markup"],)))

        yield receive


def test_a_conflict_a_refusal_and_a_full_cache_each_reach_the_desktop(
    user, satellite, bucket, next_notification
):
    grant = Grant.parse(satellite.grant).restrict(Permission(not_before_ns=1)).serialize()
    options = "--write-delay=1h", "--cache-size=32M", "--timeout=2s", "--access", user.file("grant", grant)
    folder, name = user.mount(bucket, *options), "<b>R&D\n"
    (folder / name).write_text("ours")
    (user.mount(bucket, "--state-dir=other.state", at="other") / name).write_text("theirs")
    user.run("unmount", user.home / "other")
    user.run("sync", folder)
    summary, body = next_notification()
    assert summary == Kind.CONFLICT.value and body.startswith("&lt;b&gt;R&amp;D\\n: ")
    assert body.splitlines()[1:] == [f"See: storjfs status {folder}"]

    (folder / "refused").write_text("kept")
    large = open(folder / "large", "wb", buffering=0)  # noqa: SIM115
    satellite.revoke(grant)
    user.attempt("sync", folder)
    summary, body = next_notification()
    assert summary in (Kind.REFUSAL.value, Kind.NO_ACCESS.value) and "grant" in body

    with pytest.raises(OSError) as failure, large:
        large.write(bytes(40 << 20))
    assert failure.value.errno == errno.ENOSPC
    assert next_notification()[0] == Kind.FULL.value


def status(*, errors=(), conflicts=(), online=True, pins=None):
    pinned = SimpleNamespace(problem=pins)
    return SimpleNamespace(errors=errors, conflicts=conflicts, online=online, refused_writes=0, pins=pinned)


def test_an_outage_or_a_passing_error_is_no_news_and_a_lasting_cause_is_told_once():
    error = [Notice(b"a", "refused")]
    watcher = Watcher(status())
    quiet = [status(errors=error), status(), *[status(errors=error, online=False)] * 3, status(errors=error)]
    assert [watcher.look(each, 0) for each in quiet] == [[]] * len(quiet)
    assert watcher.look(status(errors=error), 0) == [Notification(Kind.REFUSAL, ["a: refused"])]
    assert watcher.look(status(errors=[*error, Notice(b"b", "refused")]), 10 * QUIET_SECONDS) == []


def test_old_conflicts_are_no_news_and_a_burst_is_told_in_one():
    conflicts = [Notice(name, "changed") for name in (b"old", b"a", b"b", b"c")]
    watcher = Watcher(status(conflicts=conflicts[:1]))
    assert watcher.look(status(conflicts=conflicts[:2]), 0) == [Notification(Kind.CONFLICT, ["a: changed"])]
    assert watcher.look(status(conflicts=conflicts[:3]), 1) == []
    assert watcher.look(status(conflicts=conflicts), QUIET_SECONDS) == [
        Notification(Kind.CONFLICT, ["b: changed", "c: changed"])
    ]


def test_a_closed_bucket_is_told_once_and_not_for_each_file():
    watcher, errors = Watcher(status()), [Notice(b"a", "refused")]
    assert watcher.look(status(errors=errors), 0, "revoked") == [Notification(Kind.NO_ACCESS, ["revoked"])]
    assert watcher.look(status(errors=errors), 10 * QUIET_SECONDS, "revoked") == []


def test_pins_that_do_not_fit_are_told_once():
    watcher = Watcher(status())
    assert [each.kind for each in watcher.look(status(pins=NO_ROOM), 0)] == [Kind.FULL]
    assert watcher.look(status(pins=NO_ROOM), 10 * QUIET_SECONDS) == []
