"""status, progress, metrics, the log and the control socket."""

import dataclasses
import json
import logging
import os
import pty
import re
import socket
import sys
import urllib.request
from pathlib import Path

import pytest
import trio

from storjfs.daemon import logs, meter
from storjfs.daemon.control import protocol
from storjfs.daemon.control.server import MAX_REQUEST_SIZE
from storjfs.fs.volume import Status
from storjfs.remote.base import Traffic
from tests.cli.user import CHECKOUT, SECONDS, needs_root


def test_status_shows_pending_work_from_any_path_in_the_mount(user, bucket):
    folder = user.mount(bucket, "--quiet-time=1h")
    (folder / "file").write_bytes(bytes(2048))
    (user.home / "shortcut").symlink_to("mnt")
    report = user.status("shortcut/no/such/../path")
    assert report.keys() >= {field.name for field in dataclasses.fields(Status)}
    assert (report["mountpoint"], report["pending_files"], report["pending_bytes"]) == (str(folder), 1, 2048)
    assert "Pending   1 change, 2.0 KiB\n" in user.run("status", ".", cwd=folder)
    manual = (CHECKOUT / "docs/commands.md").read_text()
    assert [field for field in report if f"`{field}`" not in manual] == []

    watching = user.start("status", folder, "--watch", "--json")
    assert json.loads(watching.stdout.readline())["pending_files"] == 1
    user.run("sync", folder)
    drained = next(report for report in map(json.loads, watching.stdout) if not report["pending_files"])
    assert drained["bytes_sent"] >= 2048 and drained["requests"] > report["requests"]


def test_with_no_folder_status_shows_every_mount(user, bucket):
    folders = [str(user.mount(f"{bucket}/{name}", at=name)) for name in ("one", "two")]
    assert [json.loads(line)["mountpoint"] for line in user.overview("--json").stdout.splitlines()] == folders
    user.kill_daemon(folders[0])
    shown = user.overview()
    assert shown.returncode == 1 and f"{folders[0]} has died" in shown.stderr
    assert f"Not mounted: sj://{bucket}/one" in shown.stdout and f"/two on {folders[1]}" in shown.stdout


def test_control_characters_in_a_name_garble_neither_status_nor_the_log(user, satellite, bucket):
    name = "a\x1b[2J\n2026-01-01 00:00:00 INFO forged\x07"
    ours, theirs = (user.mount(bucket, "--quiet-time=1h", f"--state-dir={at}.state", at=at) for at in "ab")
    (ours / name).write_text("ours")
    (theirs / name).write_text("theirs")
    user.run("sync", theirs)
    user.run("sync", ours)
    shown, report = user.run("status", ours), user.status(ours)
    assert re.search(r"Conflict +a\\x1b\[2J\\n2026", shown)
    assert name[:20] in report["conflicts"][0]["path"]
    log = Path(report["log"]).read_text()
    assert "forged" in log and "\n2026-01-01" not in log
    assert (shown + log).replace("\n", "").isprintable()
    assert "Conflict" not in user.run("status", ours, "--clear-conflicts")


def test_the_log_is_bounded_and_no_traceback_forges_a_line(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "MAX_SIZE", 2000)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(logging.getLogger("storjfs"), "level", logging.NOTSET)
    logs.log_to_file(tmp_path / "logs/mount.log")
    logging.captureWarnings(False)
    for _ in range(100):
        logging.error("%s", "name\nforged", exc_info=ValueError("name\nforged\x1b"))
    logging.getLogger().handlers[0].close()
    files = list((tmp_path / "logs").iterdir())
    assert len(files) == 2
    for file in files:
        assert file.stat().st_size <= 2000 and file.stat().st_mode & 0o77 == 0
        assert "\nforged" not in file.read_text() and "\x1b" not in file.read_text()


def test_a_terminal_gets_a_progress_bar(user, satellite, bucket):
    folder = user.mount(bucket, "--quiet-time=1h")
    (folder / "file").write_text("hello")
    screen, terminal = pty.openpty()
    satellite.freeze_satellite()
    try:
        syncing = user.start("sync", folder, stderr=terminal, env={"TERM": "xterm", "LC_ALL": "C.UTF-8"})
        os.close(terminal)
        shown = b""
        while b"1 change" not in shown:
            shown += os.read(screen, 4096)
    finally:
        satellite.thaw_satellite()
    assert syncing.wait(SECONDS) == 0 and "━".encode() in shown
    os.close(screen)


def test_metrics_are_served_on_loopback_and_hold_no_names(user, bucket):
    folder = user.mount(bucket, "--metrics=0", "--quiet-time=1h")
    (folder / "private-name").write_text("hello")
    address = re.search(r"http://(127\.0\.0\.1:\d+)/metrics", Path(user.status(folder)["log"]).read_text())
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        address[0], timeout=SECONDS
    ) as page:
        text = page.read().decode()
    assert "storjfs_pending_bytes 5.0\n" in text and "storjfs_requests_total" in text
    assert "private-name" not in text
    assert "cannot listen" in user.refusal("mount", f"{bucket}/x", user.folder("x"), "--metrics", address[1])


def socket_of(folder: Path) -> str:
    (name,) = (name for name in protocol.listening() if name.mountpoint_digest == protocol.digest(folder))
    return name.address


def test_the_daemon_outlives_malformed_and_oversized_requests(user, bucket):
    folder = user.mount(bucket)
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as answers:
        connection.settimeout(SECONDS)
        connection.connect(socket_of(folder))
        answers.readline()
        for request in (b"\xff{", b"[]", b'{"command": "handlers", "arguments": {}}'):
            connection.sendall(request + b"\n")
            assert "does not know this request" in json.loads(answers.readline())["error"]
        with pytest.raises(ConnectionError):
            connection.sendall(b"x" * MAX_REQUEST_SIZE * 100)
    assert user.status(folder)["mounted"]


@needs_root
def test_the_daemon_says_nothing_to_another_user(user, bucket):
    listen = (
        "import os, socket, sys; os.setuid(int(sys.argv[2])); connection = socket.socket(socket.AF_UNIX); "
        "connection.connect('\\0' + sys.argv[1]); print(connection.recv(1))"
    )
    command = [sys.executable, "-c", listen, socket_of(user.mount(bucket))[1:]]
    assert [user.call([*command, uid]).stdout for uid in ("0", "65534")] == ["b'{'\n", "b''\n"]


@dataclasses.dataclass
class SteadyUpload:
    """Sends a million bytes of content a second, and three times that with redundancy."""

    online: bool = True
    pending_files: int = 1
    stalls_at: float = 100

    @property
    def pending_bytes(self) -> int:
        return int((100 - min(trio.current_time(), self.stalls_at)) * 1e6)

    @property
    def traffic(self) -> Traffic:
        return Traffic(bytes_sent=int(trio.current_time() * 3e6))

    @property
    def remote(self):
        return self

    def status(self):
        return self


async def test_time_left_is_not_misled_by_redundancy(autojump_clock, nursery):
    gauge = meter.Meter(upload := SteadyUpload())
    nursery.start_soon(gauge.run)
    await trio.sleep(41)
    assert gauge.rates() == (3_000_000, 0)
    assert gauge.seconds_left(upload) == 59
    upload.online = False
    assert gauge.seconds_left(upload) is None
    upload.online, upload.stalls_at = True, 41
    await trio.sleep(meter.STALLED_SECONDS + 2 * meter.SAMPLE_SECONDS)
    assert gauge.seconds_left(upload) is None
